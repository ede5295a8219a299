"""What a type checker makes of a user's script."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pm25map

SCRIPT = """
import pm25map
from pm25map import open_raster

raster = open_raster("data", bbox=(68, 8, 90, 30), time=slice("2000", None), mask="land.gpkg")
result = pm25map.map_dependence(raster, 8, tau=0.85, detrend=True, progress=True)
pm25map.write_map(result, "map.nc").with_suffix(".png")
pm25map.plot_map(result, "delta", vmin=0)
pm25map.map_dependence(raster, tau="high")  # arg-type
pm25map.map_dependence(raster, detrnd=True)  # call-arg
pm25map.map_dependence(raster, region=3)  # arg-type
open_raster("data", coarsen=2.5)  # arg-type
pm25map.plot_map(result, vmin="low")  # arg-type
pm25map.write_map(result, "map.nc").upper()  # attr-defined
pm25map.map_dependance(raster)  # attr-defined
"""


def test_mypy_rejects_exactly_the_mistakes(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    # Reading the types of torch, xarray and the rest would take several times as long.
    quick = ["--no-site-packages", "--ignore-missing-imports", "--follow-imports=silent"]
    report = subprocess.run(
        [sys.executable, "-m", "mypy", *quick, f"--cache-dir={os.devnull}", "script.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(Path(pm25map.__file__).parents[1])},
        capture_output=True,
        text=True,
    ).stdout
    found = re.findall(r"^script.py:(\d+): error: .*\[([\w-]+)\]$", report, re.MULTILINE)
    lines = enumerate(SCRIPT.splitlines(), start=1)
    assert found == [(str(n), line.split("# ")[1]) for n, line in lines if "#" in line], report
