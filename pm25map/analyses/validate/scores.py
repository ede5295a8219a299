"""Score each half's map against the other half."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import stats

from pm25map.analyses.common.held_out import Figures, beyond, rms
from pm25map.analyses.validate.halves import LOCAL_LAGS, POOLED_BEYOND, HalvesJob
from pm25map.analyses.validate.summary import ALIKE_SIZES
from pm25map.errors import InputError
from pm25map.layers import DOUBTFUL, NO_ESTIMATE, chi_at_distance, layer
from pm25map.models.pooling.fay_herriot import Z, mean_or, nearby
from pm25map.models.pooling.quantities import POOLED
from pm25map.models.windows.eras import over_the_usual
from pm25map.models.windows.metadata import Metadata
from pm25map.options import named

_FEWEST_IN_GROUP = 10  # windows, to compare the flagged ones with the others
# The smoothed correlation map: see "Held-out years" in docs/accuracy.md.
_UNSMOOTHED_SHARE = 0.75
_EXCESS_SHARE = 0.65
_BANDWIDTH = 1.1  # windows


class Halves:
    """The job's layers, at the windows that have an estimate in both halves and in all `sizes`."""

    def __init__(self, layers: Mapping[str, np.ndarray], stride: int, *sizes: int) -> None:
        flags = np.array([layers[f"{size} {half} flag"] for size in sizes for half in (0, 1)])
        flags = np.nan_to_num(flags, nan=NO_ESTIMATE).astype(int)
        self.layers = layers
        self.stride = stride
        self.size = sizes[0]
        self.where = (flags & NO_ESTIMATE.value == 0).all(axis=0)

    def __len__(self) -> int:
        return int(self.where.sum())

    def __contains__(self, name: str) -> bool:
        return f"{self.size} 0 {name}" in self.layers

    def of(self, name: str, size: int | None = None) -> np.ndarray:
        """One layer, shaped (2 halves, windows). By default it is that of the first size."""
        planes = (self.layers[f"{size or self.size} {half} {name}"] for half in (0, 1))
        return np.array([plane[self.where] for plane in planes], float)

    def doubtful(self, size: int | None = None) -> np.ndarray:
        return self.of("flag", size).astype(int) & DOUBTFUL.value != 0

    def mean_nearby(self, values: np.ndarray) -> np.ndarray:
        """A Gaussian-weighted mean around each window, of values shaped like a layer."""
        planes = np.full((2, *self.where.shape), np.nan)
        planes[:, self.where] = values
        bandwidth = _BANDWIDTH * self.size / self.stride
        return np.array([mean_or(nearby(plane, bandwidth), plane)[self.where] for plane in planes])


def map_scores(layers: Mapping[str, np.ndarray], job: HalvesJob) -> Figures:
    """The scorecard's entries for the map, from the layers of the job."""
    halves, model = Halves(layers, job.stride, job.main), job.models[job.main][0]
    if not len(halves):
        raise InputError(
            f"No window of {job.main} x {job.main} cells has an estimate in both halves: try a "
            f"smaller {named('window')}, {named('min_land', 0.5)}, or another area."
        )
    about = model.estimator.metadata
    chi = _chi_scores(halves, model.settings.tau)
    sizes = [s for s in _size_scores(layers, job) if s["local_chi_error"] is not None]
    least_error = min((scores["local_chi_error"] for scores in sizes), default=0)
    best = [s["window"] for s in sizes if s["local_chi_error"] <= ALIKE_SIZES * least_error]
    roughness = {year: layers[f"roughness {year}"][halves.where] for year in np.unique(job.years)}
    yearly = {year: float(np.nanmean(v)) for year, v in roughness.items() if np.isfinite(v).any()}
    return {
        "estimator_sha256": model.estimator.checksum,
        "options": vars(model.settings),
        "windows": len(halves),
        "separate_windows": round(len(halves) * min(job.stride / job.main, 1) ** 2),
        **{n: float(halves.of(n).mean()) for n in ("seasonality", "trend") if n in halves},
        "layers": _layer_scores(halves, about, job.distances),
        "chi": chi,
        "reach": [_ring_scores(halves, km) for km in job.distances if job.second_pass],
        "flags": _flag_scores(halves, about, has_chi=bool(chi)),
        "roughness_by_year": over_the_usual(yearly, job.years),
        "sizes": sizes,
        "best_window": max(best, default=job.main),  # the largest gives the steadiest estimates
    }


