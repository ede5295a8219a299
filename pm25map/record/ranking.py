"""Rank a large record block by block, so that each cell is ranked once for all tiles."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pm25map.engine.staging import Cut
from pm25map.raster.values import without_codes
from pm25map.record.land import count_codes
from pm25map.record.options import Preparation
from pm25map.record.preparation import Limits, prepare
from pm25map.record.ranks import Exceedances
from pm25map.record.time_structure import Ratio, time_structure
from pm25map.record.timeline import Timeline

_PLANES = {"enough": bool, "land": bool, "ties": float, "rounding": float}


class Ranked(NamedTuple):
    data: Exceedances
    structure: dict[str, Ratio]
    """The measures of `time_structure`. It is empty if there is no land."""
    codes: np.ndarray
    """How many of each cell's values were taken for codes of a missing value."""


@dataclass(frozen=True)
class _Block:
    """A block's ranks, packed into under half the memory of its values, since they are kept until
    the tiles of the next row have run."""

    planes: dict[str, np.ndarray]
    structure: dict[str, np.ndarray]
    valid: np.ndarray
    above: np.ndarray
    """Both hold eight steps in a byte."""
    scores: np.ndarray
    """The scores of the exceedances alone, in row order."""
    row_starts: np.ndarray
    """The index in `scores` at which each row starts, and finally their total number."""
    parts: int
    normal: np.ndarray | None


@dataclass(frozen=True)
class Ranking:
    """The engine's `CellWork` that gives a tile its `Ranked` cells, at some or all steps."""

    preparation: Preparation
    timeline: Timeline
    limits: Limits
    steps: slice = field(default_factory=lambda: slice(None))
    uncensored: bool = False
    """Whether to keep `Exceedances.normal`."""

    @property
    def facts(self) -> object:
        limits = self.limits.steps, self.limits.max_missing, self.limits.knows_anomalies
        return self.preparation, self.timeline.facts, limits, self.steps, self.uncensored

    def __call__(self, values: np.ndarray) -> _Block | None:
        if np.isnan(values).all():
            return None
        how = self.preparation, self.timeline, self.limits, self.uncensored
        clean = without_codes(values)
        data = prepare(clean[..., self.steps], *how)
        above = data.above
        return _Block(
            {name: getattr(data, name) for name in _PLANES} | {"codes": count_codes(values, clean)},
            {name: np.dstack(ratio) for name, ratio in time_structure(data, self.timeline).items()},
            np.packbits(data.valid, axis=-1),
            np.packbits(above, axis=-1),
            data.score.take(places := np.flatnonzero(above)),
            places.searchsorted(np.arange(len(above) + 1) * above[0].size),
            data.parts,
            data.normal,
        )

    def join(self, blocks: Sequence[tuple[Cut, _Block | None]], shape: tuple[int, int]) -> Ranked:
        steps, parts = len(self.timeline.elapsed), 1
        score, valid = (np.zeros((*shape, steps), kind) for kind in (np.float32, bool))
        planes = {name: np.zeros(shape, kind) for name, kind in _PLANES.items()}
        planes["codes"] = codes = np.zeros(shape, int)
        normal = np.zeros(score.shape, np.uint8) if self.uncensored else None
        structure: dict[str, np.ndarray] = {}
        for cut, block in blocks:
            if block is None:
                continue
            rows, columns = cut.source
            above = np.unpackbits(block.above[rows], axis=-1, count=steps).view(bool)
            in_rows, parts = np.zeros(above.shape, np.float32), block.parts
            scores = block.scores[block.row_starts[rows.start] : block.row_starts[rows.stop]]
            in_rows.ravel()[np.flatnonzero(above)] = scores
            score[cut.target] = in_rows[:, columns]
            valid[cut.target] = np.unpackbits(block.valid[cut.source], axis=-1, count=steps)
            if normal is not None and block.normal is not None:
                normal[cut.target] = block.normal[cut.source]
            for name, plane in block.planes.items():
                planes[name][cut.target] = plane[cut.source]
            for name, pair in block.structure.items():
                structure.setdefault(name, np.zeros((*shape, 2)))[cut.target] = pair[cut.source]
        del planes["codes"]
        tau, removed = self.preparation.tau, self.preparation.removed
        data = Exceedances(
            score, valid, **planes, tau=tau, parts=parts, removed=removed, normal=normal
        )
        ratios = {name: Ratio(*np.moveaxis(v, -1, 0)) for name, v in structure.items()}
        return Ranked(data, ratios, codes)
