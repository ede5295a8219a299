"""Sites that share a heavy-tailed factor: each is a E(R) + sqrt(1 - a^2) W.

R and W are standard normal, R is common to all sites, and E turns a normal into a unit exponential.
A positive strength a makes the joint upper tail heavier. Sites with a <= 0 have R in place of E(R).

The Huser-Wadsworth process also has E(W) in place of W. It is not used here because, for a low
delta, its joint tail is lighter than that of a Gaussian pair with the same correlation, whereas
the tails of real records are heavier or alike.
"""

from functools import cache

import numpy as np
from scipy import ndimage, special

from pm25map.processes.gaussian import both_exceed, gaussian_chi
from pm25map.processes.huser_wadsworth import survival, tabulated_chi

STRENGTHS = np.arange(-96, 97) / 100
"""The values of a that a site may have. A site's `kind` is its index among them."""
LEVELS = np.arange(-7, 24, 0.05)
"""Values of a site, at which `scores` are tabulated."""
_NODES = np.arange(-4.5, 6, 0.2)  # values of R or W, for quadrature
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


def exponential(normal: np.ndarray) -> np.ndarray:
    return -special.log_ndtr(-normal)


def _common(a: np.ndarray) -> np.ndarray:
    """What R adds to sites of these strengths, with its nodes along a last axis."""
    a = np.asarray(a)[..., None]
    return a * np.where(a > 0, exponential(_NODES), _NODES)


@cache
def scores() -> np.ndarray:
    """The Gaussian score of each of `LEVELS`, shaped (kinds, levels)."""
    a = STRENGTHS[STRENGTHS > 0, None]
    b = np.sqrt(1 - a * a)
    lifted = np.exp((b / a) ** 2 / 2 - LEVELS / a + special.log_ndtr(LEVELS / b - b / a))
    above, below = special.ndtr(-LEVELS / b) + lifted, special.ndtr(LEVELS / b) - lifted
    heavy = np.where(above < 0.5, -special.ndtri(above), special.ndtri(below.clip(1e-300)))
    return np.vstack([np.tile(LEVELS, (len(STRENGTHS) - len(a), 1)), heavy])


def level(kinds: np.ndarray, score: np.ndarray | float) -> np.ndarray:
    """The value of a site whose Gaussian score is this."""
    kinds, score = np.broadcast_arrays(kinds, score)
    levels = np.empty(kinds.shape)
    for kind in np.unique(kinds):
        levels[kinds == kind] = np.interp(score[kinds == kind], scores()[kind], LEVELS)
    return levels


def _loading(score: np.ndarray) -> float:
    """The root of the correlation that R alone gives, from scores at nodes shaped (R, W)."""
    return float(np.sqrt(np.square(score @ _WEIGHTS) @ _WEIGHTS))


@cache
def loadings() -> np.ndarray:
    """The loading of each kind. If two sites' W are unrelated, their correlation is the product."""
    sites = (_common(a)[:, None] + (1 - a * a) ** 0.5 * _NODES for a in STRENGTHS)
    sizes = [_loading(np.interp(y, LEVELS, z)) for y, z in zip(sites, scores(), strict=True)]
    return np.sign(STRENGTHS) * sizes


def possible(loading: np.ndarray) -> np.ndarray:
    """The nearest loading that a site can have."""
    return np.minimum(np.maximum(loading, loadings()[0]), loadings()[-1])


def kinds_of(loading: np.ndarray) -> np.ndarray:
    """The kind of site whose loading is nearest."""
    return np.rint(np.interp(loading, loadings(), np.arange(len(STRENGTHS)))).astype(int)


def _angle_of_noise(correlation: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The angle whose cosine is the correlation of W, for sites with these loadings."""
    of_noise = (correlation - first * second) / np.sqrt((1 - first**2) * (1 - second**2))
    return np.arccos(np.clip(of_noise, -0.999, 1 - 1e-9))


def _pair_chi(first: np.ndarray, second: np.ndarray, angle: np.ndarray, tau: float) -> np.ndarray:
    """Chi(tau) of two sites of these kinds."""

    def needed(kinds: np.ndarray) -> np.ndarray:
        left = level(kinds, special.ndtri(tau))[..., None] - _common(STRENGTHS[kinds])
        return left / np.sqrt(1 - STRENGTHS[kinds] ** 2)[..., None] + 1e-9

    limits = needed(first), needed(second)
    if STRENGTHS[first].any() or STRENGTHS[second].any():
        both = both_exceed(*limits, angle[..., None]) @ _WEIGHTS
    else:  # R plays no part, so one node gives what all would
        both = both_exceed(limits[0][..., 0], limits[1][..., 0], angle)
    return (both / (1 - tau)).clip(0, 1)


def chi(correlation: np.ndarray, first: np.ndarray, second: np.ndarray, tau: float) -> np.ndarray:
    """Chi(tau) of two sites with these loadings."""
    angle = _angle_of_noise(correlation, first, second)
    return _pair_chi(kinds_of(first), kinds_of(second), angle, tau)


def chi_by_table(
    correlation: np.ndarray, site: np.ndarray, others: np.ndarray, tau: float
) -> np.ndarray:
    """`chi` of one site with very many others, interpolated in a table of kinds and angles."""
    site_kind, other_kinds = kinds_of(site), kinds_of(others)
    first, last = min(other_kinds.min(), site_kind - 1), max(other_kinds.max(), site_kind)
    kinds = np.unique([first, last, *range(first + (site_kind - first) % 4, last, 4)])
    angles = np.pi * np.linspace(1e-3, 0.995, 30) ** 1.5
    table = _pair_chi(site_kind, kinds[:, None], angles, tau)
    angle = _angle_of_noise(correlation.astype(float), site, others)
    rows = np.interp(other_kinds, kinds, range(len(kinds)))
    columns = np.interp(angle, angles, range(len(angles)))
    return ndimage.map_coordinates(table, [rows, columns], order=1, mode="nearest")


def excess_for_delta(correlation: np.ndarray, delta: float, tau: float) -> np.ndarray:
    """How far a Huser-Wadsworth pair's chi lies above that of a Gaussian one as correlated.

    It fades for a pair that is less correlated than this delta allows.
    """
    logs = delta * exponential(_NODES)[:, None] + (1 - delta) * exponential(_NODES)
    shared = _loading(special.ndtri(survival(logs, delta).clip(1e-300, 1 - 1e-15))) ** 2
    of_noise = ((correlation - shared) / (1 - shared)).clip(0, 1)
    excess = tabulated_chi(np.arccos(of_noise), delta, tau)
    excess -= gaussian_chi(shared + (1 - shared) * of_noise, tau)
    return excess * (correlation / max(shared, 1e-9)).clip(0, 1) ** 2
