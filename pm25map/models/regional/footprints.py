"""The chance that cells are extreme when one site is: the regional model's, moved to the counts.

A level that the record seldom passes is reached from a lower one. Take the Gaussian pair and the
max-stable pair that have the fitted chi at the lower level. If they have G and M at the rarer one,
the pair itself has G^(1 - v) M^v. So the persistence v is 0 where joint extremes fade as a Gaussian
copula's do, and 1 where they never fade. An inverted max-stable process has about -0.3 to -0.8. In
each family, one value serves well at all distances.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import interpolate, special

from pm25map.models.jackknife import (
    jackknife_fits,
    jackknife_groups,
    jackknife_reach,
    jackknife_variance,
)
from pm25map.models.regional import common_factor as law
from pm25map.models.regional.copula import Copula, Tail, sample_cells, unit_vectors
from pm25map.models.regional.model import RegionalModel, WindowTails
from pm25map.models.site_pairs import pair_counts
from pm25map.models.windows.metadata import RARITIES
from pm25map.models.windows.options import DEFAULT_WINDOW
from pm25map.processes.brown_resnick import MaxStableLaw
from pm25map.processes.gaussian import gaussian_chi
from pm25map.record.land import exceeds

SURROUNDINGS = 40
"""The cells within so many of a place decide its joint tail."""
_NEARBY = 20  # cells: the standard deviation of the weights within the surroundings
_RING_CELLS, _RINGS, _RING_WIDTH = 600, 40, 0.3  # the width is in the logarithm of the distance
# How many steps or extremes each kind of count needs to weigh as much as the model. They were
# chosen on held-out years (China's days, India's and Sumatra's months) and on simulations.
_PAIR_STEPS, _RING_EXTREMES, _RING_STEPS, _CELL_EXTREMES = 60, 6, 400, 80
_LEAST_ROOM = 0.02  # pairs without room must not turn their noise into a large lift
_FORM_ERROR = 0.06  # an angle, set on simulations

_USUAL_TAU, _ENOUGH_EXTREMES = 0.9, 30
_CORRELATIONS = np.cos(np.linspace(np.pi / 2, 0, 200))
_CHI_BINS = 10_000
_PERSISTENCE_LIMITS = -1.2, 1.1  # a little beyond those of the families
_PRIOR_MEAN, _PRIOR_VARIANCE = 0.25, 0.5**2  # about those of the prior over the families
_DRIFT_VARIANCE = 0.2**2  # of the persistence at rarer levels, around the counted one


def counted_chance(site: np.ndarray, ranks: np.ndarray, tau: float) -> np.ndarray:
    """The share of the site's extremes that a cell shares, among those at which it has a value."""
    at_extremes = ranks[..., exceeds(site, tau)]
    seen = np.isfinite(at_extremes).sum(axis=-1)
    return exceeds(at_extremes, tau).sum(axis=-1) / np.where(seen, seen, np.nan)


def surroundings_of(cell: Sequence[int]) -> tuple[slice, ...]:
    """Their rows and columns."""
    return tuple(slice(max(index - SURROUNDINGS, 0), index + SURROUNDINGS + 1) for index in cell)


def _nearness(cells_away: np.ndarray) -> np.ndarray:
    return np.exp(-np.square(cells_away / _NEARBY) / 2) * (cells_away <= SURROUNDINGS)


def _room(chi: np.ndarray, tau: float) -> np.ndarray:
    """The shape of the model's errors, which vanish for unrelated cells and for identical ones."""
    return np.sqrt(((1 - chi) * (chi - (1 - tau))).clip(0))


