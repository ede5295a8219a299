"""The figures of `evaluate` in docs/monitor-models.md: python workflows/evaluation.py ACAG INDIA

ACAG holds the monthly ACAG V5 Asia files, and INDIA the monitors' daily.csv and stations.csv.
"""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import signal

from pm25map import evaluate, open_monitors, open_raster
from pm25map.raster import crs
from pm25map.record.places import cells_of
from pm25map.record.record import Record

REPEATS = 30


def choices(raster: xr.DataArray, monitors: xr.DataArray) -> None:
    print("min_steps, min_coverage: sites; monitors and product within 25 km, at 200 to 400 km")
    for least, coverage in ((24, 0.75), (24, 0.5), (30, 0.75), (30, 0.5), (36, 0.75), (36, 0.5)):
        check = evaluate(raster, monitors, min_steps=least, min_coverage=coverage)
        bands = [band for band in check["dependence"] if band["from_km"] in (0, 200)]
        figures = [band[f"correlation_{side}"] for band in bands for side in ("monitors", "raster")]
        figures += [check["overall"][name] for name in ("correlation", "spread_ratio")]
        print(least, coverage, len(check["sites"]), np.round(figures, 2), check["trusted_from_km"])


def own_cells(raster: xr.DataArray, monitors: xr.DataArray) -> None:
    """The raster's own cells as monitors, in the months that those have, with and without noise."""
    places = cells_of(
        Record(raster).grid, monitors["lon"].values, monitors["lat"].values, crs.WGS84
    )
    months = monitors.resample(time="MS").count().sel(time=raster["time"])
    whole = months.copy(data=raster.values.reshape(len(raster), -1)[:, places])
    cells = whole.where(months >= 23)
    bands = evaluate(raster, whole[:, cells.count("time") >= 24])["dependence"]
    by_distance = {band["from_km"]: round(band["correlation_raster"], 2) for band in bands}
    print(f"The product's correlations in all months, whatever the monitors' gaps: {by_distance}")
    check = evaluate(raster, cells)
    gaps = [band[f"{name}_gap"] for band in check["dependence"] for name in ("correlation", "chi")]
    print(f"Own cells: the largest gap is {np.nanmax(np.abs(gaps)):g}. {check['verdict']}")

    # The spread of anomalies, with the degrees of freedom that the monthly means leave.
    by_month, rng = cells.groupby("time.month"), np.random.default_rng(0)
    free = cells.count("time") - (by_month.count() > 0).sum("month")
    spread = np.sqrt(((by_month - by_month.mean()) ** 2).sum("time") / free.clip(1))
    for share in (0.1, 0.3, 0.5):
        noise = rng.normal(size=(REPEATS, *cells.shape)) * (share / (1 - share)) ** 0.5
        noisy = (cells + spread * cells.copy(data=one) for one in noise)
        # The trend is kept, because `spread` includes it.
        checks = [evaluate(raster, one, detrend=False) for one in noisy]
        estimates = [one["noise_share"] for one in checks]
        correlation = np.mean([one["overall"]["correlation"] for one in checks])
        print(
            f"Noise of {share:.0%}: found {np.mean(estimates):.3f} (sd {np.std(estimates):.3f}); "
            f"correlation at a site {correlation:.3f}, in theory {(1 - share) ** 0.5:.3f}"
        )


def coverage(raster: xr.DataArray, monitors: xr.DataArray) -> None:
    """How often the correlations' intervals cover, in skewed, persistent months with real gaps."""
    months = monitors.resample(time="MS").count().sel(time=raster["time"])
    root = np.linalg.cholesky(
        0.7 * np.exp(-Record(monitors).distances / 800) + 0.3 * np.eye(months.shape[1])
    )
    rng = np.random.default_rng(1)
    intervals = []
    for _ in range(100):
        z = signal.lfilter([1], [1, -0.3], rng.normal(size=months.shape) @ root.T, axis=0)
        bands = evaluate(raster, months.copy(data=np.exp(0.3 * z)).where(months >= 23))[
            "dependence"
        ]
        ends = [f"correlation_monitors{end}" for end in ("", "_lower", "_upper")]
        intervals.append([[band[end] for end in ends] for band in bands if band["pairs"]])
    value, lower, upper = np.transpose(intervals)
    mean = value.mean(axis=1, keepdims=True)
    print(
        "Intervals cover the mean of 100 records, by band:",
        ((lower <= mean) & (mean <= upper)).mean(axis=1),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("acag")
    parser.add_argument("india", type=Path)
    given = parser.parse_args()
    india = open_monitors(given.india / "daily.csv", given.india / "stations.csv")
    acag = open_raster(given.acag, bbox=(68, 6, 98, 36), time=("2015-01", "2020-07")).compute()
    print(evaluate(acag, india))
    choices(acag, india)
    own_cells(acag, india)
    coverage(acag, india)
