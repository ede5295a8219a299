"""Simulated networks of monitors, whose margins and dependence are known."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal

from pm25map.monitors.arrays import distances_km

RANGE_KM, SHARED, SPREAD = 300, 0.85, 0.4


def correlation(km):
    return np.where(km > 0, SHARED * np.exp(-km / RANGE_KM), 1)


def log_median(times):
    return 3 + 0.5 * np.cos(2 * np.pi * times.day_of_year.values / 365.25)


def network(sites=12, days=1461, seed=0, gaps=True):
    """Lognormal days with a season, a lag-one correlation of 0.5 and a Gaussian copula."""
    rng, times = np.random.default_rng(seed), pd.date_range("2016-01-01", periods=days)
    lon, lat = rng.uniform((75, 22), (80, 27), (sites, 2)).round(3).T
    root = np.linalg.cholesky(correlation(distances_km({"lon": lon, "lat": lat})))
    z = signal.lfilter([0.75**0.5], [1, -0.5], rng.normal(size=(days, sites)) @ root.T, axis=0)
    values = np.exp(log_median(times)[:, None] + SPREAD * z).round(2).astype("f4")
    for site in range(1, sites, 2) if gaps else ():
        values[: rng.integers(days // 3), site] = np.nan
        values[(start := rng.integers(days)) : start + 25, site] = np.nan
    coords = {"time": times, "site": [f"{n:03}" for n in range(sites)]}
    coords |= {"lon": ("site", lon), "lat": ("site", lat)}
    return xr.DataArray(values, coords, ("time", "site"), "pm25", {"units": "ug m-3"})


def write_wide(monitors, folder):
    """The arguments of a command that reads them."""
    monitors.to_pandas().to_csv(folder / "daily.csv")
    monitors["site"].to_dataframe()[["lon", "lat"]].to_csv(folder / "stations.csv")
    return folder / "daily.csv", "--sites", folder / "stations.csv"
