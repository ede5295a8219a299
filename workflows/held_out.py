"""Pooled layers on held-out years, beside plain methods: python workflows/held_out.py FOLDER

Odd years predict even ones, and the reverse. Each half is mapped as a user would map it. Counts
and correlations are worked out here from the ranks, apart from the package's code for them.
"""

import argparse
import warnings

import numpy as np
from accuracy import header, row
from scipy import ndimage, special, stats

import pm25map
from pm25map.engine.allocator import reuse_freed_memory
from pm25map.layers import DOUBTFUL, FAMILY_LAYERS
from pm25map.record.calendar import Calendar
from pm25map.record.options import Preparation
from pm25map.record.record import Record

TAU, WINDOW, RINGS, DIRECTIONS = 0.9, 16, (100, 300, 600), 12
LONG = 500  # steps
YEARS = 3  # the return period, which half of a record can still count
ANOMALIES = {"deseasonalize": True, "detrend": True}


def plain_chi(first, second, tau=TAU):
    """Counted, and by the Gaussian copula from the correlation. Scores are (pairs, steps)."""
    known = np.isfinite(first + second).all(axis=1)
    first, second, level = first[known], second[known], special.ndtri(tau) + 1e-5
    if not known.any():
        return np.nan, np.nan
    a, b = first > level, second > level
    products = [
        np.einsum("pt,pt->p", *pair) for pair in ((first, second), (first,) * 2, (second,) * 2)
    ]
    rho = (products[0] / np.sqrt(products[1] * products[2])).clip(-0.999, 1)
    gaussian = 1 - 2 * special.owens_t(level, np.sqrt((1 - rho) / (1 + rho))) / (1 - tau)
    return 2 * (a & b).sum() / (a.sum() + b.sum()), gaussian.mean()


def half_a_window(z, south, west, tau=TAU):
    cells, lag, steps = z[south : south + WINDOW, west : west + WINDOW], WINDOW // 2, z.shape[-1]
    pairs = (cells[:, :-lag], cells[:, lag:]), (cells[:-lag], cells[lag:])
    return np.mean([plain_chi(*(v.reshape(-1, steps) for v in pair), tau) for pair in pairs], 0)


def plain_window(z, south, west, grid, rings=RINGS):
    """Both methods, half a window apart and on each ring around the window's cells."""
    steps = z.shape[-1]
    chi = [half_a_window(z, south, west)]
    # A sample of cells gives both halves the same error, which would flatter counting. Beside the
    # noise of a short record that does not matter.
    cells = np.s_[:WINDOW] if steps >= LONG else np.s_[1:WINDOW:3]
    rows, columns = np.mgrid[cells, cells].reshape(2, -1, 1)
    rows, columns = rows + south, columns + west
    turns = (np.arange(len(rows))[:, None] * 0.618 % 1 + np.arange(DIRECTIONS)) / DIRECTIONS
    lat, lon, bearing = np.radians(grid.y[rows]), np.radians(grid.x[columns]), 2 * np.pi * turns
    for angle in np.divide(rings, 6371.0088):
        sine = np.sin(lat) * np.cos(angle) + np.cos(lat) * np.sin(angle) * np.cos(bearing)
        across = np.sin(bearing) * np.sin(angle) * np.cos(lat)
        east = lon + np.arctan2(across, np.cos(angle) - np.sin(lat) * sine)
        i = np.rint((np.degrees(np.arcsin(sine)) - grid.y[0]) / grid.rows.step).astype(int)
        j = np.rint((np.degrees(east) - grid.x[0]) / grid.columns.step).astype(int)
        inside = (i >= 0) & (i < z.shape[0]) & (j >= 0) & (j < z.shape[1])
        centres = z[rows[:, 0], columns[:, 0]][np.nonzero(inside)[0]]
        chi.append(plain_chi(centres, z[i[inside], j[inside]]))
    return np.array(chi)


