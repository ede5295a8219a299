"""Hindcasts of `standard`: python workflows/standards.py [ASIA [STATES POPULATION]]

Each year from 2011 on is forecast from the years before it, at every cell of simulated continents
and of Asia. Given states and a raster of people, it also forecasts the states' weighted means.
"""

import sys
import warnings

import numpy as np
import xarray as xr
from accuracy import header, row
from scipy import ndimage

import pm25map

FIRST = 2011


def continent(seed, fall, fires, steps=0):
    """Annual means of 1998 to 2022. They fall most in the east, and fires grow in the west.
    A share `steps` of the cells have a lasting step by a factor of 1.5, each in a random year."""
    rng, years, east = np.random.default_rng(seed), np.arange(25), np.linspace(0, 1, 40)

    def field(smoothing):
        noise = rng.normal(size=(25, 20, 40))
        smooth = ndimage.gaussian_filter(noise, (0, smoothing, smoothing), mode="wrap")
        return smooth / smooth.std()

    time, weather = years[:, None, None], rng.normal(size=(2, 25, 1, 1))
    logs = 0.25 * field(1.5)[0] + 0.04 * field(4) + 0.03 * field(0.5) + 0.025 * weather[0]
    smoke = fires * (0.15 + time / 40) * (1 - east) ** 2 * np.exp(0.9 * weather[1] + 1.2 * field(2))
    values = (6 + 9 * east) * np.exp(logs - fall * (0.3 + east) * time) + smoke
    stepped = (rng.random((20, 40)) < steps) & (time >= rng.integers(10, 24, (20, 40)))
    values *= np.where(stepped, rng.choice([1 / 1.5, 1.5], (20, 40)), 1)
    coords = {"time": xr.date_range("1998", periods=25, freq="YS")}
    coords |= {"lat": 28 + 1.2 * np.arange(20), "lon": -122 + 1.2 * np.arange(40)}
    return xr.DataArray(values, coords, name="pm25")


def hindcasts(raster, limits, **regions):
    """For each year: the share in the interval, then three Brier scores for each limit."""
    record = pm25map.standard(raster, limits[0], **regions)
    means, scores, states = record["annual_mean_observed"], [], []
    for year in range(FIRST, int(means["year"][-1]) + 1):
        # Annual means give the same forecast as their months, and are quicker.
        past = means.sel(year=slice(year - 1)).rename(year="time")
        past["time"] = past["time"].values.astype(str).astype("datetime64[ns]")
        value, errors = means.sel(year=year).values, []
        for limit in limits:
            forecast = pm25map.standard(past, limit, **(regions if limit == limits[0] else {}))
            above = past.values[-10:] > limit
            chances = forecast["chance"].values, above.mean(axis=0), 1.0 * above[-1]
            errors += [(chance - (value > limit)) ** 2 for chance in chances]
            if regions and limit == limits[0]:
                actual = record["region_annual_mean_observed"].sel(year=year).values
                states += [*inside(forecast, actual, "region_")[np.isfinite(actual)]]
        scores.append(
            np.array([inside(forecast, value), *errors])[:, np.isfinite(value)].mean(axis=1)
        )
    if states:
        print(f"{np.mean(states):.1%} of {len(states):,} means of states are in their intervals.")
    return scores


def inside(forecast, value, prefix=""):
    lower, upper = (forecast[f"{prefix}annual_mean_{end}"].values for end in ("lower", "upper"))
    return (lower <= value) & (value <= upper)


def report(name, scores):
    covered, *errors = np.mean(scores, axis=0)
    ours, *plain = np.reshape(errors, (-1, 3)).T
    ratios = (", ".join(f"{ratio:.2f}" for ratio in ours / other) for other in plain)
    row(name, f"{covered:.1%}", f"{np.min(scores, axis=0)[0]:.0%}", *ratios)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pm25map.Pm25mapWarning)
    header("", "in the interval", "worst year", "over ten years' share", "over last year's value")
    kinds = {"Steady": (0, 0), "Steady, with steps": (0, 0, 0.5), "Falling": (0.035, 0)}
    for name, how in (kinds | {"Falling, with fires": (0.035, 1)}).items():
        report(
            name, np.vstack([hindcasts(continent(seed, *how), (8, 10, 12)) for seed in range(6)])
        )
    if paths := sys.argv[1:]:
        regions = dict(zip(("polygons", "population"), paths[1:], strict=False))
        report("Asia", hindcasts(pm25map.open_raster(paths[0]), (25, 35, 40), **regions))