class Footprint:
    """The footprint of one `site`. It and the cells are given by their numbers in the model."""

    def __init__(self, model: RegionalModel, site: int, windows: WindowTails) -> None:
        self.model, self.site, self._windows = model, site, windows
        self.ranks, self._scores = model.ranks(site), model.scores(site)
        self._cells_away = np.hypot(*(model.places - model.places[site]).T)
        self._surroundings = sample_cells(self._cells_away <= SURROUNDINGS)
        # A floor, such as zero, or a cap hides how the ordinary steps of two cells correlate.
        self._only_counted = model.tied | model.tied[site]
        positions = model.record.positions[model.land]
        km = np.linalg.norm(positions - positions[site], axis=1)
        self._log_km = np.log(km.clip(km[km > 0].min(initial=1e9)))
        # These are evenly spread over the logarithm of the distance, and exclude the site itself.
        order = np.unique(np.geomspace(1, len(km), _RING_CELLS).astype(int))
        self._ring_cells = np.argsort(km)[order[order < len(km)]]

    @cached_property
    def tail(self) -> Tail:
        """The joint tail of the site's surroundings."""
        return self.model.tail_of(*self._surroundings, self._windows)

    def counted(self, tau: float, cells: np.ndarray) -> np.ndarray:
        """The plain count of the chance that these cells pass the level tau when the site does."""
        model = self.model
        return model.measure(lambda some: counted_chance(self.ranks, model.ranks(some), tau), cells)

    def chance(self, copula: Copula, tau: float, cells: np.ndarray) -> np.ndarray:
        """The estimate of that chance, however rare the level is."""
        level = fitted_level(tau, len(self.ranks))
        (chance,) = self._fitted_chances([copula], [np.ones(len(self.ranks), bool)], level, cells)
        return (
            carry(chance, level, tau, self._persistence(level, tau)[0]) if level < tau else chance
        )

    def chance_with_interval(self, tau: float, cells: np.ndarray, label: str) -> np.ndarray:
        """The `chance` and the ends of its 95% interval, shaped (3, cells).

        The jackknife changes neither the model's form nor delta. So the interval also allows for
        an error of form, as far as the model counts, and for all that the heavy tail adds.
        """
        level = fitted_level(tau, len(self.ranks))
        groups = jackknife_groups(self.model.record.years)
        fits = jackknife_fits(groups)
        copulas = self.tail.copulas(fits)
        copulas.append(replace(copulas[0], heavy=0))
        chances = self._fitted_chances(copulas, [*fits, fits[0]], level, cells, label)
        # On the scale of this angle, an error hardly depends on the size of the chance.
        angles = np.arcsin(np.sqrt(chances))
        estimate, gaussian = angles[0], angles[-1]
        model_error = np.hypot(_FORM_ERROR * (1 - self._count_weight(level)), estimate - gaussian)
        reach = np.hypot(jackknife_reach(angles[:-1], groups), model_error)
        ends = np.sin((estimate + np.outer([0, -1, 1], reach)).clip(0, np.pi / 2)) ** 2
        return (
            carry_interval(ends, level, tau, self._persistence(level, tau)) if level < tau else ends
        )

    def _count_weight(self, tau: float) -> float:
        """The weight of each cell's own count, which tends to 1 as the site has more extremes."""
        extremes = exceeds(self.ranks, tau).sum()
        return float(extremes**2 / (extremes**2 + _CELL_EXTREMES**2))

    def _fitted_chances(
        self,
        copulas: Sequence[Copula],
        fits: Sequence[np.ndarray],
        tau: float,
        cells: np.ndarray,
        label: str = "",
    ) -> np.ndarray:
        """The chances at a `fitted_level` for each copula and its steps, shaped (fits, cells).

        The model's tail is that of a whole region, and is set at one level. It is moved towards the
        counts in three stages, each of which needs more extremes than the last: the counts of near
        pairs around the site, those on rings around it, and each cell's own.
        """
        count, cells = len(cells), np.append(cells, self._ring_cells)
        statistics = self._compare_with_site(copulas, fits, tau, cells, label)
        rings = np.linspace(self._log_km.min(), self._log_km.max(), _RINGS)
        apart = (rings[:, None] - self._log_km[self._ring_cells]) / _RING_WIDTH
        on_ring = np.exp(-np.square(apart) / 2) * ~self._only_counted[self._ring_cells]
        extremes = max(exceeds(self.ranks, tau).sum(), 1)
        ring_weight = 1 / (1 + _RING_EXTREMES / extremes + _RING_STEPS / len(self.ranks))
        count_weights = np.where(self._only_counted[cells], 1, self._count_weight(tau))
        chances = []
        for copula, steps, (with_site, with_mean, counted) in zip(
            copulas, fits, statistics.T, strict=True
        ):
            site_loading = copula.loadings(unit_vectors(self._scores[steps]))
            loadings = law.possible(copula.heavy * with_mean)
            chance = law.chi_by_table(with_site, site_loading, loadings, tau)
            if len(self._ring_cells):
                chance += self._lift_of_near_pairs(copula, tau, steps) * _room(chance, tau)
                errors = (counted - chance)[count:]
                kernel = on_ring * np.isfinite(errors)
                ring_errors = kernel @ np.nan_to_num(errors) / (kernel.sum(axis=1) + 1e-9)
                chance += ring_weight * np.interp(self._log_km[cells], rings, ring_errors)
                chance += count_weights * np.nan_to_num(counted - chance)
            chances.append(chance[:count].clip(0, 1))
        return np.array(chances)

    def _compare_with_site(
        self,
        copulas: Sequence[Copula],
        fits: Sequence[np.ndarray],
        tau: float,
        cells: np.ndarray,
        label: str,
    ) -> np.ndarray:
        """Each cell's correlation with the site, its correlation with the region's mean, and its
        counted chance, shaped (cells, 3, fits). One reading of the cells serves all fits."""
        used = np.array(fits, np.float32).T
        site, means = unit_vectors(used.T * self._scores).T, np.zeros_like(used)
        for mean, copula, steps in zip(means.T, copulas, fits, strict=True):
            mean[steps] = copula.direction
        extreme = exceeds(self.ranks, tau)

        def compare(some: np.ndarray) -> np.ndarray:
            scores, u = self.model.scores(some), self.model.ranks(some)[:, extreme]
            sizes = np.sqrt(np.square(scores) @ used).clip(1e-9)
            both, seen = exceeds(u, tau) @ used[extreme], np.isfinite(u) @ used[extreme]
            counted = both / np.where(seen, seen, np.nan)
            return np.stack([scores @ site / sizes, scores @ means / sizes, counted], axis=1)

        return self.model.measure(compare, cells, label)

    @cached_property
    def _near_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The scores and the ranks of cells near the site and of their partners half a window
        away, each shaped (2, pairs, steps)."""
        model, away = self.model, self._cells_away
        first, _ = sample_cells(_nearness(away) * ~self._only_counted + (away == 0))
        lag = min(DEFAULT_WINDOW, *model.land.shape) // 2 or 1
        compass = lag * np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])
        partners = model.places[first] + np.resize(compass, (len(first), 2))
        second = np.pad(model.numbers, lag, constant_values=-1)[*(partners + lag).T]
        pairs = np.array([first, second])[:, (second >= 0) & ~self._only_counted[second]]
        return model.scores(pairs), model.ranks(pairs)

    def _lift_of_near_pairs(self, copula: Copula, tau: float, steps: np.ndarray) -> float:
        """How far their counted chi lies above the model's, in units of `_room`.

        The copula rests on correlations, and so misses a tail that is max-stable or inverted.
        """
        scores, u = (values[..., steps] for values in self._near_pairs)
        if not scores.size:
            return 0.0
        first, second = unit_vectors(scores)
        correlation = np.einsum("pt,pt->p", first, second).astype(float)
        modelled = law.chi(correlation, copula.loadings(first), copula.loadings(second), tau)
        above = exceeds(u, tau)
        either = (above & np.isfinite(u[::-1])).sum(axis=(0, 2))
        excess = 2 * above.all(axis=0).sum() - either @ modelled
        weight = 1 / (1 + _PAIR_STEPS / len(self.ranks))
        return weight * excess / (either @ (_room(modelled, tau) + _LEAST_ROOM) + 1e-9)

    def _persistence(self, tau: float, rarer: float) -> np.ndarray:
        """The persistence between two levels, and the ends of its interval. It comes from the sound
        windows around the site or, if there are none, from the counts there."""
        model, windows = self.model, self._windows
        weights = _nearness(np.hypot(*(windows.centres - model.places[self.site]).T))
        if not (near := weights > 0).any():
            u = model.ranks(self._surroundings[0])
            return counted_persistence(u, tau, jackknife_groups(model.record.years))
        logits = special.logit(windows.chi[..., near].clip(1e-9, 1 - 1e-9))
        curve = interpolate.make_interp_spline(-np.log(RARITIES), logits, k=1, axis=1)
        chi, chi_rarer = (special.expit(curve(-np.log1p(-level))) for level in (tau, rarer))
        return persistence_of(chi, chi_rarer, tau, rarer, weights[near])


def fitted_level(tau: float, steps: int) -> float:
    """The level at which to fit chances: tau, or a lower one if tau has too few extremes."""
    return min(tau, max(_USUAL_TAU, 1 - _ENOUGH_EXTREMES / steps))


def carry(chi: np.ndarray, tau: float, rarer: float, persistence: np.ndarray | float) -> np.ndarray:
    """Chi at the level `rarer`, of pairs that have this chi at tau."""
    gaussian, max_stable = _gaussian_and_max_stable(chi, tau, rarer)
    below_chance = np.minimum(chi / (1 - tau), 1)
    return np.minimum(below_chance * gaussian * (max_stable / gaussian) ** persistence, chi)


def carry_interval(
    chi: np.ndarray, tau: float, rarer: float, persistence: np.ndarray
) -> np.ndarray:
    """`carry` estimates together with the ends of their intervals.

    Chi is shaped (3, pairs), and the persistence (3,). Their errors are taken to go together, as
    they do in a window's posterior.
    """
    centre, lower, upper = carry(chi, tau, rarer, persistence[:, None])
    return np.array([centre, np.minimum(lower, centre), np.maximum(upper, centre)])


def persistence_of(
    chi: np.ndarray, chi_rarer: np.ndarray, tau: float, rarer: float, weights: np.ndarray
) -> np.ndarray:
    """The inverse of `carry`, for a weighted mean along the last axis."""
    gaussian, max_stable = _gaussian_and_max_stable(chi, tau, rarer)
    observed, lowest, highest = (
        np.log((values * weights).sum(axis=-1) + 1e-12)
        for values in (chi_rarer, gaussian, max_stable)
    )
    return ((observed - lowest) / (highest - lowest).clip(1e-9)).clip(*_PERSISTENCE_LIMITS)


def counted_persistence(u: np.ndarray, tau: float, groups: np.ndarray) -> np.ndarray:
    """The persistence and the ends of its 95% interval, from ranks (sites, steps).

    It is counted over all pairs, from a level below tau to the one that is twice as rare as tau.
    It is shrunk to its prior as far as a jackknife over the `groups` of steps finds it uncertain.
    """
    levels = min(1 - 2 * (1 - tau), _USUAL_TAU), 1 - (1 - tau) / 2
    chi, estimates = np.linspace(0, 1, _CHI_BINS + 1), []
    for kept in jackknife_fits(groups):
        both, given = pair_counts(u[:, kept], levels[0])
        # Pairs are binned by their chi, which saves much time and memory in a large network.
        bins = np.rint(_CHI_BINS * both / given.clip(1)).astype(int)
        np.fill_diagonal(bins, _CHI_BINS + 1)  # a site is not paired with itself
        both, given = (
            np.bincount(bins.ravel(), counts.ravel())[:-1]
            for counts in pair_counts(u[:, kept], levels[1])
        )
        estimates.append(persistence_of(chi, both / given.clip(1), *levels, given))
    noise = jackknife_variance(np.array(estimates), groups) + _DRIFT_VARIANCE
    share = _PRIOR_VARIANCE / (_PRIOR_VARIANCE + noise)
    centre = _PRIOR_MEAN + share * (estimates[0] - _PRIOR_MEAN)
    return (centre + 1.96 * np.sqrt(share * noise) * np.array([0, -1, 1])).clip(
        *_PERSISTENCE_LIMITS
    )


def _gaussian_and_max_stable(
    chi: np.ndarray, tau: float, rarer: float
) -> tuple[np.ndarray, np.ndarray]:
    gaussian = np.interp(chi, gaussian_chi(_CORRELATIONS, tau), gaussian_chi(_CORRELATIONS, rarer))
    max_stable = MaxStableLaw(inverted=False)
    return gaussian, max_stable.chi(max_stable.coefficient(np.asarray(chi, float), tau), rarer)
