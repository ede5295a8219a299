"""The figures of docs/speed.md and docs/large-runs.md: python workflows/benchmark/speed.py FOLDER

FOLDER holds the monthly ACAG V5 Asia files. Run it on Linux, with nothing else running. pm25map
is timed as whole commands, with start-up, reading, diagnostics and writing.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import baselines
import xarray as xr

PAPER_SIZE = ["--bbox", "92", "21", "116.2", "39.2", "--time", "1998-01", "2020-12"]
RESAMPLES, STEPS = 1000, 276
BOOTSTRAP = [*PAPER_SIZE, "--bootstrap", str(RESAMPLES)]
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
# A child's peak memory starts from its parent's, so a small process stands between.
MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


@dataclass(frozen=True)
class Timing:
    seconds: float
    gigabytes: float
    windows: int

    def __str__(self):
        return f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB, {self.windows:,} windows"


def measure(command):
    """Its seconds, and its peak memory in GB."""
    start = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", MEASURE, *command])
    return time.perf_counter() - start, int(printed.split()[-1]) * 1024e-9


class Bench:
    def __init__(self, data, folder, prior):
        self.output = Path(folder) / "map.nc"
        self.arguments = ["map", data, "-o", str(self.output), "--overwrite", "--quiet"]
        self.arguments += ["--prior", prior]
        self.command = [sys.executable, "-m", "pm25map", *self.arguments]
        self.timings = {}

    def run(self, options, prefix=()):
        seconds, gigabytes = measure([*prefix, *self.command, *options])
        with xr.open_dataset(self.output) as result:
            return Timing(seconds, gigabytes, int(result["range"].count()))

    def timed(self, options, repeats=1):
        """The median run. Later parts of the benchmark reuse it."""
        if (key := tuple(options)) not in self.timings:
            runs = [self.run(options) for _ in range(repeats)]
            middle = statistics.median_low(run.seconds for run in runs)
            self.timings[key] = next(run for run in runs if run.seconds == middle)
        return self.timings[key]

    def ratios(self):
        cut_out = baselines.cut_out_seconds(16, STEPS)
        tile, tile_resample = baselines.whole_tile_seconds(16, STEPS)
        print(f"The paper's recipe: {cut_out * 1e3:.2f} ms a window; over tiles: {tile * 1e3:.2f}")
        for resamples, options, repeats in [(0, PAPER_SIZE, 5), (RESAMPLES, BOOTSTRAP, 1)]:
            ours = self.timed(options, repeats)
            print(f"{resamples} resamples: {ours}")
            for name, seconds in [
                ("the paper's recipe", ours.windows * cut_out * (1 + resamples)),
                ("the CNN over tiles", ours.windows * (tile + tile_resample * resamples)),
            ]:
                print(f"  {name}: {seconds:,.0f} s, {seconds / ours.seconds:,.1f} times as long")

    def options(self):
        """What the default estimators and anomalies cost, from runs in alternation."""
        kinds = {
            "--prior map": ["--prior", "map"],
            "--prior wide": ["--prior", "wide"],
            "--prior wide, anomalies": ["--prior", "wide", "--deseasonalize", "--detrend"],
        }
        rounds = [
            [self.run([*PAPER_SIZE, *own]).seconds for own in kinds.values()] for _ in range(3)
        ]
        for label, seconds in zip(kinds, zip(*rounds, strict=True), strict=True):
            print(
                f"{label}: {statistics.median(seconds):.1f} s, of {[round(s, 1) for s in seconds]}"
            )

    def stages(self):
        peak = baselines.product_rate()
        print(f"Float32 matrix products: {peak / 1e9:.0f} GFLOP/s")
        script = Path(__file__).with_name("stages.py")
        for options in (PAPER_SIZE, BOOTSTRAP):
            printed = subprocess.check_output([sys.executable, script, *self.arguments, *options])
            found = json.loads(printed.splitlines()[-1])
            rate = found["operations"] / self.timed(options).seconds
            print(f"CPU seconds: { {k: round(v, 1) for k, v in found['stages'].items()} }")
            print(f"  products over the whole command: {rate / 1e9:.0f} GFLOP/s, {rate / peak:.0%}")

    def cores(self):
        """In alternation, because a shared machine's speed drifts."""
        first = sorted(os.sched_getaffinity(0))
        for _ in range(3):
            one, two = (
                self.run(BOOTSTRAP, ["taskset", "-c", ",".join(map(str, first[:count]))]).seconds
                for count in (1, 2)
            )
            print(f"One core: {one:.1f} s; two: {two:.1f} s; ratio {one / two:.2f}")

    def sizes(self):
        runs = {16: self.timed(BOOTSTRAP)}
        runs |= {g: self.timed([*BOOTSTRAP, "--window", str(g)]) for g in (4, 8, 24, 32)}
        for size, run in sorted(runs.items()):
            print(f"G = {size}: {run}")
        fits = sum(run.windows for run in runs.values()) * (1 + RESAMPLES)
        print(f"All five: {sum(run.seconds for run in runs.values()):.0f} s for {fits:,} fits")

    def whole(self):
        whole, part = self.timed([]), self.timed(PAPER_SIZE)
        ratio = whole.seconds / whole.windows / (part.seconds / part.windows)
        print(f"All of Asia: {whole}; {ratio:.2f} times the paper-size job's time per window")

    def resume(self):
        full = self.run(BOOTSTRAP)
        expected = xr.load_dataset(self.output)
        with subprocess.Popen([*self.command, *BOOTSTRAP]) as process:
            time.sleep(0.75 * full.seconds)
            process.kill()
        rest = self.run(BOOTSTRAP)
        same = xr.load_dataset(self.output).equals(expected)
        print(f"Killed at 75%, the rest takes {rest.seconds / full.seconds:.0%}; same map: {same}")

    def episodes(self):
        """10,000 episodes of India beside its map with resamples, in alternation."""
        india, table = ["--bbox", "68", "8", "90", "30"], self.output.with_name("exposure.csv")
        options = ["-o", table, "--threshold", "100", "--events", "10000", "--overwrite", "--quiet"]
        command = [sys.executable, "-m", "pm25map", "exposure", self.arguments[1], *india, *options]
        for _ in range(3):
            mapped = self.run(
                [*india, "--deseasonalize", "--detrend", "--bootstrap", str(RESAMPLES)]
            )
            seconds, gigabytes = measure(command)
            print(f"Episodes: {seconds:.1f} s, {gigabytes:.2f} GB; the map: {mapped}")

    def training(self):
        script = Path(__file__).with_name("training.py")
        subprocess.run([sys.executable, script], check=True, env=os.environ | ONE_THREAD)


PARTS = ("ratios", "options", "resume", "stages", "cores", "sizes", "whole", "episodes", "training")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--prior", choices=["wide", "map"], default="wide")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(given.folder, scratch, given.prior)
        for part in given.only:
            getattr(bench, part)()
            sys.stdout.flush()
