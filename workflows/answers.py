"""The simulated figures of docs/evidence.md: python workflows/answers.py

Those for real data come from `pm25map validate`, and the times from benchmark/speed.py.
"""

import argparse
import time
import warnings
from itertools import product

import families
import numpy as np
import records
from accuracy import header, row
from scipy import optimize, special, stats

import pm25map
from pm25map.models.margins.fitting import fit_pareto
from pm25map.processes.huser_wadsworth import HuserWadsworth
from pm25map.training.assessment import Scenario, side_by_side

STEPS, MONTHS = 300, np.arange(300)
BOTH = {"deseasonalize": True, "detrend": True}
CHANCES = ["chance", "chance_lower", "chance_upper", "chance_counted"]
LAWS = {"Lognormal": stats.norm, "Log-Student, 6": stats.t(6), "Log-Gumbel": stats.gumbel_r}


def persistent(scores, memory):
    for step in range(1, len(scores)):
        scores[step] = memory * scores[step - 1] + (1 - memory**2) ** 0.5 * scores[step]
    return scores


def climate(rng):
    """The median and the spread of the logarithm, by month."""
    season = rng.uniform(0, 0.6) * np.cos(np.pi * MONTHS / 6)
    trend = rng.uniform(-0.1, 0.5) * np.tanh(3 * (MONTHS / STEPS - 0.5)) / 2
    swing = 1 + 0.2 * np.cos(np.pi * MONTHS / 6 + rng.uniform(0, 2 * np.pi))
    return np.log(40) + season + trend, rng.uniform(0.1, 0.35) * swing


def weather(size, rng, memory=0.0, **fixed):
    """Gaussian scores of a Huser-Wadsworth field at parameters like Asia's, and the parameters."""
    parameters = records.RealLike().draw(rng) | fixed
    north, east = np.indices((size, size)).reshape(2, -1)
    fields = records.matern_fields(parameters, east, north, STEPS, rng)
    common = persistent(rng.normal(size=STEPS), memory)
    u = records.huser_wadsworth(persistent(fields, memory), common, parameters["delta"])
    return special.ndtri(u.clip(1e-12, 1 - 1e-12)).reshape(STEPS, size, size), parameters


def holds(result, name, truth):
    return (result[f"{name}_lower"] <= truth) & (truth <= result[f"{name}_upper"])


def levels(rng, sets=400):
    """Patches of 7 x 7 cells; the central one is scored, for the record's last year."""
    header("", "lag-one correlation", "bias", "20-year level covered", "steps a year covered")
    for name, memory in (("Lognormal", 0), *((law, 0.5) for law in LAWS), ("Lognormal", 0.8)):
        law, patches, truths = LAWS[name], [], []
        for _ in range(sets):
            (centre, spread), (scores, _) = climate(rng), weather(7, rng, memory)

            def surplus(x, period, centre=centre[-12:], spread=spread[-12:], law=law):
                return law.sf((x - centre) / spread).sum() - 1 / period

            rare, common = (optimize.brentq(surplus, 0, 20, (period,)) for period in (20, 2))
            logs = centre[:, None, None] + spread[:, None, None] * law.ppf(special.ndtr(scores))
            patches.append(np.exp(logs - common))  # so that 1 is passed every other year
            truths.append(np.exp(rare - common))
        found = pm25map.levels(side_by_side(patches, 24), return_period=20, threshold=1)
        found = found.isel(lat=3, lon=slice(3, None, 7))
        covered = holds(found, "level_20y", np.array(truths)), holds(found, "steps_above", 0.5)
        bias = np.median(found["level_20y"] / truths) - 1
        row(name, memory, f"{bias:+.1%}", *(f"{share.mean():.1%}" for share in covered))


def tails(rng):
    """The batched fit beside scipy's, on samples of 30, as 300 steps give."""
    excesses = stats.genpareto.rvs(0, size=(2000, 30), random_state=rng)
    began = time.process_time()
    _, shapes = fit_pareto(excesses)
    middle = time.process_time()
    theirs = np.array([stats.genpareto.fit(sample, floc=0)[0] for sample in excesses[:200]])
    each = (time.process_time() - middle) / 200
    raster = side_by_side([np.exp(rng.normal(size=(STEPS, 128, 128)))], 24)
    start = time.process_time()
    pm25map.fit_margins(raster)
    whole = (time.process_time() - start) / 128**2
    regular = theirs > -1  # below that the likelihood has no maximum
    header("scipy, ms", "times as fast", "whole margin", "largest difference in shape", "of")
    difference = np.abs(shapes[:200] - theirs)[regular].max()
    ratios = each / ((middle - began) / 2000), each / whole
    row(f"{1000 * each:.0f}", *(f"{r:,.0f}" for r in ratios), f"{difference:.1e}", regular.sum())


def footprints(rng, sets=20, size=24):
    """Cells 9 or more from the place, against the process's own chi."""
    header(
        "delta",
        *(
            f"{what} at {tau}"
            for tau in (0.9, 0.97)
            for what in ("bias", "error over counting's", "covered")
        ),
    )
    north, east = np.indices((size, size)) - 2
    far = np.hypot(north, east) >= 9
    for delta in (0, 0.15, 0.3, 0.45, 0.6):
        errors = {0.9: [], 0.97: []}
        for _ in range(sets):
            (centre, spread), (scores, parameters) = climate(rng), weather(size, rng, delta=delta)
            raster = side_by_side([np.exp(centre + spread * scores.T).T], 0)
            for tau, found in errors.items():
                result = pm25map.footprint(
                    raster, (raster.lon[2].item(), raster.lat[2].item()), tau=tau
                )
                truth = HuserWadsworth.chi(parameters, east, north, tau)
                found.append((result.to_array().values - truth)[:, far])
        cells = []
        for model, lower, upper, counted in (np.hstack(found) for found in errors.values()):
            ratio = np.sqrt(np.square(model).mean() / np.square(counted).mean())
            cells += [f"{model.mean():+.3f}", f"{ratio:.2f}", f"{(lower * upper <= 0).mean():.0%}"]
        row(delta, *cells)


