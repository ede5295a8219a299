"""Time and memory of the analyses on 20 years of days over 240 x 240 cells, for Linux:
python workflows/benchmark/long_records.py FOLDER [ANALYSIS...]

The records are simulated into FOLDER, which needs 6 GB, and are kept there. Each command also runs
on a tenth of the cells and, where it takes so few years, on a tenth of the steps.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from commands import PM25MAP, measure
from scipy import ndimage

RECORDS = {"whole": (20, 240), "few-cells": (20, 76), "few-steps": (2, 240)}
"""Years, and cells along a side."""
ASKED = {
    "standard": ("a.nc", "--limit", "us-daily"),
    "episodes": ("a.gpkg",),
    "footprint": ("a.nc", "--at", "73", "13"),
    "airsheds": ("a.nc",),
    "exposure": ("a.csv", "--threshold", "60"),
    "extract": ("a.csv", "--per", "month"),
}
_PERSISTENCE, _COARSE = 0.6, 4


def simulate(folder, years, side):
    """A file a year of lognormal values, with a season, memory, and patches of about 100 km."""
    folder.mkdir(parents=True)
    rng, cells = np.random.default_rng(0), 0.1 * np.arange(side)
    state = np.zeros((side // _COARSE,) * 2)
    for year in range(2001, 2001 + years):
        days = xr.date_range(f"{year}-01-01", f"{year}-12-31")
        values = np.empty((len(days), side, side), np.float32)
        for step, day in enumerate(days):
            shock = ndimage.gaussian_filter(rng.standard_normal(state.shape), 3, mode="wrap")
            state = _PERSISTENCE * state + 3.4 * shock
            season = 0.3 * np.cos(2 * np.pi * day.day_of_year / 365)
            noise = 0.1 * rng.standard_normal((side, side), np.float32)
            values[step] = 15 * np.exp(ndimage.zoom(state, _COARSE, order=1) + season + noise)
        coords = {"time": days, "lat": 10 + cells, "lon": 70 + cells}
        raster = xr.DataArray(values, coords, name="pm25", attrs={"units": "ug m-3"})
        raster.to_netcdf(folder / f"{year}.nc")


def timed(name, record):
    output, *flags = ASKED[name]
    with tempfile.TemporaryDirectory(dir=record.parent) as folder:
        return measure([*PM25MAP, name, str(record), *flags, "-q", "-o", f"{folder}/{output}"])


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for record, size in RECORDS.items():
        if not (folder / record).exists():
            simulate(folder / record, *size)
    for name in sys.argv[2:] or ASKED:
        whole = timed(name, folder / "whole")
        line = f"{name}: {whole.seconds:.0f} s and {whole.gigabytes:.2f} GB"
        for what in ("cells",) if name == "exposure" else ("cells", "steps"):
            tenth = timed(name, folder / f"few-{what}")
            line += f"; {whole.seconds / tenth.seconds:.1f} times a tenth of the {what}"
        print(line, flush=True)
