"""The figures of docs/speed.md: python workflows/benchmark/speed.py FOLDER

FOLDER holds the monthly ACAG V5 Asia files, and has the other data of docs/data.md beside it. Run
it on Linux, in a clone of the repository, with nothing else running.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import cache, cached_property, partial
from pathlib import Path

import baselines
import scale
import xarray as xr
from commands import PM25MAP, ROOT, compile_package, in_turns, measure

from pm25map import open_raster

BOX, PERIOD = ["92", "21", "116.2", "39.2"], ["1998-01", "2020-12"]
ANOMALIES = ["--deseasonalize", "--detrend"]  # which the release must be asked for
PAPER_SIZE = ["--bbox", *BOX, "--time", *PERIOD, *ANOMALIES]
RESAMPLES, STEPS, WINDOWS = 1000, 276, (4, 8, 16, 24, 32)
RESAMPLING = ["--bootstrap", str(RESAMPLES)]
BOOTSTRAP = [*PAPER_SIZE, *RESAMPLING]
RELEASE = "b2b3ef6"
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
HERE = Path(__file__).resolve().parent


class Bench:
    def __init__(self, data, folder):
        self.data, self.folder = str(Path(data).resolve()), Path(folder)
        self.output = self.folder / "map.nc"
        self.arguments = ["map", self.data, "-o", str(self.output), "--overwrite", "--quiet"]

    def run(self, options, prefix=(), code=None):
        """A map without its figure, which the release in `code` never draws."""
        bare = [] if code or "--figure" in options else ["--no-figure"]
        return measure([*prefix, *PM25MAP, *self.arguments, *options, *bare], code)

    def windows(self):
        """How many the latest map has estimated."""
        with xr.open_dataset(self.output) as result:
            return int(result["range"].count())

    @cached_property
    def release(self):
        """A folder with the release's package."""
        archive = subprocess.check_output(["git", "archive", RELEASE, "pm25map"], cwd=ROOT)
        (folder := self.folder / RELEASE).mkdir()
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        compile_package(folder)
        return folder

    def ratios(self):
        jobs = {
            "The paper's size": (PAPER_SIZE, STEPS, 0, 5),
            "With resamples": (BOOTSTRAP, STEPS, RESAMPLES, 3),
            "Asia": (ANOMALIES, 300, 0, 5),
            "Asia with resamples": ([*ANOMALIES, *RESAMPLING], 300, RESAMPLES, 3),
        }
        cut_out_seconds = cache(partial(baselines.cut_out_seconds, 16))
        whole_tile_seconds = cache(partial(baselines.whole_tile_seconds, 16))
        for label, (options, steps, resamples, rounds) in jobs.items():
            print(label)
            runs = {RELEASE: partial(self.run, options, code=self.release)}
            runs["now"] = partial(self.run, options)
            runs["with its figure"] = partial(self.run, [*options, "--figure"])
            theirs, ours, _ = in_turns(runs, rounds).values()
            cut_out = cut_out_seconds(steps)
            tile, tile_resample = whole_tile_seconds(steps)
            windows = self.windows()
            print(f"{windows:,} windows; the paper's recipe takes {cut_out * 1e3:.2f} ms for each")
            for name, seconds in [
                ("the release", theirs.seconds),
                ("the paper's recipe", windows * cut_out * (1 + resamples)),
                ("the CNN over tiles", windows * (tile + tile_resample * resamples)),
            ]:
                print(f"  {name}: {seconds:,.1f} s, {seconds / ours.seconds:,.2f} times as long")

    def against_release(self, command, *only_now, rounds=3):
        runs = {RELEASE: partial(measure, command, self.release)}
        runs["now"] = partial(measure, [*command, *only_now])
        theirs, ours = in_turns(runs, rounds).values()
        print(f"  the release takes {theirs.seconds / ours.seconds:.2f} times as long")

    def days(self):
        print("3,000 days on 128 x 128 cells")
        dates = xr.date_range("2001-01-01", periods=3000)
        inland = open_raster(self.data, bbox=scale.INLAND).values
        fields = (scale.spread_over(field, (128, 128)) for field in scale.drawn(inland, dates))
        folder = scale.write(self.folder / "days", fields, dates, 24, 72, 365)
        self.against_release(
            [*PM25MAP, "map", folder, *self.arguments[2:], *ANOMALIES], "--no-figure"
        )

    def workflow(self):
        """As the release has it, in format 1, so that both versions do the same work."""
        print("india-regulator.toml")
        show = ["git", "show", f"{RELEASE}:workflows/maps/india-regulator.toml"]
        text = subprocess.check_output(show, cwd=ROOT, text=True)
        text = text.replace("../../data", str(Path(self.data).parent)).replace("../../", "")
        (path := self.folder / "india.toml").write_text(text)
        self.against_release([*PM25MAP, "run", path, "--overwrite", "--quiet"], rounds=1)

    def stages(self):
        peak = baselines.product_rate()
        print(f"Float32 matrix products: {peak / 1e9:.0f} GFLOP/s")
        for options in (PAPER_SIZE, ANOMALIES, RESAMPLING):
            command = [sys.executable, HERE / "stages.py", *self.arguments, *options, "--no-figure"]
            found = json.loads(subprocess.check_output(command).splitlines()[-1])
            rate = found["operations"] / self.run(options).seconds
            print(f"CPU seconds: { {k: round(v, 1) for k, v in found['stages'].items()} }")
            print(f"  products over the whole command: {rate / 1e9:.0f} GFLOP/s, {rate / peak:.0%}")

    def cores(self):
        own = [str(core) for core in sorted(os.sched_getaffinity(0))]
        kinds = {"One core": own[0], "Two cores": ",".join(own[:2])}
        runs = {k: partial(self.run, BOOTSTRAP, ["taskset", "-c", on]) for k, on in kinds.items()}
        in_turns(runs, 3)

    def sizes(self):
        """Each window size as a command of its own, and all five as one workflow."""
        workflow = self.folder / "sizes.toml"
        command = [*PM25MAP, "run", workflow, "-i", self.data, "--overwrite", "--quiet"]
        for resamples in (0, RESAMPLES):
            print(f"With {resamples} resamples")
            keys = {
                "bbox": [*map(float, BOX)],
                "time": PERIOD,
                "figure": "false",
                "window": [*WINDOWS],
            }
            lines = [f"{key} = {value}" for key, value in (keys | {"bootstrap": resamples}).items()]
            workflow.write_text("\n".join(["format = 2", "output = 'sizes'", "[map]", *lines]))
            options = [*PAPER_SIZE, "--bootstrap", str(resamples), "--window"]
            runs = {f"G = {g}": partial(self.run, [*options, str(g)]) for g in WINDOWS}
            *alone, together = in_turns(runs | {"All": partial(measure, command)}, 3).values()
            print(f"  {together.seconds / sum(t.seconds for t in alone):.2f} of the separate times")

    def resume(self):
        options = ["--bootstrap", str(RESAMPLES)]
        full = self.run(options)
        print(f"All of Asia: {full}, {self.windows():,} windows")
        expected = xr.load_dataset(self.output)
        with subprocess.Popen([*PM25MAP, *self.arguments, *options, "--no-figure"]) as process:
            time.sleep(0.75 * full.seconds)
            process.kill()
        rest = self.run(options)
        same = xr.load_dataset(self.output).equals(expected)
        print(f"Killed at 75%, the rest takes {rest.seconds / full.seconds:.0%}; same map: {same}")

    def training(self):
        command = [sys.executable, HERE / "training.py"]
        subprocess.run(command, check=True, env=os.environ | ONE_THREAD)


PARTS = ("ratios", "days", "workflow", "resume", "stages", "cores", "sizes", "training")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    given = parser.parse_args()
    compile_package(ROOT)
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(given.folder, scratch)
        for part in given.only:
            getattr(bench, part)()
            sys.stdout.flush()
