"""The chance that cells are extreme when one site is: the regional model's, moved to the counts."""

from functools import cached_property

import numpy as np

from pm25map.models.jackknife import jackknife_groups
from pm25map.models.regional import common_factor as law
from pm25map.models.regional.copula import Copula, unit_vectors
from pm25map.models.regional.model import RegionalModel
from pm25map.models.regional.persistence import carry, counted_persistence, fitted_level
from pm25map.models.regional.tails import sample_cells
from pm25map.models.regional.window_tails import WindowTails, nearness
from pm25map.models.windows.options import DEFAULT_WINDOW
from pm25map.record.land import exceeds, mostly_tied
from pm25map.record.record import Record

_SAMPLE_CELLS, _RINGS, _RING_WIDTH = 600, 40, 0.3  # the width is in the logarithm of the distance
# Chosen on held-out years (China's days, India's and Sumatra's months) and on simulations.
_PAIR_STEPS, _RING_EXTREMES, _RING_STEPS, _CELL_EXTREMES = 60, 6, 400, 80
_LEAST_ROOM = 0.02  # pairs without room must not turn their noise into a large lift


def counted_chance(site: np.ndarray, ranks: np.ndarray, tau: float) -> np.ndarray:
    """Of the site's extreme steps at which a cell has a value, the share at which it is extreme."""
    then = ranks[..., exceeds(site, tau)]
    seen = np.isfinite(then).sum(axis=-1)
    return exceeds(then, tau).sum(axis=-1) / np.where(seen, seen, np.nan)


def _tied_cells(record: Record) -> np.ndarray:
    tied = np.empty(record.shape, bool)
    record.fill(lambda cells: [mostly_tied(cells)], tied)
    return tied


def _room(chi: np.ndarray, tau: float) -> np.ndarray:
    """The shape of the model's errors: it has none for unrelated cells, nor for identical ones."""
    return np.sqrt(((1 - chi) * (chi - (1 - tau))).clip(0))


