"""`exposure` on records with a floor or a cap: python workflows/floors.py [ASIA]

Simulated records are judged by their law. India's months are given a floor, fitted on every other
year, and judged by the years between, beside the fitted years' own counts.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import shapely
import xarray as xr
from accuracy import header, row

import pm25map

SHARES = np.array([0.1, 0.5, 0.8])
SIDE, SEEDS, EVENTS = 10, range(100, 140), 6000
CASES = {  # the season's swing, and the quantiles of the floor, the threshold and the cap
    "No ties, a season": (1, 0, 0.92, 1),
    "50% zeros": (0, 0.5, 0.92, 1),
    "50% zeros, a season": (1, 0.5, 0.92, 1),
    "85% zeros": (0, 0.85, 0.92, 1),
    "85% zeros, a season": (1, 0.85, 0.92, 1),
    "40% at a cap, a season": (1, 0, 0.55, 0.6),
}


def counted(above):
    """The months a year with at least each of `SHARES`, from marks shaped (months, cells)."""
    return 12 * (above.mean(axis=1)[:, None] >= SHARES - 1e-6).mean(axis=0)


def fitted(raster, threshold, **options):
    """The rates with the ends of their intervals, and which cells of each event are above."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "floors.csv")
        result = pm25map.exposure(raster, threshold, events=EVENTS, output=output, **options)
        events = xr.load_dataset(Path(folder, "floors-events.nc"))["intensity"].values
    result = result.sel(at_least=SHARES, method="nearest")
    rates = [result[f"steps_per_year{end}"].values for end in ("", "_lower", "_upper")]
    return np.array(rates), events > threshold


def scores(seed, months, swing):
    """Gaussian fields with an exponential correlation, shaped (months, cells)."""
    rows, columns = np.indices((SIDE, SIDE)).reshape(2, -1)
    root = np.linalg.cholesky(
        np.exp(-np.hypot(rows[:, None] - rows, columns[:, None] - columns) / 14)
    )
    season = swing * np.cos(2 * np.pi * (np.arange(months) + 0.5) / 12)
    return np.random.default_rng(seed).normal(size=(months, SIDE**2)) @ root.T + season[:, None]


def simulated(swing, *quantiles):
    """Mean rates over the true ones: of the table, the events and the counts; and the coverage."""
    population = np.exp(scores(0, 60_000, swing) / 2)
    floor, threshold, cap = np.quantile(population, quantiles)
    truth, results = counted(population > threshold), []
    coords = {"time": xr.date_range("1998", periods=300, freq="MS")}
    coords |= {"lat": np.arange(SIDE) / 10, "lon": np.arange(SIDE) / 10}
    for seed in SEEDS:
        values = np.exp(scores(seed, 300, swing) / 2)
        raster = xr.DataArray(values.clip(floor, cap).reshape(-1, SIDE, SIDE) - floor, coords)
        (rates, lower, upper), events = fitted(raster, threshold - floor)
        estimates = rates[0], counted(events.reshape(EVENTS, -1)), counted(values > threshold)
        results.append([*(np.array(estimates) / truth), (lower[0] <= truth) & (truth <= upper[0])])
    return np.mean(results, axis=0)


def held_out(raster, floor, threshold):
    """For squares of 3.6 degrees: the rates of the table, the events, the fitted years and the
    held-out years, shaped (4, squares and halves, shares)."""
    squares = [
        np.s_[top : top + 12, left : left + 12]
        for top, left in 12 * np.array([*np.ndindex(6, 6)])
        if raster[:, top : top + 12, left : left + 12].notnull().all()
    ]
    lat, lon = raster["lat"].values, raster["lon"].values
    polygons = [
        shapely.box(lon[x][0] - 0.15, lat[y][0] - 0.15, lon[x][-1] + 0.15, lat[y][-1] + 0.15)
        for y, x in squares
    ]
    results = []
    for parity in (0, 1):
        is_fitted = raster["time.year"].values % 2 == parity
        floored = raster[is_fitted].clip(floor) - floor
        (rates, *_), events = fitted(floored, threshold - floor, polygons=polygons, year=2010)
        marks = events, raster.values[is_fitted] > threshold, raster.values[~is_fitted] > threshold
        counts = [[counted(m[:, *square].reshape(len(m), -1)) for square in squares] for m in marks]
        results.append([rates, *counts])
    return np.concatenate(results, axis=1)


def spell(numbers):
    return ", ".join(f"{number:.2f}" for number in numbers)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pm25map.Pm25mapWarning)
    header("", "table", "events", "counts", "in the interval")
    for name, case in CASES.items():
        *ratios, covered = simulated(*case)
        row(name, *map(spell, ratios), f"{covered.mean():.0%}")
    if len(sys.argv) > 1:
        india = pm25map.open_raster(sys.argv[1], bbox=(68, 8, 90, 30))[:, ::3, ::3].load()
        india /= india.mean("time")  # so that one floor and one threshold suit all squares
        header("At the floor", "table", "events", "error over the counts': table, events")
        for share in (0, 0.5, 0.85):
            *estimates, truth = held_out(india, *np.nanquantile(india, (share, 0.92)))
            errors = np.square(np.sqrt(estimates) - np.sqrt(truth)).mean(axis=(1, 2)) ** 0.5
            ratios = np.sum(estimates[:2], axis=1) / truth.sum(axis=0)
            row(f"{share:.0%}", *map(spell, ratios), spell(errors[:2] / errors[2]))
