"""The choice among families, and chi beyond the record: python workflows/families.py 16

It prints the tables of docs/families.md. The records have 300 months, and are simulated apart from
the training code: by the exact Brown-Resnick simulator, and with a prior of their own. Half are
Huser-Wadsworth fields. All are rounded, and have seasons and trends that the map removes.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import records
from scipy import optimize, stats

from pm25map import get_process, map_dependence
from pm25map.engine.allocator import reuse_freed_memory
from pm25map.layers import FAMILY_LAYERS, Flag
from pm25map.processes.brown_resnick import gumbel_fields
from pm25map.training.assessment import Scenario, reliability, side_by_side

RESULTS = Path("results/families")
STEPS, PERIODS, LATITUDE = 300, (10, 100), 24
SETS = {4: 2000, 8: 2000, 16: 4000, 24: 400, 32: 240}
FAMILIES = ("hw", "brown-resnick", "inverted-brown-resnick")
SCENARIO = Scenario(steps=STEPS, latitude=LATITUDE, rounding=0.1, alter=records.own_climates)


def draw_parameters(family, rng):
    """Those of Asia's anomalies. A max-stable field's chi at 0.9 is 0.3 to 0.8, 8 cells apart."""
    parameters = records.RealLike().draw(rng)
    if family == "hw":
        return parameters | {
            "delta": rng.uniform(*((0.5, 0.8) if rng.random() < 1 / 3 else (0, 0.5)))
        }
    shape, chi = {"smoothness": rng.uniform(0.8, 1.8)}, rng.uniform(0.3, 0.8)
    process = get_process(family)
    scale = optimize.brentq(lambda r: process.chi(shape | {"range": r}, 8, 0, 0.9) - chi, 0.1, 1e5)
    return parameters | shape | {"range": scale / parameters["stretch"] ** 0.5, "delta": np.nan}


def simulate(family, size, rng):
    """A record on uniform margins, and its truth. Half have uneven ground and two kinds of step."""
    parameters, uneven = draw_parameters(family, rng), rng.random() < 0.5
    north, east = np.indices((size, size)) + uneven * records.RealLike().moves((size, size), rng)
    north, east = north.ravel(), east.ravel() * SCENARIO.aspect
    sites, half = np.arange(size * size).reshape(size, size), size // 2
    first = np.append(sites[:, :-half], sites[:-half])
    second = np.append(sites[:, half:], sites[half:])
    separations = east[first] - east[second], north[first] - north[second]
    longer = rng.uniform(1, 1.8) ** np.array([1, -1] if uneven else [0])
    fields, chi = [], []
    for factor in longer:
        kind = parameters | {"range": parameters["range"] * factor}
        levels = (1 - 1 / (12 * years) for years in PERIODS)
        chi.append([get_process(family).chi(kind, *separations, tau).mean() for tau in levels])
        if family == "hw":
            fields.append(records.matern_fields(kind, east, north, STEPS // len(longer), rng))
        else:
            g = records.distances(kind, east, north) ** kind["smoothness"]
            fields.append(gumbel_fields(g, STEPS // len(longer), rng).astype(float))
    fields = rng.permutation(np.vstack(fields))
    if family == "hw":
        u = records.huser_wadsworth(fields, rng.normal(size=STEPS), parameters["delta"])
    else:
        u = np.exp(-np.exp(-fields)) if family == "brown-resnick" else -np.expm1(-np.exp(-fields))
    truth = {"family": family, "delta": parameters["delta"], "uneven": uneven}
    truth |= {f"chi_{y}y": value for y, value in zip(PERIODS, np.mean(chi, axis=0), strict=True)}
    # Counting is given the weather itself. No record of 25 years can count the 100-year level, so
    # its highest month stands for that.
    ranks = stats.rankdata(u, axis=0)
    for years in PERIODS:
        above = ranks > STEPS - max(STEPS // (12 * years), 1)
        truth[f"counted_{years}y"] = (above[:, first] & above[:, second]).mean() / above.mean()
    return u.reshape(STEPS, size, size), truth


def simulated(size, seed):
    """The records side by side, and their truths. They are kept for the next run."""
    path = RESULTS / f"{size}-{seed}-{SETS[size]}.npz"
    if not path.exists():
        rng, values, truths = np.random.default_rng([size, seed]), [], []
        for number in range(SETS[size]):
            u, truth = simulate(FAMILIES[max(number % 4 - 1, 0)], size, rng)
            values.append(SCENARIO.observe(u, rng))
            truths.append(truth)
        RESULTS.mkdir(parents=True, exist_ok=True)
        pd.DataFrame(truths).to_csv(path.with_suffix(".csv"), index=False)
        np.savez(path, values=values)
    return np.load(path)["values"], pd.read_csv(path.with_suffix(".csv"))


def estimated(values, size, estimator, at_once):
    """A map of up to eight separate windows is not pooled, and gives each the result of `fit`."""
    tables = []
    for some in np.array_split(values, -(-len(values) // at_once)):
        options = {"stride": size, "tile": 8, "return_period": PERIODS, "estimator": estimator}
        result = map_dependence(side_by_side(list(some), LATITUDE), size, **options)
        names = [
            name for name in result if name.startswith(("prob", "chi_10y", "chi_100y", "flag"))
        ]
        tables.append(result[names].compute().to_dataframe()[names])
    return pd.concat(tables, ignore_index=True)


def report(size, estimates, truth):
    dependent = (truth["family"] == "brown-resnick") | (truth["delta"] >= 0.5)
    picked = np.array(FAMILIES)[estimates[list(FAMILY_LAYERS)].to_numpy().argmax(axis=1)]
    groups = {family: truth["family"] == family for family in FAMILIES}
    groups |= {"delta under 0.35": truth["delta"] < 0.35, "delta over 0.6": truth["delta"] > 0.6}
    groups |= {"even ground": ~truth["uneven"], "uneven ground": truth["uneven"]}
    columns = {
        "picked rightly": picked == truth["family"],
        "flagged": estimates["flag"] & int(Flag.OTHER_FAMILY) != 0,
        "prob_dependent": estimates["prob_dependent"],
        "Brier score": (estimates["prob_dependent"] - dependent) ** 2,
    }
    for years in PERIODS:
        name = f"chi_{years}y"
        ends = estimates[f"{name}_lower"], estimates[f"{name}_upper"]
        columns[f"{name}: error"] = (estimates[name] - truth[name]).abs()
        columns[f"{name}: coverage"] = truth[name].between(*ends)
        columns[f"{name}: counting"] = (truth[f"counted_{years}y"] - truth[name]).abs()
    scores = pd.DataFrame(columns).astype(float)
    table = {label: scores[members].mean() for label, members in groups.items()}
    print(f"\nG = {size}, {len(truth):,} sets")
    print(pd.DataFrame(table | {"all": scores.mean()}).round(3).to_string())
    tenths = pd.DataFrame(reliability(estimates["prob_dependent"], dependent))
    print("prob_dependent by tenths", tenths.round(2).T.to_string(header=False), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("windows", nargs="+", type=int, choices=SETS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--estimator", help="a file, in place of the shipped one")
    parser.add_argument("--at-once", type=int, default=8, help="the records in one map")
    given = parser.parse_args()
    reuse_freed_memory()
    for window in given.windows:
        values, truths = simulated(window, given.seed)
        report(window, estimated(values, window, given.estimator, given.at_once), truths)
