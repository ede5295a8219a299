"""Does pooling do harm where it should not help? python workflows/pooling.py

Each case maps simulated rasters of 300 steps, and sets the pooled layers beside the windows' own.
The second table has the reach of such rasters, and of four years of days. The last line says what a
mass of zeros does to it.
"""

import argparse

import numpy as np
import records
import xarray as xr
from accuracy import header, row
from scipy import fft, optimize, signal, special

import pm25map
from pm25map.engine.allocator import reuse_freed_memory
from pm25map.processes.gaussian import matern
from pm25map.processes.geometry import with_mean_range
from pm25map.processes.huser_wadsworth import HuserWadsworth
from pm25map.record.options import RAW_VALUES
from pm25map.training.assessment import CELL_KM, side_by_side

STEPS, WINDOW, TAU, SIDE = 300, 16, 0.9, 8  # a raster has SIDE x SIDE separate windows
ZEROS = 0.85  # of the values, which leaves all extremes as they are
RINGS, PROCESS = (100, 300, 600), pm25map.get_process("hw", "wide")
POOLED = {"chi_fitted": "chi_pooled", "mean_range": "mean_range_pooled", "delta": "delta_pooled"}


def chi(parameters, tau=TAU):
    lags = np.eye(2).reshape(2, 2, *[1] * np.ndim(parameters["range"])) * (WINDOW // 2)
    return HuserWadsworth.chi(parameters, *lags, tau).mean(axis=0)


def truth_of(parameters):
    mean_range = with_mean_range(parameters)["mean_range"] * CELL_KM
    truth = {"chi_fitted": chi(parameters), "mean_range": mean_range, "delta": parameters["delta"]}
    return truth | {"chi_10y": chi(parameters, 1 - 1 / 120)}


def mosaic(draw, rng):
    drawn = [draw(rng) for _ in range(SIDE**2)]
    fields = [PROCESS.simulate(own, pm25map.Lattice(WINDOW, WINDOW), STEPS, rng) for own in drawn]
    values = np.block([fields[start : start + SIDE] for start in range(0, SIDE**2, SIDE)])
    planes = {name: np.reshape([own[name] for own in drawn], (SIDE, SIDE)) for name in drawn[0]}
    return values, truth_of(planes)


def with_the_same_body(delta):
    """Parameters whose madograms at 1 and 8 cells are those of one Gaussian process."""
    common, first, other = np.random.default_rng(0).normal(size=(3, 50_000))

    def madograms(logs, delta):
        rho = matern(np.array([[1], [8]]) / np.exp(logs[0]), np.exp(logs[1]))
        fields = np.vstack([first, rho * first + np.sqrt(1 - rho**2) * other]).T
        z = special.ndtri(records.huser_wadsworth(fields, common, delta))
        return np.log(np.abs(z[:, 1:] - z[:, :1]).mean(axis=0))

    start = np.log([20, 0.8])
    wanted = madograms(start, 0.0)
    found = optimize.fsolve(lambda logs: madograms(logs, delta) - wanted, start)
    return {"range": np.exp(found[0]), "smoothness": np.exp(found[1]), "delta": delta}


def field(ranges, deltas, rng):
    """One noise, filtered for several ranges. Each cell blends the two nearest to its own."""
    size, torus = len(ranges), 3 * len(ranges)
    steps = np.minimum(np.arange(torus), torus - np.arange(torus))
    knots = np.exp(np.arange(np.log(ranges.min()), np.log(ranges.max()) + 0.3, 0.3))
    spectra = [
        fft.rfft2(matern(np.hypot(steps[:, None], steps) / knot, 0.8)).real for knot in knots
    ]
    weights = (1 - np.abs(np.log(ranges / knots[:, None, None])) / 0.3).clip(0)
    blend = np.zeros((STEPS, size, size))
    roots = np.sqrt(np.clip(spectra, 0, None)).astype("f4")
    for step in blend:
        noise = fft.rfft2(rng.standard_normal((torus, torus), "f4"))
        step += (weights * fft.irfft2(noise * roots)[:, :size, :size]).sum(axis=0)
    log_r = rng.exponential(size=(STEPS, 1, 1))  # all windows share it, and so their errors
    return deltas * log_r - (1 - deltas) * special.log_ndtr(-blend)


def smooth(rng):
    size = SIDE * WINDOW
    ranges, deltas = (special.ndtr(records.blurred((size, size), 40, rng)) for _ in range(2))
    ranges, deltas = 5 * 6**ranges, 0.6 * deltas
    means = (own.reshape(SIDE, WINDOW, SIDE, WINDOW).mean(axis=(1, 3)) for own in (ranges, deltas))
    truth = truth_of(dict(zip(("range", "delta"), means, strict=True)) | {"smoothness": 0.8})
    return field(ranges, deltas, rng), truth


def drawn_with_reach(rng):
    """Parameters for a whole raster, and their truth."""
    drawn = {"range": 5 * 6 ** rng.random(), "smoothness": 0.8, "delta": rng.uniform(0, 0.45)}
    truth = truth_of(drawn)
    truth |= {f"chi_{km}km": HuserWadsworth.chi(drawn, km / CELL_KM, 0, TAU) for km in RINGS}
    km = np.geomspace(10, 1500, 300)
    chances = HuserWadsworth.chi(drawn, km / CELL_KM, 0, TAU)
    return drawn, truth | {"half_distance": np.interp(TAU / 2 - 1, -chances, km)}


def uniform(rng):
    drawn, truth = drawn_with_reach(rng)
    return field(np.full((SIDE * WINDOW,) * 2, drawn["range"]), drawn["delta"], rng), truth


def daily_map(rng, estimator, size=64, days=1461, memory=0.6):
    """The default map of days with a season and a lag-one correlation, and its truth."""
    drawn, truth = drawn_with_reach(rng)
    apart = np.minimum(np.arange(3 * size), np.arange(3 * size, 0, -1))
    spectrum = fft.rfft2(matern(np.hypot(apart[:, None], apart) / drawn["range"], 0.8)).real
    root = np.sqrt(spectrum.clip(0)).astype("f4")
    noise = (rng.standard_normal((3 * size,) * 2, "f4") for _ in range(days))
    fields = [fft.irfft2(fft.rfft2(day) * root)[:size, :size].copy() for day in noise]
    scores, common = (
        signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], series, axis=0)
        for series in (fields, rng.normal(size=(days, 1, 1)))
    )
    delta, season = drawn["delta"], np.cos(np.arange(days) * 2 * np.pi / 365.25)[:, None, None]
    values = -delta * special.log_ndtr(-common) - (1 - delta) * special.log_ndtr(-scores)
    raster = side_by_side([values + season], latitude=0)
    raster["time"] = xr.date_range("2013-01-01", periods=days)
    return pm25map.map_dependence(raster, stride=WINDOW, estimator=estimator).compute(), truth