class Footprint:
    """That of one `site`. Sites and cells are given by their numbers among the model's land.

    The `windows` are by default those of the whole raster.
    """

    def __init__(self, model: RegionalModel, site: int, windows: WindowTails | None = None) -> None:
        self.model, self.site, self.windows = model, site, windows or model.windows
        # A floor, such as zero, or a cap hides how the ordinary steps of two cells correlate.
        tied = model.record.once(_tied_cells)[model.land]
        self._only_counted = tied | tied[site]
        positions = model.record.positions[model.land]
        km = np.linalg.norm(positions - positions[site], axis=1)
        self._log_km = np.log(km.clip(km[km > 0].min(initial=1e9)))
        # Evenly spread over the logarithm of the distance, and without the site itself.
        ranks = np.unique(np.geomspace(1, len(km), _SAMPLE_CELLS).astype(int))
        self._sample = np.argsort(km)[ranks[ranks < len(km)]]

    def weight_of_counts(self, tau: float) -> float:
        """That of each cell's own count, which tends to 1 as the site's extremes grow many."""
        extremes = exceeds(self._ranks, tau).sum()
        return float(extremes**2 / (extremes**2 + _CELL_EXTREMES**2))

    def persistence(self, tau: float, rarer: float) -> np.ndarray:
        """That between two levels, and the ends of its interval: from the windows around the site
        if any is sound, or else as counted there."""
        model = self.model
        persistence = self.windows.persistence(model.places[self.site], tau, rarer)
        if persistence is None:
            u = model.ranks.u[*model.places[model.sample_around(self.site)[0]].T]
            return counted_persistence(u, tau, jackknife_groups(model.record.years))
        return persistence

    def chance(
        self, copula: Copula, tau: float, cells: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """That these cells pass the level tau when the site does, however rare that level is."""
        level = fitted_level(tau, len(self._ranks))
        chance = self.fitted_chance(copula, level, cells)
        return carry(chance, level, tau, self.persistence(level, tau)[0]) if level < tau else chance

    def fitted_chance(
        self,
        copula: Copula,
        tau: float,
        cells: np.ndarray | slice = slice(None),
        steps: np.ndarray | slice = slice(None),
    ) -> np.ndarray:
        """The same at a `fitted_level`, from these steps.

        The model's tail is that of a whole region, and is set at one level. It moves to the counts
        in three stages, each of which takes more extremes than the last: to those of near pairs
        around the site, to those on rings around it, and to each cell's own.
        """
        chance = self.model.chance(self.site, copula, tau, cells, steps)
        if not len(self._sample):
            return chance
        modelled = self.model.chance(self.site, copula, tau, self._sample, steps)
        lift = self._lift_of_near_pairs(copula, tau, steps)
        chance, modelled = (chi + lift * _room(chi, tau) for chi in (chance, modelled))
        errors = self._counted(tau, self._sample, steps) - modelled
        rings = np.linspace(self._log_km.min(), self._log_km.max(), _RINGS)
        apart = (rings[:, None] - self._log_km[self._sample]) / _RING_WIDTH
        kernel = np.exp(-np.square(apart) / 2) * np.isfinite(errors)
        kernel[:, self._only_counted[self._sample]] = 0
        on_rings = kernel @ np.nan_to_num(errors) / (kernel.sum(axis=1) + 1e-9)
        extremes = max(exceeds(self._ranks, tau).sum(), 1)
        weight = 1 / (1 + _RING_EXTREMES / extremes + _RING_STEPS / len(self._ranks))
        chance += weight * np.interp(self._log_km[cells], rings, on_rings)
        counted = self._counted(tau, cells, steps)
        weights = np.where(self._only_counted[cells], 1, self.weight_of_counts(tau))
        return (chance + weights * np.nan_to_num(counted - chance)).clip(0, 1)

    @cached_property
    def _near_pairs(self) -> np.ndarray:
        """Cells near the site and their partners half a window away, shaped (2, pairs)."""
        model = self.model
        away = np.hypot(*(model.places - model.places[self.site]).T)
        first, _ = sample_cells(nearness(away) * ~self._only_counted + (away == 0))
        lag = min(DEFAULT_WINDOW, *model.land.shape) // 2 or 1
        numbers = np.full(model.land.shape, -1)
        numbers[model.land] = np.where(self._only_counted, -1, np.arange(len(away)))
        compass = lag * np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])
        partners = model.places[first] + np.resize(compass, (len(first), 2))
        second = np.pad(numbers, lag, constant_values=-1)[*(partners + lag).T]
        return np.array([first, second])[:, second >= 0]

    def _lift_of_near_pairs(self, copula: Copula, tau: float, steps: np.ndarray | slice) -> float:
        """How far their counts lie above the model, in units of `_room`.

        The copula rests on correlations, and so misses a tail that is max-stable or inverted.
        """
        pairs = self._near_pairs
        if not pairs.size:
            return 0.0
        first, second = unit_vectors(self.model.scores[pairs][..., steps])
        correlation = np.einsum("pt,pt->p", first, second).astype(float)
        modelled = law.chi(correlation, copula.loadings(first), copula.loadings(second), tau)
        u = self.model.ranks.u[*np.moveaxis(self.model.places[pairs], -1, 0)][..., steps]
        above = exceeds(u, tau)
        either = (above & np.isfinite(u[::-1])).sum(axis=(0, 2))
        excess = 2 * above.all(axis=0).sum() - either @ modelled
        weight = 1 / (1 + _PAIR_STEPS / len(self._ranks))
        return weight * excess / (either @ (_room(modelled, tau) + _LEAST_ROOM) + 1e-9)

    @property
    def _ranks(self) -> np.ndarray:
        return self.model.ranks.u[*self.model.places[self.site]]

    def _counted(
        self, tau: float, cells: np.ndarray | slice, steps: np.ndarray | slice
    ) -> np.ndarray:
        used = np.arange(len(self._ranks))[steps]
        extreme = used[exceeds(self._ranks[used], tau)]
        rows, columns = self.model.places[cells].T[..., None]
        return counted_chance(self._ranks[extreme], self.model.ranks.u[rows, columns, extreme], tau)
