"""What the window estimator says of the joint tail, over a raster or a part of it."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
from scipy import interpolate, special

from pm25map.engine.cluster import in_threads
from pm25map.engine.plan import Span, spans
from pm25map.layers import NO_ESTIMATE, WITH_ENDS, Flag
from pm25map.models.regional.persistence import persistence_of
from pm25map.models.windows.estimates import estimate_windows
from pm25map.models.windows.estimator import Estimator
from pm25map.models.windows.metadata import RARITIES
from pm25map.models.windows.model import WindowModel
from pm25map.models.windows.options import DEFAULT_WINDOW, MapOptions
from pm25map.record.options import Preparation
from pm25map.record.preparation import Ranks
from pm25map.record.record import Record

_UNUSABLE = NO_ESTIMATE | Flag.TOO_MANY_TIES | Flag.MISFIT
_TILE_CELLS = 80
_CHI_LAYERS = {f"chi at {rarity}": rarity for rarity in RARITIES}
_NEARBY = 20  # cells
SURROUNDINGS = 40
"""The cells within so many of a place set its joint tail."""


def nearness(cells_away: np.ndarray) -> np.ndarray:
    """The weights of a place's surroundings."""
    return np.exp(-np.square(cells_away / _NEARBY) / 2) * (cells_away <= SURROUNDINGS)


@dataclass(frozen=True)
class WindowTails:
    """From the sound windows of the default map, half a window apart."""

    delta: np.ndarray
    """At each cell of the raster, that of the nearest window, or NaN."""
    centres: np.ndarray
    """The row and column of each sound window's centre, shaped (windows, 2)."""
    chi: np.ndarray
    """Averaged over the families, with the ends of its interval, shaped (3, rarities, windows)."""

    @classmethod
    def of(
        cls, record: Record, preparation: Preparation, ranks: Ranks, *box: slice
    ) -> "WindowTails":
        """Map the cells in these rows and columns."""
        delta = np.full(record.shape, np.nan)
        shape = delta[box].shape
        size = next((g for g in (DEFAULT_WINDOW, 8, 4) if g <= min(shape)), None)
        if size is None or len(record) < Estimator(size).metadata.support.steps[0]:
            return cls(delta, np.empty((0, 2)), np.empty((3, len(RARITIES), 0)))
        planes, stride = _map(record, preparation, ranks, size, box), size // 2
        nearest = (
            np.rint((np.arange(cells) - (size - 1) / 2) / stride).astype(int).clip(0, windows - 1)
            for cells, windows in zip(shape, planes[0].shape, strict=True)
        )
        delta[box] = planes[0][np.ix_(*nearest)]
        sound, corner = np.isfinite(planes[0]), [side.start or 0 for side in box]
        centres = corner + np.argwhere(sound) * stride + (size - 1) / 2
        return cls(delta, centres, planes[1:, sound].reshape(3, len(RARITIES), -1))

    def persistence(self, cell: np.ndarray, tau: float, rarer: float) -> np.ndarray | None:
        """That around a cell, and the ends of its interval. None if no sound window is near."""
        weights = nearness(np.hypot(*(self.centres - cell).T))
        if not (near := weights > 0).any():
            return None
        logits = special.logit(self.chi[..., near].clip(1e-9, 1 - 1e-9))
        curve = interpolate.make_interp_spline(-np.log(RARITIES), logits, k=1, axis=1)
        chi, chi_rarer = (special.expit(curve(-np.log1p(-level))) for level in (tau, rarer))
        return persistence_of(chi, chi_rarer, tau, rarer, weights[near])


def _map(
    record: Record, preparation: Preparation, ranks: Ranks, size: int, box: tuple[slice, ...]
) -> np.ndarray:
    """Planes of delta, and then of `WindowTails.chi`. They are NaN where a window is unsound."""
    (season, trend), stride = preparation.removed, size // 2
    options = MapOptions(size, stride=stride, min_land=0.5, deseasonalize=season, detrend=trend)
    grid, ranks = record[:1, *box].grid, ranks.crop(*box)
    model = replace(WindowModel.of(record, options), grid=grid, rarities=_CHI_LAYERS)
    names = ["delta", *(name + end for end in WITH_ENDS for name in _CHI_LAYERS)]
    planes = np.empty((len(names), *model.centres.shape))

    def tile(rows: Span, columns: Span) -> None:
        cells = ranks.crop(rows.cells, columns.cells)
        data = cells.censor(model.settings, model.estimator.metadata.support)
        layers = estimate_windows(model, data, model.ground(rows, columns), structure={})
        sound, values = layers["flag"] & _UNUSABLE == 0, [layers[name] for name in names]
        planes[:, rows.windows, columns.windows] = np.where(sound, values, np.nan)

    axes = [spans(cells, size, stride, _TILE_CELLS // stride) for cells in grid.shape]
    in_threads(partial(tile, *pair) for pair in product(*axes))
    return planes
