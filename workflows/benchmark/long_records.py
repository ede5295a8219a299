"""Time and memory of the analyses on 20 years of days over 240 x 240 cells, for Linux:
python workflows/benchmark/long_records.py FOLDER [ANALYSIS...]

The records are simulated into FOLDER, which needs 8 GB, and are kept there. Each command also runs
on a tenth of the cells, on a tenth of the steps, and on a local cluster.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from commands import PM25MAP, measure
from scipy import ndimage

RECORDS = {"whole": (20, 240), "few-cells": (20, 76), "few-steps": (2, 240)}
RECORDS |= {"40-years": (40, 76), "4-years": (4, 76)}
"""Years, and cells along a side. The last two are for `exposure`, which needs four years."""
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


def run(name, record, *more):
    """Its timing, and the numbers in its first file."""
    output, *flags = ASKED[name]
    with tempfile.TemporaryDirectory(dir=record.parent) as folder:
        path = Path(folder, output)
        timing = measure([*PM25MAP, name, record, *flags, *more, "-q", "-o", path])
        if path.suffix == ".nc":
            return timing, xr.load_dataset(path).drop_attrs()
        return timing, pd.read_csv(path.with_suffix(".csv")).to_xarray()


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for record, size in RECORDS.items():
        if not (folder / record).exists():
            simulate(folder / record, *size)
    for name in sys.argv[2:] or ASKED:
        whole, result = run(name, folder / "whole")
        cells = whole.seconds / run(name, folder / "few-cells")[0].seconds
        if name == "exposure":
            long, short = (run(name, folder / record)[0] for record in ("40-years", "4-years"))
        else:
            long, short = whole, run(name, folder / "few-steps")[0]
        cluster, again = run(name, folder / "whole", "--workers", "2")
        print(
            f"{name}: {whole}; {cells:.1f} times as long for ten times the cells, and "
            f"{long.seconds / short.seconds:.1f} for the steps. With two workers {cluster}, and "
            f"{'the same' if again.equals(result) else 'ANOTHER'} result",
            flush=True,
        )