def with_zeros(rng, estimator):
    """The median half distance of a record whose lowest values are zeros, over that without."""
    values = uniform(rng)[0]
    options = {"stride": WINDOW, "estimator": estimator, **RAW_VALUES}
    clean, floored = (
        pm25map.map_dependence(side_by_side([record], latitude=0), **options).compute()
        for record in (values, (values - np.quantile(values, ZEROS)).clip(0))
    )
    return (floored["half_distance"] / clean["half_distance"]).median().item()


def cases():
    light, heavy = with_the_same_body(0.0), with_the_same_body(0.55)

    def tails(share):
        return lambda rng: mosaic(lambda rng: heavy if rng.random() < share else light, rng)

    return {
        "Unrelated windows, the whole prior": lambda rng: mosaic(PROCESS.draw, rng),
        "Unrelated windows, like real ones": lambda rng: mosaic(records.RealLike().draw, rng),
        "Range and delta vary smoothly": smooth,
        "The same body, half with a heavy tail": tails(0.5),
        "The same body, a tenth with a heavy tail": tails(0.1),
        "The same everywhere": uniform,
    }


def risk(maps, name, true):
    """The mean absolute error, and the coverage, where the layer has a value."""
    scale = np.log if name in ("mean_range", "mean_range_pooled", "half_distance") else np.asarray
    value, lower, upper = (
        np.array([one[name + end].values for one in maps]) for end in ("", "_lower", "_upper")
    )
    known = np.isfinite(value)
    missed = (true < lower) | (upper < true)
    return np.abs(scale(value) - scale(true))[known].mean(), 1 - missed[known].mean()


def main(rasters, seed, estimator):
    pairs = (f"{name}: own, pooled" for name in ("chi", "mean_range", "delta"))
    header("", "windows", *pairs, "chi_10y")
    for number, (label, simulate) in enumerate(cases().items()):
        rng, maps, truths = np.random.default_rng([seed, number]), [], []
        for _ in range(rasters):
            values, truth = simulate(rng)
            raster = side_by_side([values], latitude=0)
            options = {"stride": WINDOW, "estimator": estimator, **RAW_VALUES}
            maps.append(pm25map.map_dependence(raster, **options).compute())
            truths.append({k: np.broadcast_to(v, (SIDE, SIDE)) for k, v in truth.items()})
        true = {name: np.array([own[name] for own in truths]) for name in truths[0]}
        cells = []
        for name, pooled in POOLED.items():
            pair = (risk(maps, layer, true[name]) for layer in (name, pooled))
            cells.append(", ".join(f"{error:.3f} ({held:.0%})" for error, held in pair))
        cells.append("{:.3f} ({:.0%})".format(*risk(maps, "chi_10y", true["chi_10y"])))
        row(label, rasters * SIDE**2, *cells)
    reach = {name: name for name in (*(f"chi_{km}km" for km in RINGS), "half_distance")}
    reach["chi_fitted"] = "chi_pooled"
    header("", *reach.values())
    row(label, *("{:.3f} ({:.0%})".format(*risk(maps, reach[n], true[n])) for n in reach))
    # A record's windows share their errors, so its coverage needs many records.
    maps, truths = zip(*(daily_map(rng, estimator) for _ in range(8 * rasters)), strict=True)
    true = {name: np.reshape([truth[name] for truth in truths], (-1, 1, 1)) for name in reach}
    row("Days", *("{:.3f} ({:.1%})".format(*risk(maps, reach[n], true[n])) for n in reach))
    ratio = np.mean([with_zeros(rng, estimator) for _ in range(rasters)])
    print(f"\nWith {ZEROS:.0%} zeros, the raw values' half distance is {ratio:.3f} times as long.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rasters", type=int, default=16, help="of each case")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--estimator", help="in place of the shipped one")
    reuse_freed_memory()
    main(**vars(parser.parse_args()))