def rare_footprints(rng, sets=30, size=24):
    """Cells 4 or more from the place, in each family. As monitors, every fourth cell each way."""
    header("", "", "years", "bias", "error", "counting's", "covered", "width")
    north, east = np.indices((size, size)) - 8
    kinds = {f"Huser-Wadsworth, delta {delta}": ("hw", delta) for delta in (0.15, 0.45, 0.6)}
    kinds |= {family: (family, None) for family in families.FAMILIES[1:]}
    for label, (family, delta) in kinds.items():
        errors, process = {}, pm25map.get_process(family)
        for _ in range(sets):
            drawn = families.draw_parameters(family, rng) | {"delta": delta}
            parameters = {name: drawn[name] for name in process.prior}
            u = process.simulate(parameters, pm25map.Lattice(size, size), STEPS, rng)
            (centre, spread), scores = climate(rng), special.ndtri(u.clip(1e-12, 1 - 1e-12))
            raster = side_by_side([np.exp(centre + spread * scores.T).T], 0)
            sites = raster[:, ::4, ::4].stack(site=("lat", "lon")).reset_index("site")
            sites = sites.assign_coords(site=range(sites.sizes["site"]))
            at = raster.lon[8].item(), raster.lat[8].item()
            for years, (name, data, every) in product(
                (10, 100), (("raster", raster, 1), ("monitors", sites, 4))
            ):
                result = pm25map.footprint(data, at, return_period=years)[CHANCES]
                lags = east[::every, ::every].ravel(), north[::every, ::every].ravel()
                truth = process.chi(parameters, *lags, 1 - 1 / (12 * years))
                error = result.to_array().values.reshape(4, -1) - truth
                errors.setdefault((name, years), []).append(error[:, np.hypot(*lags) >= 4])
        for (name, years), by_record in sorted(errors.items()):
            model, lower, upper, counted = np.hstack(by_record)
            sizes = (f"{np.sqrt(np.square(error).mean()):.3f}" for error in (model, counted))
            interval = f"{(lower * upper <= 0).mean():.0%}", f"{(upper - lower).mean():.2f}"
            row(label, name, years, f"{model.mean():+.3f}", *sizes, *interval)


def exposure(rng, sets=1000, size=10):
    """The whole chain, against 6,000 more fields of the process, in each month of the last year."""
    covered, ratios = [], []
    north, east = np.indices((size, size)).reshape(2, -1)
    for _ in range(sets):
        (centre, spread), (scores, parameters) = climate(rng), weather(size, rng, 0.5)
        fields = records.matern_fields(parameters, east, north, 6000, rng)
        u = records.huser_wadsworth(fields, rng.normal(size=6000), parameters["delta"])

        def below(x, centre=centre[-12:], spread=spread[-12:]):
            return special.ndtr((x - centre) / spread)

        limit = optimize.brentq(lambda x: below(x).sum() - 11.5, 0, 20)
        reached = np.sort(u, axis=1)[:, [-round(share * size**2) for share in (0.1, 0.5, 0.9)]]
        rates = (reached[..., None] > below(limit)).mean(axis=0).sum(axis=1)
        raster = side_by_side([np.exp(centre + spread * scores.T).T], 0)
        found = pm25map.exposure(raster, np.exp(limit)).sel(at_least=[0.1, 0.5, 0.9]).squeeze()
        covered.append(holds(found, "steps_per_year", np.array(rates)))
        ratios.append(found["steps_per_year"] / rates)
    header("Share reached", "10%", "50%", "90%")
    row("Steps a year, over the truth", *(f"{r:.2f}" for r in np.median(ratios, axis=0)))
    row("Covered", *(f"{share:.0%}" for share in np.mean(covered, axis=0)))


def change(rng, sets=400):
    """Records like real ones, whose range is the same after 12 years, or a third."""
    process, scenario = records.RealLike(), Scenario(rounding=0.1, alter=records.own_climates)
    lattice, rasters = pm25map.Lattice(16, 16, scenario.aspect), {1: [], 3: []}
    for _ in range(sets):
        parameters, seed = process.draw(rng), rng.integers(2**32)  # one seed keeps the ground
        made = {
            fall: process.simulate(
                parameters | {"range": parameters["range"] / fall},
                lattice,
                STEPS,
                np.random.default_rng(seed),
            )
            for fall in rasters
        }
        for fall, found in rasters.items():
            found.append(scenario.observe(np.concatenate([made[1][:144], made[fall][144:]]), rng))
    header("", "false alarms, 12 and 13 years", "5 and 20 years", "power")
    even, uneven = (2000, 2011, 2012, 2024), (2000, 2004, 2005, 2024)
    for label, options in (("Anomalies", BOTH), ("Raw values", dict.fromkeys(BOTH, False))):
        results = (
            pm25map.compare(side_by_side(rasters[fall], 24), periods, stride=16, tile=8, **options)
            for fall, periods in ((1, even), (1, uneven), (3, even))
        )
        row(label, *(f"{(result['p_value'] <= 0.05).mean():.1%}" for result in results))


TABLES = {
    table.__name__: table
    for table in (levels, tails, footprints, exposure, change, rare_footprints)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    warnings.simplefilter("ignore", pm25map.Pm25mapWarning)
    for name in parser.parse_args().only:
        TABLES[name](np.random.default_rng([2027, list(TABLES).index(name)]))