def half_of(raster, parity, stride, **options):
    """The layers of the half's map, with those of the plain methods."""
    record = Record(raster.isel(time=raster["time"].dt.year.values % 2 == parity))
    result = pm25map.map_dependence(
        record.data, WINDOW, stride=stride, return_period=YEARS, **options
    )
    layers = {name: plane.values for name, plane in result.compute().items()}
    z = special.ndtri(record.ranks(Preparation(**ANOMALIES)).u)
    rare_tau = 1 - 1 / (YEARS * Calendar.of_all(record.dates).steps_a_year)
    plain = np.full((*layers["flag"].shape, 2 + len(RINGS), 2), np.nan)
    for i, j in np.argwhere(np.isfinite(layers["delta"])):
        plain[i, j, :-1] = plain_window(z, i * stride, j * stride, record.grid)
        plain[i, j, -1] = half_a_window(z, i * stride, j * stride, rare_tau)
    for name, planes in zip(("pooled", *RINGS, "rare"), plain.transpose(2, 3, 0, 1), strict=True):
        layers[f"counted {name}"], layers[f"gaussian {name}"] = planes
    return layers | dict(
        zip(("lon", "lat"), np.meshgrid(result["lon"], result["lat"]), strict=True)
    )


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def nearby(planes, width):
    """Gaussian-weighted means of each half's known values."""
    sums = np.nan_to_num(planes), np.isfinite(planes).astype(float)
    return np.divide(
        *(ndimage.gaussian_filter(s, (0, width, width), mode="constant") for s in sums)
    )


def chi_table(both, parts, stride):
    header("", "", "windows", "counting", "correlation map", "smoothed map", "chi_fitted", "ours",
           "over counting's", "over the map's", "over the smoothed one's", "bias")  # fmt: skip
    rings = [(km, f"chi_{km}km") for km in RINGS]
    for key, name in [("pooled", "chi_pooled"), *rings, ("rare", f"chi_{YEARS}y")]:
        counted, gaussian, ours = (both[n] for n in (f"counted {key}", f"gaussian {key}", name))
        known, width = np.isfinite(counted + gaussian + ours).all(axis=0), 1.1 * WINDOW / stride
        if not known.any():  # a half may be too short to count the rare level
            continue
        smoothed = 0.75 * gaussian + 0.25 * nearby(gaussian, width)
        smoothed += 0.65 * nearby(counted - gaussian, width)
        *maps, shifted = (
            m + (counted - m)[:, known].mean(axis=1)[:, None, None]
            for m in (gaussian, smoothed, ours)
        )
        if key == "rare":  # so few exceedances count too low, so ours gets a constant here as well
            print(f"{name} is above the counts by {(ours - counted)[:, known].mean():.3f}")
            ours = shifted
        for part, where in parts.items():
            methods = counted, *maps, both["chi_fitted"], ours
            misses = [(one - counted[::-1])[:, known & where] for one in methods]
            errors = [f"{rms(miss):.4f}" for miss in misses]
            errors[3] *= key == "pooled"
            ratios = (f"{rms(misses[-1]) / rms(miss):.3f}" for miss in misses[:3])
            row(name, part, misses[0].shape[1], *errors, *ratios, f"{misses[-1].mean():+.3f}")


def parameter_table(both, parts):
    header("", "", "own error", "pooled", "ratio", "own repeats", "pooled")
    known = np.isfinite(both["delta"]).all(axis=0)
    for name, scale in (("mean_range", np.log), ("delta", np.asarray)):
        for part, where in parts.items():
            unpooled, pooled = (
                scale(both[name + end][:, known & where]) for end in ("", "_pooled")
            )
            errors = [rms(one - unpooled[::-1]) for one in (unpooled, pooled)]
            repeats = (f"{stats.spearmanr(*one).statistic:.2f}" for one in (unpooled, pooled))
            row(name, part, *(f"{v:.3f}" for v in (*errors, errors[1] / errors[0])), *repeats)


