"""The held-out figures of docs/monitors.md: python workflows/monitors.py FOLDER...

Each FOLDER holds a network's daily.csv and stations.csv. Odd years predict even ones, and the
reverse. Each half gets its footprints as a user would ask for them. Counts and the Gaussian copula
are worked out here from the ranks, apart from the package's code for them.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal, special, stats

import pm25map
from pm25map.analyses import analysis_named
from pm25map.analyses.common.running import Task
from pm25map.monitors.arrays import distances_km
from pm25map.record.options import Preparation
from pm25map.record.record import Record

TAU, WITHIN_KM, FEWEST_SHARED = 0.9, 800, 100
ANOMALIES = {"deseasonalize": True, "detrend": True}


def gaussian_chance(rho):
    slope = np.sqrt((1 - rho).clip(0) / (1 + rho))
    return 1 - 2 * special.owens_t(special.ndtri(TAU), slope) / (1 - TAU)


def of_half(monitors):
    """Each method's chances, shaped (sites, sites), and which pairs share enough steps."""
    record = Record.of(monitors)
    u = record.ranks(Preparation(**ANOMALIES, max_missing=record.max_missing)).u
    above, known = (u > np.float32(TAU)).astype(float), np.isfinite(u).astype(float)
    rho = pd.DataFrame(special.ndtri(u.T)).corr().to_numpy()
    found = {
        "counting": above @ above.T / (above @ known.T),
        "gaussian": gaussian_chance(rho),
    }
    found["model"] = np.full((len(u), len(u)), np.nan)
    for site in np.flatnonzero(known.any(axis=1)):
        given = {"at": monitors["site"].values[site], "figure": False}
        found["model"][site] = Task(analysis_named("footprint"), record, given).compute()["chance"]
    return found, (known @ known.T >= FEWEST_SHARED) & np.isfinite(found["counting"])


def footprints(monitors):
    odd = monitors["time"].dt.year.values % 2 == 1
    halves, shared = zip(*(of_half(monitors[steps]) for steps in (odd, ~odd)), strict=True)
    near = (Record.of(monitors).distances < WITHIN_KM) & ~np.eye(monitors.shape[1], dtype=bool)
    pairs = shared[0] & shared[1] & near
    found = {name: np.array([half[name][pairs] for half in halves]) for name in halves[0]}
    shortfall = (found["counting"] - found["gaussian"]).mean(axis=1, keepdims=True)
    found["with a constant"] = found["gaussian"] + shortfall
    errors = {
        name: np.sqrt(np.mean((found[name] - found["counting"][::-1]) ** 2))
        for name in ("model", "counting", "gaussian", "with a constant")
    }
    print(f"  {pairs.sum() // 2:,} pairs:", ", ".join(f"{k} {v:.4f}" for k, v in errors.items()))
    print(f"  the model's error over counting's: {errors['model'] / errors['counting']:.3f}")


def intervals(monitors, repeats=10):
    """Gaussian days with this network's places and gaps, and noise that differs by site."""
    km, rng, held = Record.of(monitors).distances, np.random.default_rng(0), []
    for _ in range(repeats):
        shared = np.sqrt(rng.uniform(0.6, 0.95, len(km)))
        rho = np.outer(shared, shared) * np.exp(-km / 300) + np.diag(1 - shared**2)
        days = rng.multivariate_normal(np.zeros(len(km)), rho, len(monitors))
        days = 50 + 5 * signal.lfilter([1], [1, -0.5], days, axis=0)
        simulated = monitors.copy(data=days).where(monitors.notnull())
        for site in rng.choice(np.flatnonzero(monitors.count("time") > 365), 3):
            own = pm25map.footprint(simulated, monitors["site"].values[site])
            truth = gaussian_chance(rho[site])
            inside = (own["chance_lower"] <= truth) & (truth <= own["chance_upper"])
            held += [*inside.values[(km[site] < WITHIN_KM) & (own["chance"] < 1).values]]
    print(f"  simulated, the 95% intervals hold the truth for {np.mean(held):.0%} of the pairs")


def levels(monitors):
    ratios = (pm25map.levels(monitors)["level_10y"] / monitors.max("time")).to_series().dropna()
    print(
        f"  10-year level over highest day: median {ratios.median():.2f}, most {ratios.max():.2f}"
    )
    card = pm25map.validate(monitors, **ANOMALIES)
    for key in ("levels", "levels_next_year"):
        for own in card[key]:
            print(
                f"  {key}, quantile {own['quantile']}: passed {own['passed']:.1%}, against "
                f"{own['monthly_passed']:.1%} for each month's own quantile, with "
                f"{own['loss_over_monthly']:.2f} of its loss"
            )


def left_out(table, places):
    """Which of a wide table's values `open_monitors` leaves out as faults, at the table's step."""
    step = "hour" if table.index.hour.any() else None
    monitors = pm25map.open_monitors(table, places, step=step)
    return monitors.isnull().to_numpy() & table.notna().to_numpy()


def faults(raw):
    """What screening takes from the network, and from faultless ones with its places and gaps."""
    table, places = raw.to_pandas(), raw["site"].to_dataframe()[["lon", "lat"]]
    dropped, km = left_out(table, places), Record.of(raw).distances
    print(f"  faults: {dropped.sum():,} of {table.count().sum():,} values")
    in_delhi = distances_km(raw, 77.2, 28.6) < 50
    smog = np.ix_((table.index.month == 11) & table.index.year.isin([2016, 2017]), in_delhi)
    if in_delhi.any():
        lost, values = dropped[smog].sum(), table.notna().to_numpy()[smog].sum()
        print(f"  within 50 km of Delhi in November 2016 and 2017: {lost} of {values}")
    rng, root = (
        np.random.default_rng(0),
        np.linalg.cholesky(0.8 * np.exp(-km / 300) + 0.2 * np.eye(len(km))),
    )
    z = signal.lfilter([0.8], [1, -0.6], rng.normal(size=table.shape) @ root.T, axis=0)
    season = 0.5 * np.cos(2 * np.pi * table.index.day_of_year.values / 365.25)[:, None]
    hours = pd.date_range("2020", periods=len(table), freq="h")
    simulated = {
        "lognormal": (30 * np.exp(season + 0.5 * z)).round(1),
        "heavy tails": (30 * np.exp(season + 0.4 * stats.t(4).ppf(special.ndtr(z)))).round(1),
        "whole numbers over a limit": (4 * np.exp(season + 0.5 * z)).round().clip(2),
    }
    for name, values in simulated.items():
        days = table.where(table.isna(), values)
        shares = (
            left_out(t, places).sum() / days.count().sum() for t in (days, days.set_axis(hours))
        )
        print("  faultless, {}: {:.3%} of days, {:.3%} of hours".format(name, *shares))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    warnings.simplefilter("ignore")
    for folder in parser.parse_args().folders:
        print(folder.name)
        files = folder / "daily.csv", folder / "stations.csv"
        faults(pm25map.open_monitors(*files, keep_faults=True))
        network = pm25map.open_monitors(*files)
        footprints(network)
        intervals(network)
        levels(network)
