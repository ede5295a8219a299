"""From the layers of both halves to the figures of a scorecard."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from pm25map.analyses.common.held_out import rms
from pm25map.analyses.validate.correlation_map import smoothed, with_constant
from pm25map.analyses.validate.halves import LOCAL_LAGS, RARE, HalvesJob, beyond
from pm25map.layers import DOUBTFUL, NO_ESTIMATE, chi_at_distance, layer
from pm25map.models.pooling.fay_herriot import Z
from pm25map.models.pooling.quantities import POOLED
from pm25map.models.windows.eras import over_the_usual
from pm25map.models.windows.metadata import Metadata

Figures = dict[str, Any]

_WIDTH = 2 * Z
_FEWEST = 10  # windows, for a comparison between groups of them


class Halves:
    """A job's layers, at the windows that both halves estimate with all of some sizes."""

    def __init__(self, layers: Mapping[str, np.ndarray], stride: int, *sizes: int) -> None:
        flags = np.array([layers[f"{size} {half} flag"] for size in sizes for half in (0, 1)])
        whole = np.nan_to_num(flags, nan=NO_ESTIMATE).astype(int)
        self.layers, self.stride, self.size = layers, stride, sizes[0]
        self.where = (whole & NO_ESTIMATE.value == 0).all(axis=0)
        self.doubtful = (whole[:2] & DOUBTFUL.value != 0)[:, self.where]

    def __len__(self) -> int:
        return int(self.where.sum())

    def __contains__(self, name: str) -> bool:
        return f"{self.size} 0 {name}" in self.layers

    def of(self, name: str, size: int | None = None) -> np.ndarray:
        """A layer of the maps, shaped (2 halves, windows)."""
        return self.counted(name, f"{size or self.size} ")

    def counted(self, name: str, prefix: str = "") -> np.ndarray:
        return np.array(
            [self.layers[f"{prefix}{half} {name}"][self.where] for half in (0, 1)], float
        )


def _rank_correlation(pair: np.ndarray) -> float | None:
    pair = pair[:, np.isfinite(pair).all(axis=0)]
    varies = pair.shape[1] >= 3 and np.ptp(pair, axis=1).all()
    return float(stats.spearmanr(*pair).statistic) if varies else None


def _scaled(halves: Halves, name: str, suffix: str = "") -> np.ndarray:
    """Logarithms where intervals are nearer to symmetric in them."""
    multiplies = layer(name).units == "km" or name in ("smoothness", "stretch")
    positive = not (halves.of(name + "_lower") <= 0).any()
    return np.log(halves.of(name + suffix)) if multiplies and positive else halves.of(name + suffix)


def _z(halves: Halves, name: str, kind: str = "") -> np.ndarray:
    """The halves' difference over the spread that their intervals imply."""
    centre, lower, upper = (
        _scaled(halves, name, s) for s in ("", f"{kind}_lower", f"{kind}_upper")
    )
    spread = np.hypot(*(upper - lower)) / _WIDTH
    return np.subtract(*centre) / np.maximum(spread, 1e-9)


def layer_scores(halves: Halves, about: Metadata, distances: Sequence[int]) -> dict[str, Figures]:
    """Per layer: how well it repeats, its median, and how well its intervals agree."""
    pooled = ["half_distance", *map(chi_at_distance, distances), *POOLED.values()]
    derived = [name for name in about.derived if name != "misfit"]
    scores: dict[str, Figures] = {}
    for name in dict.fromkeys([*pooled, "chi_fitted", "chi_empirical", *about.targets, *derived]):
        if name not in halves or not np.isfinite((pair := halves.of(name)).sum(axis=0)).any():
            continue
        scores[name] = {"repeats": _rank_correlation(pair), "median": float(np.nanmedian(pair))}
        if name == "azimuth":  # an axis, which means more the longer the ellipse is
            a, b = np.log(halves.of("axis_ratio")) * np.exp(2j * np.radians(pair))
            agreement = (a * b.conj()).real.sum() / max(np.abs(a * b).sum(), 1e-12)
            scores[name] = {"repeats": float(agreement)}
        if f"{name}_lower" in halves and np.isfinite(z := _z(halves, name)).any():
            agree = float((abs(z[np.isfinite(z)]) < _WIDTH / 2).mean())
            scores[name] |= {"rms_z": rms(z), "intervals_agree": agree}
        if f"{name}_boot_lower" in halves:
            scores[name]["bootstrap_rms_z"] = rms(_z(halves, name, "_boot"))
    for name in ("mean_range", "delta"):  # chi has the counts to be scored against
        if POOLED[name] in scores:
            own = _scaled(halves, name)
            errors = [rms(one - own[::-1]) or 0 for one in (_scaled(halves, POOLED[name]), own)]
            scores[POOLED[name]]["error_over_own"] = errors[0] / (errors[1] or 1)
    return scores


