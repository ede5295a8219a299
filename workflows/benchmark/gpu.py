"""Check and time pm25map on a GPU: python workflows/benchmark/gpu.py RASTER

RASTER is a NetCDF file of real data of the paper's size: 242 x 182 cells of ACAG's Asia from 1998
to 2020. Each part runs in a process of its own, under a time limit, so one that fails or hangs does
not stop the others. The limits add up to under eight minutes, and a table of results comes last.

It needs neither a network, nor git, nor the libraries for figures and GeoTIFFs. With `--device cpu`
it rehearses every part on a corner of the data, and its figures then say nothing about a GPU.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cached_property, partial
from pathlib import Path

import baselines
import numpy as np
import torch
import xarray as xr
from commands import PM25MAP, measure
from dask.system import CPU_COUNT

import pm25map
from pm25map.analyses.common.running import Task, results
from pm25map.analyses.map.analysis import ANALYSIS
from pm25map.engine.allocator import reuse_freed_memory
from pm25map.models.windows.devices import TOLERANCE, largest_difference, one_thread
from pm25map.models.windows.estimator import network_of
from pm25map.models.windows.model import resample_counts
from pm25map.models.windows.sweep import SIZES, Sweep
from pm25map.record.options import Preparation
from pm25map.record.preparation import prepare
from pm25map.record.record import Record
from pm25map.record.timeline import Timeline
from pm25map.workflow.diagnosis import examine_devices

WINDOWS, RESAMPLES = (4, 8, 16, 24, 32), 1000
SECONDS = {
    "doctor": 30,
    "agreement": 70,
    "workers": 40,
    "paper": 50,
    "million": 90,
    "stage": 40,
    "blocks": 35,
    "cnn": 25,
    "training": 95,
}
"""Each part's time limit."""
MARK = "RESULT "


def result(text):
    print(MARK + text, flush=True)


