"""What only a process of its own does: reading in a forked child, and leaving without clean-up."""

import subprocess
import sys

import pytest
from samples import concentrations

_ENDING = """
import atexit, sys
from pm25map.cli.startup import run_and_leave

class Late:
    def __del__(self):
        print("torn down")

def command():
    atexit.register(print, "handler")
    print("work")
    {ending}

late = Late()
run_and_leave(command)
"""
_OPENING = """
import sys
import numpy as np
from pm25map.cli import startup
from pm25map.raster.reading import open_raster

startup._load = lambda module: None
startup.os.sched_getaffinity = lambda _: {0, 1}
given = {"coarsen": 2}, {"coarsen": 2, "workers": 2}
opened = [(startup.open_while_loading(["in.nc"], options, ""), options) for options in given]
for early, options in opened:
    plain = open_raster("in.nc", coarsen=2)
    assert early.identical(plain) and early.data.name == plain.data.name
    held = all(isinstance(chunk, np.ndarray) for chunk in dict(early.data.dask).values())
    print(held, options)
"""
_WITH_THREADS = """
import os
from pm25map.cli import startup
from pm25map.raster.reading import open_raster

open_raster("in.nc").compute(scheduler="threads")
startup._load, os.fork, os.sched_getaffinity = lambda module: None, None, lambda _: {0, 1}
print(startup.open_while_loading(["in.nc"], {}, "").shape)
"""
_WITHOUT_SCIPY = """
import sys
from pm25map.cli import main

main(["map", "in.nc", "-o", "map.nc", "--window", "8", "-q"], standalone_mode=False)
print("scipy" in sys.modules)
from scipy import special
print(special.ndtr(0))
"""


def python(code, folder=None):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=folder)


@pytest.mark.parametrize(("ending", "status"), [("sys.exit(0)", 0), ("sys.exit(3)", 3), ("1/0", 1)])
def test_only_success_leaves_early_and_after_its_handlers(ending, status):
    done = python(_ENDING.format(ending=ending))
    assert done.returncode == status
    assert done.stdout.splitlines() == ["work", "handler", *["torn down"] * bool(status)]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not fork")
def test_a_raster_read_ahead_is_the_same_and_none_is_sent_to_a_cluster(tmp_path):
    concentrations(8, 8, 60).to_netcdf(tmp_path / "in.nc")
    done = python(_OPENING, tmp_path)
    assert done.stdout.splitlines() == ["True {}", "False {'workers': 2}"], done.stderr


def test_a_map_does_not_load_scipy_and_leaves_it_usable(tmp_path):
    concentrations(8, 8, 60).to_netcdf(tmp_path / "in.nc")
    done = python(_WITHOUT_SCIPY, tmp_path)
    assert done.stdout.splitlines()[-2:] == ["False", "0.5"], done.stderr


def test_a_process_that_has_threads_is_not_forked(tmp_path):
    concentrations(8, 8, 60).to_netcdf(tmp_path / "in.nc")
    done = python(_WITH_THREADS, tmp_path)
    assert done.stdout.splitlines() == ["(60, 8, 8)"], done.stderr
