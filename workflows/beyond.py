"""The real-data figures of the last sections of docs/families.md.

python workflows/beyond.py DATA, where that folder holds acag-asia, daily-china and monitors.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import header, row

import pm25map
from pm25map.layers import WITH_ENDS
from pm25map.models.regional.footprints import counted_chance
from pm25map.record.record import Record

BOXES = {"India": (68, 8, 90, 30), "China": (100, 22, 122, 42)}
CITIES = {
    "Delhi, Meerut": ((77.21, 28.61), (77.71, 28.98)),
    "Delhi, Rohtak": ((77.21, 28.61), (76.61, 28.89)),
    "Lucknow, Kanpur": ((80.95, 26.85), (80.33, 26.45)),
    "Patna, Muzaffarpur": ((85.14, 25.61), (85.39, 26.12)),
    "Nagpur, Wardha": ((79.09, 21.15), (78.60, 20.74)),
    "Indore, Ujjain": ((75.86, 22.72), (75.78, 23.18)),
    "Beijing, Langfang": ((116.40, 39.90), (116.70, 39.52)),
    "Xi'an, Weinan": ((108.94, 34.34), (109.51, 34.50)),
}
NEIGHBOURS = np.array([(8, 0), (-8, 0), (0, 8), (0, -8)])


def asia(folder, bbox):
    return pm25map.open_raster(folder / "acag-asia", bbox=bbox).compute()


def around(raster, lon, lat):
    return raster.sel(lon=slice(lon - 4.2, lon + 4.2), lat=slice(lat - 4.2, lat + 4.2))


def some_windows(result, count, rng):
    """Places whose windows have an estimate, away from the map's edge."""
    places = result["chi_fitted"][8:-8, 8:-8].to_series().dropna().index
    return [(lon, lat) for lat, lon in places[rng.choice(len(places), count, replace=False)]]


def cities(folder, rng):
    """The second city's chance at the 0.99 level, from the footprint and from simulated fields."""
    header("", "km", "footprint", "fields simulated from the fit", "counted")
    for names, (first, second) in CITIES.items():
        raster = asia(folder, (*np.subtract(first, 4.2), *np.add(first, 4.2)))
        cells = [{"lon": lon, "lat": lat, "method": "nearest"} for lon, lat in (first, second)]
        chance = pm25map.footprint(raster, first, tau=0.99).sel(**cells[1])
        fit = pm25map.fit_window(raster, at=tuple(np.mean([first, second], axis=0)))
        fields = pm25map.simulate_raster(fit, steps=50_000)["u"]
        here, there = (fields.sel(**cell).values > 0.99 for cell in cells)
        km = 111.2 * np.hypot(*np.subtract(first, second) * [np.cos(np.radians(first[1])), 1])
        text = "{:.2f} ({:.2f} to {:.2f})".format(*(chance[f"chance{e}"].item() for e in WITH_ENDS))
        counted = chance["chance_counted"].item()
        row(names, f"{km:.0f}", text, f"{there[here].mean():.2f}", f"{counted:.2f}")


def agreement(folder, rng, places=30):
    """A footprint's mean half a window away, beside the map's chi at the same return period."""
    header("", "years", "footprint", "map", "mean distance", "map within", "footprint within")
    for name, bbox in BOXES.items():
        raster = asia(folder, bbox)
        result = pm25map.map_dependence(raster, stride=4, return_period=(10, 100)).compute()
        chosen = some_windows(result, places, rng)
        for years in (10, 100):
            pairs = []
            for lon, lat in chosen:
                chances = pm25map.footprint(
                    around(raster, lon, lat), (lon, lat), return_period=years
                )
                ring = np.argwhere(chances["chance"].values == 1)[0] + NEIGHBOURS
                window = result.sel(lon=lon, lat=lat)
                pairs.append(
                    [
                        [np.nanmean(chances[f"chance{end}"].values[*ring.T]) for end in WITH_ENDS],
                        [window[f"chi_{years}y{end}"].item() for end in WITH_ENDS],
                    ]
                )
            ours, maps = np.transpose(pairs, (1, 2, 0))
            means = ours[0].mean(), maps[0].mean(), np.abs(ours[0] - maps[0]).mean()
            inside = ((a[1] <= b[0]) & (b[0] <= a[2]) for a, b in ((ours, maps), (maps, ours)))
            row(name, years, *(f"{m:.3f}" for m in means), *(f"{i.mean():.0%}" for i in inside))


