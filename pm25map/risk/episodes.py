"""Simulated steps of a whole region, in the data's units."""

from collections.abc import Iterator
from datetime import timedelta
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from tqdm import tqdm

from pm25map.estimator.kernels import linear
from pm25map.margins.distributions import Dated
from pm25map.margins.years import Year
from pm25map.outputs.events import write_events
from pm25map.raster.grids.grid import Grid
from pm25map.risk import common_factor as law
from pm25map.risk.copula import Copula, unit_vectors
from pm25map.risk.shares import draw_noise

_KNOTS = slice(20, 500, 5)  # of `common_factor.LEVELS`: from -6 to 18, a quarter apart
_VALUES_AT_ONCE, _IN_CACHE = 24_000_000, 500_000


class Simulator:
    """Draws fields, given the land's scores, its model and its margins."""

    def __init__(self, land: np.ndarray, scores: np.ndarray, model: Copula, margins: Dated) -> None:
        vectors, table = unit_vectors(scores), law.scores()[:, _KNOTS].clip(-7, 7)
        self._model, self._weights = model, model.weights(vectors)
        self._places, self._steps = torch.from_numpy(np.flatnonzero(land)), scores.shape[1]
        parts = (
            margins.zero,
            margins.mean,
            margins.spread,
            margins.residual(table[model.kinds(vectors)]),
        )
        self._margins = [torch.from_numpy(part.astype(np.float32)) for part in parts]

    @torch.no_grad()
    def fill(self, fields: np.ndarray, season: int, rng: np.random.Generator) -> None:
        """Draw the land of fields shaped (draws, rows * columns)."""
        sources = self._model.sources(draw_noise(self._steps, len(fields), rng))
        knots, size = law.LEVELS[_KNOTS], max(_IN_CACHE // len(fields), 256)
        for start in range(0, len(self._weights), size):
            cells = slice(start, start + size)
            zero, mean, spread, residuals = (part[cells] for part in self._margins)
            roots = torch.addcmul(mean[:, season, None], spread[:, season, None], residuals)
            place = linear(self._weights[cells], sources).sub_(knots[0]).div_(knots[1] - knots[0])
            below = place.clamp_(0, len(knots) - 1.001).long()
            root = roots.gather(1, below).addcmul_(roots.diff().gather(1, below), place.frac_())
            values = root.clamp_(min=0).pow_(3).add_(zero).T.contiguous()
            torch.from_numpy(fields).index_copy_(1, self._places[cells], values)


def write_episodes(
    path: Path,
    raster: xr.DataArray,
    simulator: Simulator,
    year: Year,
    count: int,
    seed: int,
    attrs: dict[str, Any],
    *,
    overwrite: bool,
    progress: bool,
) -> None:
    """Write `count` steps, shared evenly among the seasons."""
    seasons = ((np.arange(count) + 0.5) * len(year.steps) / count).astype(int)
    counts = np.bincount(seasons, minlength=len(year.steps))
    frequency = year.steps[seasons] / counts[seasons]
    frequency *= year.steps.sum() / frequency.sum()
    within = np.arange(count) - np.searchsorted(seasons, seasons)
    # CF wants times to differ. A second apart, they still say the season.
    dates = [
        year.dates[s] + timedelta(seconds=int(n)) for s, n in zip(seasons, within, strict=True)
    ]
    grid, cells = Grid.of(raster), raster[0].size
    rng, at_once = np.random.default_rng([seed, 1]), max(_VALUES_AT_ONCE // cells, 1)

    def blocks() -> Iterator[np.ndarray]:
        # One is filled while the other is written.
        buffers = cycle(np.full((2, min(at_once, counts.max()), cells), np.nan, np.float32))
        with tqdm(desc="Episodes", unit="step", total=count, disable=not progress) as bar:
            for season, wanted in enumerate(counts):
                for done in range(0, wanted, at_once):
                    block = next(buffers)[: wanted - done]
                    simulator.fill(block, season, rng)
                    yield block.reshape(-1, *grid.shape)
                    bar.update(len(block))

    labels = {
        "long_name": f"Simulated {raster.name or 'values'}",
        "units": raster.attrs.get("units", "1"),
    }
    write_events(path, grid, dates, frequency, blocks(), labels, attrs, overwrite)
