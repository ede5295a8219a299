"""Time whole commands of pm25map, with start-up, reading, diagnostics and writing."""

import compileall
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

PM25MAP = [sys.executable, "-m", "pm25map"]
ROOT = Path(__file__).resolve().parents[2]
# A child's peak memory starts from its parent's, so a small process stands between.
_MEASURE = Path(__file__).resolve().with_name("peak_memory.py")


@dataclass(frozen=True, order=True)
class Timing:
    seconds: float
    gigabytes: float

    def __str__(self):
        return f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB"


def compile_package(folder):
    """As an installed one is, even where Python is told to write no bytecode."""
    compileall.compile_dir(folder / "pm25map", quiet=1)


def measure(command, folder=None):
    """Its time and peak memory. A package in `folder` is used in place of the installed one."""
    start = time.perf_counter()
    printed = subprocess.check_output([sys.executable, _MEASURE, *command], cwd=folder)
    return Timing(time.perf_counter() - start, int(printed.split()[-1]) * 1e-9)


def in_turns(runs, rounds):
    """The median timing of each of some named runs, taken in turns: a machine's speed drifts."""
    timings = zip(*([run() for run in runs.values()] for _ in range(rounds)), strict=True)
    medians = {}
    for name, own in zip(runs, timings, strict=True):
        medians[name] = statistics.median_low(own)
        print(f"{name}: {medians[name]}, of {[round(t.seconds, 1) for t in own]}", flush=True)
    return medians