def _rank_correlation(pair: np.ndarray) -> float | None:
    pair = pair[:, np.isfinite(pair).all(axis=0)]
    varies = pair.shape[1] >= 3 and np.ptp(pair, axis=1).all()
    return float(stats.spearmanr(*pair).statistic) if varies else None


def _scaled(halves: Halves, name: str, suffix: str = "") -> np.ndarray:
    """A layer, or its logarithm if its intervals are more nearly symmetric on that scale."""
    is_scale = layer(name).units == "km" or name in ("smoothness", "stretch")
    positive = not (halves.of(name + "_lower") <= 0).any()
    return np.log(halves.of(name + suffix)) if is_scale and positive else halves.of(name + suffix)


def _z(halves: Halves, name: str, kind: str = "") -> np.ndarray:
    """The halves' difference, over the standard deviation that their intervals imply for it."""
    suffixes = "", f"{kind}_lower", f"{kind}_upper"
    centre, lower, upper = (_scaled(halves, name, suffix) for suffix in suffixes)
    return np.subtract(*centre) / np.maximum(np.hypot(*(upper - lower)) / (2 * Z), 1e-9)


def _layer_scores(halves: Halves, about: Metadata, distances: Sequence[int]) -> Figures:
    """For each layer: how well it repeats, its median, and how well its intervals agree."""
    pooled = ["half_distance", *map(chi_at_distance, distances), *POOLED.values()]
    derived = [name for name in about.derived if name != "misfit"]
    scores: dict[str, Figures] = {}
    for name in dict.fromkeys([*pooled, "chi_fitted", "chi_empirical", *about.targets, *derived]):
        if name not in halves or not np.isfinite((pair := halves.of(name)).sum(axis=0)).any():
            continue
        scores[name] = {"repeats": _rank_correlation(pair), "median": float(np.nanmedian(pair))}
        if name == "azimuth":  # the mean cosine of twice the difference, weighted by elongation
            a, b = np.log(halves.of("axis_ratio")) * np.exp(2j * np.radians(pair))
            agreement = (a * b.conj()).real.sum() / max(np.abs(a * b).sum(), 1e-12)
            scores[name] = {"repeats": float(agreement)}
        if f"{name}_lower" in halves and np.isfinite(z := _z(halves, name)).any():
            share_agreeing = float((abs(z[np.isfinite(z)]) < Z).mean())
            scores[name] |= {"rms_z": rms(z), "intervals_agree": share_agreeing}
        if f"{name}_boot_lower" in halves:
            scores[name]["bootstrap_rms_z"] = rms(_z(halves, name, "_boot"))
    for name in ("mean_range", "delta"):  # no count exists, so the target is the other's estimate
        if POOLED[name] in scores:
            unpooled = _scaled(halves, name)
            pooled_error = rms(_scaled(halves, POOLED[name]) - unpooled[::-1]) or 0
            unpooled_error = rms(unpooled - unpooled[::-1]) or 1
            scores[POOLED[name]]["error_over_own"] = pooled_error / unpooled_error
    return scores