def flag_table(both):
    """Errors of a half's windows by their own flag, against the other half's estimate or count."""
    header("", "share", "chi_fitted", "chi_pooled", "log mean_range", "delta")
    known, counted = np.isfinite(both["delta"]).all(axis=0), both["counted pooled"][::-1]
    misses = [both["chi_fitted"] - counted, both["chi_pooled"] - counted]
    misses += [pair - pair[::-1] for pair in (np.log(both["mean_range"]), both["delta"])]
    doubtful = both["flag"] & DOUBTFUL.value != 0
    for label, some in (("doubtful", known & doubtful), ("not", known & ~doubtful)):
        row(label, f"{some.sum() / known.sum() / 2:.1%}", *(f"{rms(m[some]):.3f}" for m in misses))


def family_table(both):
    """Each family's share of the windows in which it is likeliest, and how that repeats."""
    header("", "mean probability", "likeliest", "again in the other years", "rank correlation")
    known = np.isfinite(both["delta"]).all(axis=0)
    likeliest = np.argmax([both[name][:, known] for name in FAMILY_LAYERS], axis=0)
    for number, name in enumerate((*FAMILY_LAYERS, "prob_dependent")):
        chances = both[name][:, known]
        picked = likeliest == number if name in FAMILY_LAYERS else chances > 0.5
        shares = chances.mean(), picked.mean(), picked[::-1][picked].mean()
        row(
            name,
            *(f"{share:.1%}" for share in shares),
            f"{stats.spearmanr(*chances).statistic:.2f}",
        )


def agreement_table(maps):
    """Whether `prob_dependent` and `delta_pooled` agree. Brown-Resnick is dependent whatever delta
    is, so only the probability given the Huser-Wadsworth family can contradict it."""
    header("", "windows", "prob_dependent over 0.5", "of those, delta_pooled under 0.5",
           "dependent, given Huser-Wadsworth", "of those, delta_pooled under 0.5")  # fmt: skip
    for label, layers in maps.items():
        given_hw = (layers["prob_dependent"] - layers["prob_max_stable"]) / layers["prob_hw"]
        low_delta, counts = layers["delta_pooled"] < 0.5, [np.isfinite(layers["delta"]).sum()]
        for dependent in (layers["prob_dependent"] > 0.5, given_hw > 0.5):
            counts += [dependent.sum(), (dependent & low_delta).sum()]
        row(label, *map(int, counts))


def report(halves, whole, split, squares, stride):
    both = {name: np.stack([half[name] for half in halves]) for name in halves[0]}
    lon, lat = both["lon"][0], both["lat"][0]
    parts = {"all": np.isfinite(lon)}
    if split is not None:
        parts |= {f"west of {split:g}": lon < split, f"east of {split:g}": lon >= split}
    if squares is not None:
        even = (lon // squares + lat // squares) % 2 == 0
        parts |= {"even squares": even, "odd squares": ~even}
    chi_table(both, parts, stride)
    parameter_table(both, parts)
    flag_table(both)
    family_table(both)
    agreement_table({"both halves": both, "the whole record": whole})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", help="on latitude and longitude, without gaps in time")
    parser.add_argument("--stride", type=int, default=WINDOW // 2)
    parser.add_argument("--min-land", type=float, default=1.0)
    parser.add_argument("--split", type=float, help="also report each side of this longitude")
    parser.add_argument(
        "--squares", type=float, help="and each colour of a chequerboard, in degrees"
    )
    parser.add_argument("--bbox", type=float, nargs=4, help="map only this box")
    given = parser.parse_args()
    reuse_freed_memory()
    warnings.simplefilter("ignore", RuntimeWarning)  # means of no windows
    raster = pm25map.open_raster(given.input, bbox=given.bbox).compute()
    halves = [half_of(raster, k, given.stride, min_land=given.min_land) for k in (0, 1)]
    whole = pm25map.map_dependence(raster, WINDOW, stride=given.stride, min_land=given.min_land)
    report(halves, whole.compute(), given.split, given.squares, given.stride)
