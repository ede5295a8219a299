"""The regional model that footprints, exposure, simulated events and their scores all use."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from pm25map.models.regional.copula import Copula, unit_vectors
from pm25map.models.regional.tails import Tail, sample_cells
from pm25map.models.regional.window_tails import SURROUNDINGS, WindowTails
from pm25map.record.land import VARIES
from pm25map.record.options import Preparation
from pm25map.record.record import Record

_FARTHEST_FILL = 8  # cells


class RegionalModel:
    """The ranks of a record in memory, as Gaussian `scores` of its `land` (cells, steps)."""

    def __init__(self, record: Record, preparation: Preparation) -> None:
        self.record, self.preparation = record, preparation
        self.ranks, self.land = record.ranks(preparation), record.land(preparation)
        self.scores = _scores(self.ranks.u, self.land)

    @classmethod
    def of(cls, record: Record, preparation: Preparation) -> "RegionalModel":
        return record.once(cls, preparation.preparation)

    @classmethod
    def of_anomalies(cls, record: Record, max_missing: float) -> "RegionalModel":
        """The one that goes with margins, which have a season and a trend of their own. Its land
        is theirs, so it has the cells whose extremes a cap hides."""
        usual = replace(record.timeline.anomalies, max_missing=max_missing)
        widest = replace(usual, tau=VARIES)
        same = record.land(widest).sum() == record.land(usual).sum()
        return cls.of(record, usual if same else widest)  # a footprint's ranks serve, if they can

    @cached_property
    def places(self) -> np.ndarray:
        """The row and column of each land cell."""
        return np.argwhere(self.land)

    def number_of(self, row: int, column: int) -> int:
        """A cell's place among the land."""
        return int(self.land[:row].sum() + self.land[row, :column].sum())

    def tail_of(self, cells: np.ndarray, shares: np.ndarray) -> Tail:
        """That of an area, from its `sample_cells` as places among the land."""
        return self._tail(cells, shares, self.delta)

    def tail_around(self, site: int, delta: np.ndarray) -> Tail:
        """That of a site's surroundings, given `WindowTails.delta`."""
        return self._tail(*self.sample_around(site), delta)

    def sample_around(self, site: int) -> tuple[np.ndarray, np.ndarray]:
        """The `sample_cells` of a site's surroundings."""
        return sample_cells(np.hypot(*(self.places - self.places[site]).T) <= SURROUNDINGS)

    def chance(
        self,
        site: int,
        copula: Copula,
        tau: float,
        cells: np.ndarray | slice = slice(None),
        steps: np.ndarray | slice = slice(None),
    ) -> np.ndarray:
        """That these land cells are extreme when the site is, from these steps."""
        vectors = (unit_vectors(self.scores[some][..., steps]) for some in (site, cells))
        return copula.chi_with(next(vectors), next(vectors), tau)

    def _tail(self, cells: np.ndarray, shares: np.ndarray, delta: np.ndarray) -> Tail:
        deltas = delta[*self.places[cells].T]
        known = deltas[np.isfinite(deltas)]
        return Tail(self.scores[cells], shares, float(known.mean()) if known.size else np.nan)

    @property
    def delta(self) -> np.ndarray:
        """At each cell, that of the window map, or NaN."""
        return self.windows.delta

    @cached_property
    def windows(self) -> WindowTails:
        """Those of the whole raster."""
        return WindowTails.of(self.record, self.preparation, self.ranks, slice(None), slice(None))

    def windows_around(self, site: int) -> WindowTails:
        """Those of a site's surroundings alone, which are quicker to map."""
        box = (slice(max(i - SURROUNDINGS, 0), i + SURROUNDINGS + 1) for i in self.places[site])
        return WindowTails.of(self.record, self.preparation, self.ranks, *box)


def _scores(u: np.ndarray, land: np.ndarray) -> np.ndarray:
    """A gap takes the nearest cell's rank. Left empty, it would make alike neighbours differ."""
    cells = u[land]
    for step in np.flatnonzero(np.isnan(cells).any(axis=0)):
        missing = np.isnan(field := u[..., step])
        if not missing.all():
            distance, nearest = ndimage.distance_transform_edt(missing, return_indices=True)
            cells[:, step] = np.where(distance <= _FARTHEST_FILL, field[*nearest], np.nan)[land]
    return np.nan_to_num(special.ndtri(cells, out=cells), copy=False)
