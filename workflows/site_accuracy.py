"""The figures of `fit` in docs/monitor-models.md: python workflows/site_accuracy.py MONITORS

MONITORS holds the folders india, germany and us, each with daily.csv and stations.csv.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special
from site_likelihood import fit_pairs, log_chances

from pm25map import Pm25mapWarning, fit_window, open_monitors
from pm25map.engine.allocator import reuse_freed_memory
from pm25map.models.regional.common_factor import gaussian_chi
from pm25map.models.site_pairs import BandedPairs, pair_correlations
from pm25map.models.sites.band_network import read_network
from pm25map.models.sites.band_statistics import SiteLayout
from pm25map.models.sites.site_fit import estimate_sites, on_plane
from pm25map.models.sites.site_model import (
    FEWEST_VALUES,
    Noise,
    chi_at,
    scaled_distances,
    simulate_sites,
)
from pm25map.record.land import exceeds
from pm25map.record.options import Preparation
from pm25map.record.preparation import prepare
from pm25map.record.record import Record
from pm25map.record.timeline import Timeline
from pm25map.training.imperfections import log_uniform
from pm25map.training.monitors import draw_places, draw_valid

YEARS = {"india": ("2017-07", "2020-06"), "germany": ("2003", "2005"), "us": ("2002", "2004")}
NAMES = ("mean_range", "smoothness", "delta", "nugget")
ANOMALIES = Preparation(deseasonalize=True, max_missing=1.0)


def three_years(networks: dict) -> dict:
    """Of each network, at up to 100 of its sites."""
    found = {}
    for name, monitors in networks.items():
        part = monitors.sel(time=slice(*YEARS[name]))
        usable = np.flatnonzero(part.count("time") >= FEWEST_VALUES)
        found[name] = part[:, np.sort(np.random.default_rng(0).permutation(usable)[:100])]
    return found


def layout_of(monitors: xr.DataArray) -> SiteLayout:
    places = on_plane(monitors["lon"].values, monitors["lat"].values)
    return SiteLayout(places, monitors.notnull().values.T, Timeline.of(monitors).phase)


def simulate(layout: SiteLayout, timeline: Timeline, rng, **fixed) -> tuple[dict, np.ndarray]:
    """With a season, and a lag-one correlation of 0.5 in the field, the nugget and R."""
    truth = {"mean_range": log_uniform(100, 600, rng), "smoothness": log_uniform(0.5, 2, rng)}
    truth |= {"delta": rng.random(), "nugget": rng.uniform(0, 0.4), **fixed}
    log_z = simulate_sites(truth, layout.places, Noise.draw(*layout.valid.shape, (0.5,) * 3, rng))
    season = np.exp(0.3 * np.cos(2 * np.pi * timeline.phase))
    return truth, np.where(layout.valid, (1 + log_z) * season, np.nan).astype(np.float32)


def errors(truth: dict, found: dict) -> dict:
    """Those of the first two parameters are in logarithms."""
    row = {"true delta": truth["delta"]}
    for place, name in enumerate(NAMES):
        row[name] = abs(
            np.log(found[name] / truth[name]) if place < 2 else found[name] - truth[name]
        )
        if f"{name}_lower" in found:
            row[f"covers {name}"] = float(
                found[f"{name}_lower"] <= truth[name] <= found[f"{name}_upper"]
            )
    return row


def neural(values: np.ndarray, layout: SiteLayout, timeline: Timeline) -> dict:
    return estimate_sites(prepare(values, ANOMALIES, timeline), layout, read_network()[0])


def recovery(networks: dict) -> None:
    rows, _ = [], (log_chances(ANOMALIES.tau), read_network())
    for seed, (name, monitors) in enumerate(three_years(networks).items(), 100):
        layout, record, rng = layout_of(monitors), Record(monitors), np.random.default_rng(seed)
        print(name, monitors.shape, f"{1 - layout.valid.mean():.0%} missing")
        for _ in range(300):
            truth, values = simulate(layout, record.timeline, rng)
            for cutoff in (None, 400, np.inf):
                start = time.process_time()
                if cutoff:
                    u = prepare(values, ANOMALIES, record.timeline).uniform()
                    found = fit_pairs(u, record.distances, ANOMALIES.tau, cutoff, layout.scale)
                else:
                    found = neural(values, layout_of(monitors), record.timeline)
                method = f"pairs within {cutoff} km" if cutoff else "neural"
                row = {"method": method, "layout": name, "seconds": time.process_time() - start}
                rows.append(row | errors(truth, found))
    table = pd.DataFrame(rows)
    for low, high in ((0, 0.7), (0.7, 0.9), (0.9, 1), (0, 0.8), (0, 1)):
        print(f"Delta from {low} to {high}")
        own = table[table["true delta"].between(low, high)]
        for keys in (["method"], ["method", "layout"]):
            print(own.groupby(keys).mean(numeric_only=True).round(3).to_string())


def sizes(_: dict) -> None:
    """On synthetic layouts whose sites are 800 km apart on average, for delta under 0.7."""
    rng, rows = np.random.default_rng(10**7), []
    for sites, steps, days in (
        (10, 1096, 1),
        (30, 1096, 1),
        (500, 1096, 1),
        (100, 120, 30.44),
        (100, 7300, 1),
    ):
        years = np.arange(steps) * days / 365.25
        timeline, count = Timeline.dated(years, years % 1), len(rows)
        while len(rows) < count + 100:
            places = draw_places(sites, rng)
            valid = draw_valid(places, steps, rng)
            kept = valid.sum(axis=1) >= FEWEST_VALUES
            if kept.mean() >= 0.9:
                places, valid = places[kept], valid[kept]
                places *= 800 / SiteLayout(places, valid).scale
                layout = SiteLayout(places, valid, timeline.phase)
                truth, values = simulate(layout, timeline, rng, delta=rng.uniform(0, 0.7))
                rows.append(
                    {"sites": sites, "steps": steps}
                    | errors(truth, neural(values, layout, timeline))
                )
    print(pd.DataFrame(rows).groupby(["sites", "steps"]).mean().round(3).to_string())


def ellipses(networks: dict) -> None:
    rng, rows = np.random.default_rng(3), []
    for name, monitors in three_years(networks).items():
        layout, timeline = layout_of(monitors), Timeline.of(monitors)
        for ratio in (1, 2) * 100:
            fixed = {
                "axis_ratio": ratio,
                "azimuth": rng.uniform(0, 180),
                "delta": rng.uniform(0, 0.7),
            }
            found = neural(simulate(layout, timeline, rng, **fixed)[1], layout, timeline)
            rows.append({"layout": name, "axis ratio": ratio, "has azimuth": "azimuth" in found})
            if "azimuth" in found and ratio > 1:
                miss = abs((found["azimuth"] - fixed["azimuth"] + 90) % 180 - 90)
                covers = miss <= found["azimuth_upper"] - found["azimuth"]
                rows[-1] |= {"error": miss, "covers": float(covers)}
    print(pd.DataFrame(rows).groupby(["axis ratio", "layout"]).mean().round(2).to_string())


def misfit(networks: dict) -> None:
    """On Germany's layout: sound records, and others with a tenth of the sites a week late."""
    monitors, rng = three_years(networks)["germany"], np.random.default_rng(4)
    for late, repeats in ((0, 60), (monitors.sizes["site"] // 10, 10)):
        flagged = 0
        for _ in range(repeats):
            values = simulate(layout_of(monitors), Timeline.of(monitors), rng)[1]
            values[:late] = np.roll(values[:late], 7, axis=1)
            fit = fit_window(monitors.copy(data=values.T), deseasonalize=True, detrend=False)
            flagged += fit["estimates"]["misfit"] > 1
        print(f"{late} sites late: {flagged} of {repeats} flagged")


def held_out(networks: dict) -> None:
    """Odd years predict the chi of pairs within 800 km in even years, and the reverse."""
    tau = ANOMALIES.tau
    for name, monitors in networks.items():
        start, fit = time.process_time(), fit_window(monitors, deseasonalize=True, detrend=False)
        print(
            f"{name}, {time.process_time() - start:.1f} s:",
            {k: round(v, 2) for k, v in fit["estimates"].items()},
        )
        halves = [monitors[monitors["time.year"] % 2 == odd] for odd in (0, 1)]
        ranks = [Record(half).ranks(ANOMALIES).u for half in halves]
        shared = np.min([pair_correlations(u)[1] for u in ranks], axis=0)
        km = Record(monitors).distances
        pairs = BandedPairs(km, (shared >= 100) & (km < 800))
        sums = [pairs.exceedances(exceeds(u, tau), np.isfinite(u)) for u in ranks]
        counted, rows = [both / each.clip(0.5) for both, each in sums], []
        for half, u, own, other in zip(halves, ranks, counted, counted[::-1], strict=True):
            found = fit_window(half, deseasonalize=True, detrend=False)["estimates"]
            h = scaled_distances(found, layout_of(monitors).places)[pairs.ends]
            gaussian = gaussian_chi(pair_correlations(special.ndtri(u))[0][pairs.ends], tau)
            predictions = {
                "fitted": chi_at(found, h, tau),
                "counting": own,
                "correlation map": gaussian + (own - gaussian).mean(),
                "counted by band": pairs.mean(own)[pairs.band],
            }
            rows.append(
                {method: np.mean((chi - other) ** 2) for method, chi in predictions.items()}
            )
        print(
            pairs.counts.sum(),
            "pairs, RMS error:",
            (pd.DataFrame(rows).mean() ** 0.5).round(3).to_dict(),
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (recovery, held_out, ellipses, sizes, misfit)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("monitors", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    given = parser.parse_args()
    reuse_freed_memory()
    warnings.simplefilter("ignore", Pm25mapWarning)
    folders = {name: given.monitors / name for name in YEARS}
    opened = {k: open_monitors(v / "daily.csv", v / "stations.csv") for k, v in folders.items()}
    for part in given.parts:
        parts[part](opened)
