"""From the layers of both halves to the figures of a scorecard."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import stats

from pm25map.analyses.validate.halves import LOCAL_LAGS, HalvesJob, beyond
from pm25map.analyses.validate.losses import rms
from pm25map.layers import DOUBTFUL, NO_ESTIMATE, layer
from pm25map.models.windows.eras import over_the_usual
from pm25map.models.windows.metadata import Metadata

Figures = dict[str, Any]

_WIDTH = 2 * stats.norm.ppf(0.975)
_FEWEST = 10  # windows, for a comparison between groups of them


class Halves:
    """A job's layers, at the windows that both halves estimate with all of some sizes."""

    def __init__(self, layers: Mapping[str, np.ndarray], *sizes: int) -> None:
        flags = np.array([layers[f"{size} {half} flag"] for size in sizes for half in (0, 1)])
        whole = np.nan_to_num(flags, nan=NO_ESTIMATE).astype(int)
        self.layers, self.size = layers, sizes[0]
        self.where = (whole & NO_ESTIMATE.value == 0).all(axis=0)
        self.doubtful = (whole[:2] & DOUBTFUL.value != 0)[:, self.where]

    def __len__(self) -> int:
        return int(self.where.sum())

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


def _scale(name: str, about: Metadata) -> Callable[[np.ndarray], np.ndarray]:
    """Logarithms where intervals are nearer to symmetric in them."""
    positive = about.targets[name][0] > 0
    multiplies = layer(name).units == "km" or name in ("smoothness", "stretch")
    return np.log if positive and multiplies else np.asarray


def _z(halves: Halves, name: str, about: Metadata, kind: str = "") -> np.ndarray:
    """The halves' difference over the spread that their intervals imply."""
    centre, lower, upper = (
        _scale(name, about)(halves.of(name + suffix))
        for suffix in ("", f"{kind}_lower", f"{kind}_upper")
    )
    spread = np.hypot(*(upper - lower)) / _WIDTH
    return np.subtract(*centre) / np.maximum(spread, 1e-9)


def layer_scores(halves: Halves, about: Metadata, resampled: bool) -> dict[str, Figures]:
    """Per layer: how well it repeats, its median, and how well its intervals agree."""
    derived = [name for name in about.derived if name != "misfit"]
    chis = [
        name
        for name in ("chi_fitted", "chi_empirical")
        if f"{halves.size} 0 {name}" in halves.layers
    ]
    scores: dict[str, Figures] = {}
    for name in dict.fromkeys([*chis, *about.targets, *derived]):
        pair = halves.of(name)
        scores[name] = {"repeats": _rank_correlation(pair), "median": float(np.nanmedian(pair))}
        if name == "azimuth":  # an axis, which means more the longer the ellipse is
            a, b = np.log(halves.of("axis_ratio")) * np.exp(2j * np.radians(pair))
            agreement = (a * b.conj()).real.sum() / max(np.abs(a * b).sum(), 1e-12)
            scores[name] = {"repeats": float(agreement)}
        if name in about.targets:
            z = _z(halves, name, about)
            scores[name] |= {
                "rms_z": rms(z),
                "intervals_agree": float((abs(z) < _WIDTH / 2).mean()),
            }
            if resampled:
                scores[name]["bootstrap_rms_z"] = rms(_z(halves, name, about, "_boot"))
    return scores


def chi_scores(halves: Halves, tau: float) -> list[Figures]:
    """How well each half's fit, and its plain count, predict the other half's count."""
    if f"{halves.size} 0 chi_fitted" not in halves.layers:
        return []
    scores = []
    for level, fitted, counted in (
        (tau, halves.of("chi_fitted"), halves.of("chi_empirical")),
        (beyond(tau), halves.of("fitted beyond"), halves.counted("counted beyond")),
    ):
        miss = fitted - counted[::-1]
        if np.isfinite(miss).any():
            errors = {"model_error": rms(miss), "counting_error": rms(counted - counted[::-1])}
            scores.append({"level": level, **errors, "model_bias": float(np.nanmean(miss))})
    return scores


def flag_scores(halves: Halves, about: Metadata) -> Figures:
    """Whether the windows that either half flags agree less, and predict worse, than the rest."""
    flagged = halves.doubtful.any(axis=0)
    scores: Figures = {"share_doubtful": float(halves.doubtful.mean())}
    if min(flagged.sum(), (~flagged).sum()) >= _FEWEST and chi_scores(halves, 0.9):
        z = np.array([_z(halves, name, about) for name in about.targets])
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
    sizes, wanted = sorted(job.jobs), len(Halves(layers, job.main)) / 4
    while sizes[-1] != job.main and len(Halves(layers, *sizes)) < wanted:
        sizes.pop()
    shared, names = Halves(layers, *sizes), [f"local {n}" for n in range(len(LOCAL_LAGS))]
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