def _recentred(chi: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Each half's chi, plus the constant that gives it the mean of that half's counts."""
    return chi + np.nanmean(counted - chi, axis=1, keepdims=True)


def _chi_errors(
    halves: Halves, counted: np.ndarray, gaussian: np.ndarray, **ours: np.ndarray
) -> Figures:
    """Each method's error against the other half's count, in the windows where all have a value."""
    known = np.isfinite([counted, gaussian, *ours.values()]).all(axis=(0, 1))
    if not known.any():
        return {}
    smoothed = _UNSMOOTHED_SHARE * gaussian + (1 - _UNSMOOTHED_SHARE) * halves.mean_nearby(gaussian)
    smoothed += _EXCESS_SHARE * halves.mean_nearby(counted - gaussian)
    counted = counted[:, known]
    predictions = {name: chi[:, known] for name, chi in ours.items()} | {
        "counting": counted,
        "correlation": _recentred(gaussian[:, known], counted),
        "smoothed": _recentred(smoothed[:, known], counted),
    }
    errors = {f"{name}_error": rms(chi - counted[::-1]) for name, chi in predictions.items()}
    biases = {f"{name}_bias": float((predictions[name] - counted).mean()) for name in ours}
    return {"windows": int(known.sum()), **errors, **biases}


def _chi_scores(halves: Halves, tau: float) -> list[Figures]:
    """The errors of chi half a window apart, at tau and at a rarer level."""
    if "chi_fitted" not in halves:
        return []
    usual, rare = {"model": halves.of("chi_fitted")}, {"model": halves.of("fitted beyond")}
    counted = halves.of("counted beyond")
    if "chi_pooled" in halves:
        usual["pooled"] = halves.of("chi_pooled")
    if POOLED_BEYOND in halves:
        # Counts of very few exceedances are biased low. The simple methods are recentred on them,
        # so ours is too.
        rare["pooled"] = _recentred(halves.of(POOLED_BEYOND), counted)
    levels = {
        tau: _chi_errors(halves, halves.of("chi_empirical"), halves.of("gaussian"), **usual),
        beyond(tau): _chi_errors(halves, counted, halves.of("gaussian beyond"), **rare),
    }
    return [{"level": level, **scores} for level, scores in levels.items() if scores]


def _ring_scores(halves: Halves, km: int) -> Figures:
    """The errors of chi at one distance. It has no windows if the grid cannot show it."""
    simple = halves.of(f"counted {km}"), halves.of(f"gaussian {km}")
    errors = _chi_errors(halves, *simple, pooled=halves.of(chi_at_distance(km)))
    return {"km": km, "windows": 0} | errors


def _flag_scores(halves: Halves, about: Metadata, has_chi: bool) -> Figures:
    """Whether the windows that either half flags agree less, and predict worse, than the rest."""
    flagged = halves.doubtful().any(axis=0)
    scores: Figures = {"share_doubtful": float(halves.doubtful().mean())}
    if has_chi and min(flagged.sum(), (~flagged).sum()) >= _FEWEST_IN_GROUP:
        z = np.array([_z(halves, name) for name in about.targets])
        errors = halves.of("chi_fitted") - halves.of("chi_empirical")[::-1]
        for label, group in (("flagged", flagged), ("unflagged", ~flagged)):
            scores[label] = {"rms_z": rms(z[:, group]), "chi_error": rms(errors[:, group])}
    return scores


def _size_scores(layers: Mapping[str, np.ndarray], job: HalvesJob) -> list[Figures]:
    """How well each window size predicts the other half's local chi, on the same places.

    The largest sizes are left out if they would leave under a quarter of the places.
    """
    sizes = sorted(job.models)
    fewest_places = len(Halves(layers, job.stride, job.main)) / 4
    while sizes[-1] != job.main and len(Halves(layers, job.stride, *sizes)) < fewest_places:
        sizes.pop()
    shared = Halves(layers, job.stride, *sizes)
    if len(sizes) < 2 or not len(shared):
        return []
    counted = np.array([shared.of(f"counted {name}", job.main)[::-1] for name in LOCAL_LAGS])
    return [
        {
            "window": size,
            "places": len(shared),
            "local_chi_error": rms([shared.of(name, size) for name in LOCAL_LAGS] - counted),
            "chi_repeats": _rank_correlation(shared.of("chi_fitted", size)),
            "share_doubtful": float(shared.doubtful(size).mean()),
        }
        for size in sizes
    ]