def _chi_errors(
    halves: Halves, counted: np.ndarray, gaussian: np.ndarray, **ours: np.ndarray
) -> Figures:
    """Of each method against the other half's count, where all have a value; or nothing."""
    known = np.isfinite([counted, gaussian, *ours.values()]).all(axis=(0, 1))
    if not known.any():
        return {}
    smooth = smoothed(gaussian, counted, halves.where, halves.size / halves.stride)[:, known]
    counted, scores = counted[:, known], {}
    plain = {
        "counting": counted,
        "correlation": with_constant(gaussian[:, known], counted),
        "smoothed": with_constant(smooth, counted),
    }
    for name, values in ({name: own[:, known] for name, own in ours.items()} | plain).items():
        scores[f"{name}_error"] = rms(values - counted[::-1])
    biases = {f"{name}_bias": float((own[:, known] - counted).mean()) for name, own in ours.items()}
    return {"windows": int(known.sum()), **scores, **biases}


def chi_scores(halves: Halves, tau: float) -> list[Figures]:
    """How well each half's layers, and the plain methods, predict the other half's count."""
    if "chi_fitted" not in halves:
        return []
    ours = {"model": halves.of("chi_fitted")}
    ours |= {"pooled": halves.of("chi_pooled")} if "chi_pooled" in halves else {}
    further = halves.counted("counted beyond"), halves.counted("gaussian beyond")
    rare = {"model": halves.of("fitted beyond")}
    if RARE in halves:  # so few exceedances count too low, so it gets the rivals' constant too
        rare["pooled"] = with_constant(halves.of(RARE), further[0])
    levels = {
        tau: _chi_errors(halves, halves.of("chi_empirical"), halves.counted("gaussian"), **ours),
        beyond(tau): _chi_errors(halves, *further, **rare),
    }
    return [{"level": level, **scores} for level, scores in levels.items() if scores]


def reach_scores(halves: Halves, distances: Sequence[int]) -> list[Figures]:
    """The same on rings. One that the selection or its cells cannot show has no windows."""
    scores = []
    for km in distances:
        plain = halves.of(f"counted {km}"), halves.of(f"gaussian {km}")
        errors = _chi_errors(halves, *plain, pooled=halves.of(chi_at_distance(km)))
        scores.append({"km": km, "windows": 0} | errors)
    return scores


def flag_scores(halves: Halves, about: Metadata) -> Figures:
    """Whether the windows that either half flags agree less, and predict worse, than the rest."""
    flagged = halves.doubtful.any(axis=0)
    scores: Figures = {"share_doubtful": float(halves.doubtful.mean())}
    if min(flagged.sum(), (~flagged).sum()) >= _FEWEST and chi_scores(halves, 0.9):
        z = np.array([_z(halves, name) for name in about.targets])
        miss = halves.of("chi_fitted") - halves.of("chi_empirical")[::-1]
        for label, some in (("flagged", flagged), ("unflagged", ~flagged)):
            scores[label] = {"rms_z": rms(z[:, some]), "chi_error": rms(miss[:, some])}
    return scores


def roughness_by_year(halves: Halves, job: HalvesJob) -> dict[str, float]:
    planes = {y: halves.layers[f"roughness {y}"][halves.where] for y in np.unique(job.years)}
    means = {year: float(np.nanmean(v)) for year, v in planes.items() if np.isfinite(v).any()}
    return over_the_usual(means, job.years)


def size_scores(layers: Mapping[str, np.ndarray], job: HalvesJob) -> list[Figures]:
    """Per window size, on the same places: how well it predicts the other years' local chi.

    The largest sizes are left out if they leave under a quarter of the places.
    """
    sizes, wanted = sorted(job.jobs), len(Halves(layers, job.stride, job.main)) / 4
    while sizes[-1] != job.main and len(Halves(layers, job.stride, *sizes)) < wanted:
        sizes.pop()
    shared, names = (
        Halves(layers, job.stride, *sizes),
        [f"local {n}" for n in range(len(LOCAL_LAGS))],
    )
    if len(sizes) < 2 or not len(shared):
        return []
    counted, scores = np.array([shared.counted(name)[::-1] for name in names]), []
    for size in sizes:
        fitted = np.array([shared.of(name, size) for name in names])
        scores.append(
            {
                "window": size,
                "places": len(shared),
                "local_chi_error": rms(fitted - counted),
                "chi_repeats": _rank_correlation(shared.of("chi_fitted", size)),
                "share_doubtful": float(
                    (shared.of("flag", size).astype(int) & DOUBTFUL.value != 0).mean()
                ),
            }
        )
    return scores