def timed(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def layers_of(dataset):
    return {name: layer.values for name, layer in dataset.items() if layer.ndim == 2}


def compared(label, ours, expected):
    difference, layer = largest_difference(layers_of(ours), layers_of(expected))
    verdict = "agrees" if difference <= TOLERANCE else "DIFFERS"
    result(f"{label} {verdict}: at most {difference:.1e}, in {layer}")


class Parts:
    def __init__(self, path, device, folder):
        self.path, self.device, self.folder = path, device, Path(folder)
        self.rehearsal = device == "cpu"

    @cached_property
    def raster(self):
        raster = pm25map.open_raster(self.path).load()
        return raster[:, -48:, :48] if self.rehearsal else raster

    @cached_property
    def awkward(self):
        """Real cells, with a coast in the south-west, and gaps in the north-east."""
        side = 40 if self.rehearsal else 100
        raster = self.raster[:, -side:, :side]
        north, east = np.indices((side, side))
        gaps = np.random.default_rng(0).random(raster.shape) < 0.03
        return raster.where((north + east > side // 3) & ~(gaps & (north + east > 1.6 * side)))

    def doctor(self):
        for finding in examine_devices():
            result(f"{finding.device}: {finding.text}")

    def agreement(self):
        for window in WINDOWS:
            for resamples in (0, 200):  # the two take different paths
                options = {"min_land": 0.5, "bootstrap": resamples}
                ours, expected = (
                    pm25map.map_dependence(self.awkward, window, device=name, **options).compute()
                    for name in (self.device, "cpu")
                )
                compared(f"G = {window} with {resamples} resamples", ours, expected)

    def workers(self):
        self.awkward.to_netcdf(source := self.folder / "awkward.nc")
        options = ["--min-land", "0.5", "--bootstrap", "200", "--tile", "32", "--quiet"]
        output, where = self.folder / "workers.nc", ["--device", self.device, "--workers", "2"]
        subprocess.run([*PM25MAP, "map", source, "-o", output, *options, *where], check=True)
        expected = pm25map.map_dependence(self.awkward, min_land=0.5, bootstrap=200, device="cpu")
        compared("Two workers' map", xr.load_dataset(output), expected.compute())

    def paper(self):
        """All five window sizes with resamples, from the file to the maps. The first run starts the
        card and imports the rest, and the second is the one that the aim of 5 s is for."""
        source = Path(self.path).resolve()
        if self.rehearsal:
            self.raster.to_netcdf(source := self.folder / "corner.nc")

        def run():  # as a workflow does, which would also import the libraries for figures
            record = Record(pm25map.open_raster(source))
            options = {"bootstrap": RESAMPLES, "device": self.device, "overwrite": True}
            outputs = {size: self.folder / f"paper/{size}.nc" for size in WINDOWS}
            tasks = [
                Task(ANALYSIS, record, options | {"window": size, "output": path}).check()
                for size, path in outputs.items()
            ]
            list(results(tasks))

        first, second = timed(run), timed(run)
        maps = (self.folder / "paper").glob("*.nc")
        fits = sum(int(xr.load_dataset(path)["range"].count()) for path in maps) * (1 + RESAMPLES)
        result(f"{fits:,} fits in {second:.1f} s (aim: 5 s); the first time {first:.1f} s")

    def million(self):
        """The whole command, on real fields that are mirrored until they hold a million windows."""
        side = 80 if self.rehearsal else 1015
        land = self.raster.isel(lon=self.raster.notnull().all(["time", "lat"]).values)
        more = [(0, 0), *((0, max(side - size, 0)) for size in land.shape[1:])]
        values = np.pad(land.values, more, "symmetric")[:, :side, :side]
        cells = (np.arange(side) - side / 2) / 10
        coords = {"time": land["time"].values, "lat": cells, "lon": cells}
        source, output = self.folder / "million.nc", self.folder / "million-map.nc"
        stored = {"pm25": {"chunksizes": (1, side, side)}}
        xr.DataArray(values, coords, name="pm25").to_netcdf(source, encoding=stored)
        options = ["--bootstrap", str(RESAMPLES), "--device", self.device, "--no-figure", "-q"]
        timing = measure([*PM25MAP, "map", source, "-o", output, *options])
        with xr.open_dataset(output) as mapped:
            result(f"{int(mapped['range'].count()):,} windows in {timing} (aim: 20 s)")

    def sweep_seconds(self, device, resamples):
        """The estimator alone, on one tile as large as a GPU gets."""
        estimator, data = self.tile
        steps, shape = data.score.shape[-1], np.subtract(data.land.shape, 15)
        counts = torch.from_numpy(resample_counts(steps, resamples, 1, 0)) if resamples else None
        sweep = Sweep(network_of(estimator), estimator.metadata, 1, counts, device)
        run = partial(sweep, data, np.full(shape, 0.9), np.ones(shape, bool))
        with one_thread():
            return min(timed(run) for _ in range(1 if device == "cpu" else 3))

    @cached_property
    def tile(self):
        estimator, cells = pm25map.load_estimator(), self.raster[:, -143:, :143]
        anomalies = Preparation(deseasonalize=True, detrend=True)
        values = np.ascontiguousarray(cells.values.transpose(1, 2, 0))
        return estimator, prepare(values, anomalies, Timeline.of(cells), estimator.metadata.support)

    def stage(self):
        """All cores are credited with one core's time over their number, which flatters them."""
        for resamples in (0, RESAMPLES):
            ours, core = (self.sweep_seconds(name, resamples) for name in (self.device, "cpu"))
            result(
                f"{resamples} resamples: {ours:.2f} s, {core / CPU_COUNT / ours:.1f} times as fast "
                f"as {CPU_COUNT} cores (aim: 5)"
            )

    def blocks(self):
        """Each size of the work, at a quarter and at four times its present value."""
        kind = torch.device(self.device).type
        present = SIZES[kind]
        result(f"As they are: {self.sweep_seconds(self.device, RESAMPLES):.3f} s")
        for name in ("window_steps", "rows", "heads", "resamples"):
            seconds = []
            for size in (getattr(present, name) // 4, getattr(present, name) * 4):
                SIZES[kind] = present._replace(**{name: size})
                seconds.append(f"{self.sweep_seconds(self.device, RESAMPLES):.3f} s at {size:,}")
            result(f"{name}: {', '.join(seconds)}")

    def cnn(self):
        batches = (1, 4) if self.rehearsal else (16, 128, 512)
        each = baselines.cut_out_seconds(16, len(self.raster), self.device, batches)
        result(
            f"The paper's CNN: {each * 1e3:.3f} ms a fit, or {each * 1.3e8 / 60:,.0f} min for all"
        )

    def training(self):
        """The same sets and the same start on both devices, so the errors should nearly agree."""
        sets = 256 if self.rehearsal else 2000 * min(CPU_COUNT, 8)
        sizes = {"sets": sets, "validation_sets": sets // 16, "test_sets": sets // 16}
        recipe, process = (
            pm25map.Recipe(window=8, epochs=3, **sizes),
            pm25map.get_process("hw", "wide"),
        )
        for number, device in enumerate((self.device, "cpu")):
            start = time.perf_counter()
            how = {"overwrite": True, "keep_sets": True, "workers": CPU_COUNT}
            estimator = pm25map.train(process, recipe, self.folder / "e", device=device, **how)
            for checkpoint in self.folder.glob("e.work/*/checkpoint"):
                checkpoint.unlink()
            errors = estimator.metadata.test["parameters"]
            shown = [f"{name} {errors[name]['mae']:.3f}" for name in ("smoothness", "delta")]
            work = "reusing the sets" if number else "with simulation"
            result(f"{device}: {time.perf_counter() - start:.0f} s {work}; {', '.join(shown)}")


def run_part(name, given):
    """The lines of its results, and of its failure if it had one."""
    command = [sys.executable, __file__, given.raster, "--device", given.device, "--inside", name]
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)
        try:
            failure = f"exit status {status}" if (status := process.wait(SECONDS[name])) else ""
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, 9)
            failure = f"over its limit of {SECONDS[name]} s"
        log.seek(0)
        lines = log.read().splitlines()
    if failure:
        print(f"The end of the output of {name}:", *lines[-15:], sep="\n", flush=True)
    marked = [line.removeprefix(MARK) for line in lines if line.startswith(MARK)]
    return marked + ([f"FAILED: {failure}"] if failure else [])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("raster")
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--only", nargs="+", choices=SECONDS, default=list(SECONDS))
    parser.add_argument("--inside", choices=SECONDS, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.inside:
        reuse_freed_memory()
        warnings.simplefilter("ignore", pm25map.Pm25mapWarning)
        with tempfile.TemporaryDirectory() as folder:
            getattr(Parts(given.raster, given.device, folder), given.inside)()
        return 0
    table = [(name, line) for name in given.only for line in run_part(name, given)]
    has_card = given.device != "cpu" and torch.cuda.is_available()
    card = torch.cuda.get_device_name(given.device) if has_card else "No GPU"
    print(f"\n{card}, {CPU_COUNT} cores, torch {torch.__version__}")
    for name, line in table:
        print(f"{name:<11}{line}")
    return int(any(word in line for _, line in table for word in ("FAIL", "DIFFERS")))


if __name__ == "__main__":
    sys.exit(main())