def fields(folder, rng, places=40):
    """Chi in fields simulated from fits, each as long as the record, and refits of those."""
    lags, logs = (1, 4, 8, 15), ("mean_range", "smoothness", "axis_ratio")
    header("", *(f"chi at {lag}" for lag in lags), *logs, "delta", "chi_fitted")
    for name, bbox in BOXES.items():
        raster, changes = asia(folder, bbox), []
        result = pm25map.map_dependence(raster, stride=4).compute()
        for seed, (lon, lat) in enumerate(some_windows(result, places, rng)):
            simulated = pm25map.simulate_raster(result, at=(lon, lat), steps=3000, seed=seed)
            observed = raster.sel(lon=simulated["lon"], lat=simulated["lat"], method="nearest")
            records = [simulated.isel(time=slice(t, t + 300)) for t in range(0, 3000, 300)]
            chi = np.mean([counted_chi(record, lags) for record in records], axis=0)
            refits = pd.DataFrame(pm25map.fit_window(record)["estimates"] for record in records[:3])
            fit = result.sel(lon=lon, lat=lat).to_array().to_series()
            changes.append(
                [
                    *(chi - counted_chi(observed, lags)),
                    *(np.log(refits[key] / fit[key]).mean() for key in logs),
                    *(refits[key].mean() - fit[key] for key in ("delta", "chi_fitted")),
                ]
            )
        row(name, *(f"{c.mean():+.3f} ({c.std():.3f})" for c in np.transpose(changes)))


def anomaly_ranks(data):
    record = Record.of(data)
    return record.ranks(replace(record.timeline.anomalies, max_missing=record.max_missing)).u


def counted_chi(raster, lags):
    above = anomaly_ranks(raster) > 0.9
    both = [(above[k:] & above[:-k]).mean() + (above[:, k:] & above[:, :-k]).mean() for k in lags]
    return np.array(both) / 2 / above.mean()


def held_out(folder, rng, places=30):
    """One day in five is fitted, and predicts what the other days count, within 600 km."""
    records = {
        "China's days": pm25map.open_raster(folder / "daily-china" / "grid-0.75.nc").compute()
    }
    for name in ("india", "germany", "us"):
        files = (folder / "monitors" / name / file for file in ("daily.csv", "stations.csv"))
        monitors = pm25map.open_monitors(*files)
        records[f"Monitors: {name}"] = monitors.isel(site=monitors.count("time") >= 900)
    header("", "level", "footprint", "counting", "bias", "mean count")
    for name, data in records.items():
        fitted = np.arange(len(data)) // 7 % 5 == 0  # whole weeks, so that episodes stay together
        others, record = anomaly_ranks(data[~fitted]), Record.of(data[fitted])
        usable = np.isfinite(others).any(axis=-1) & np.isfinite(anomaly_ranks(record.data)).any(-1)
        errors = {0.97: [], 0.99: []}
        for cell in map(tuple, rng.permutation(np.argwhere(usable))[:places]):
            km = np.linalg.norm(record.positions - record.positions[cell], axis=-1)
            place = record.data[(0, *cell)]
            at = (
                place["site"].item()
                if record.has_sites
                else (place["lon"].item(), place["lat"].item())
            )
            for tau, by_place in errors.items():
                chances = pm25map.footprint(record.data, at, tau=tau)[["chance", "chance_counted"]]
                counted = counted_chance(others[cell], others, tau)
                triples = np.array([*(chances.to_array().values - counted), counted])
                by_place.append(
                    triples[:, (km > 0) & (km < 600) & np.isfinite(triples).all(axis=0)]
                )
        for tau, by_place in errors.items():
            model, counting, counted = np.hstack(by_place)
            sizes = (f"{np.sqrt(np.square(error).mean()):.3f}" for error in (model, counting))
            row(name, tau, *sizes, f"{model.mean():+.3f}", f"{counted.mean():.2f}")


TABLES = {table.__name__: table for table in (cities, agreement, fields, held_out)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    given = parser.parse_args()
    warnings.simplefilter("ignore", pm25map.Pm25mapWarning)
    for table in given.only:
        TABLES[table](given.data, np.random.default_rng([2027, list(TABLES).index(table)]))
