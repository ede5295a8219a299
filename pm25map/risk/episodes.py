"""Simulated steps of a whole region, in the data's units."""

from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from tqdm import tqdm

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
    """Draws the values of cells, given their scores, their model and their margins."""

    def __init__(self, scores: np.ndarray, model: Copula, margins: Dated) -> None:
        self._vectors, self._model = unit_vectors(scores), model
        kinds, table = model.kinds(self._vectors), law.scores()[:, _KNOTS].clip(-7, 7)
        self._residuals = torch.from_numpy(margins.residual(table[kinds]).astype(np.float32))
        self._curves = [
            torch.from_numpy(v.astype(np.float32))
            for v in (margins.zero, margins.mean, margins.spread)
        ]

    def draw(self, season: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """Values shaped (draws, cells)."""
        noise, knots = draw_noise(self._vectors.shape[1], count, rng), law.LEVELS[_KNOTS]
        values, size = torch.empty(count, len(self._vectors)), max(_IN_CACHE // count, 256)
        for start in range(0, len(self._vectors), size):
            cells = slice(start, start + size)
            place = torch.from_numpy(self._model.draw(self._vectors[cells], noise))
            place.sub_(knots[0]).div_(knots[1] - knots[0]).clamp_(0, len(knots) - 1.001)
            zero, mean, spread = (curve[cells] for curve in self._curves)
            roots = torch.addcmul(
                mean[:, season, None], spread[:, season, None], self._residuals[cells]
            )
            below = place.long()
            root = roots.gather(1, below).addcmul_(roots.diff().gather(1, below), place.frac_())
            values[:, cells] = root.clamp_(min=0).pow_(3).add_(zero).T
        return values.numpy()


def write_episodes(
    path: Path,
    raster: xr.DataArray,
    land: np.ndarray,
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
    rng, at_once = np.random.default_rng([seed, 1]), max(_VALUES_AT_ONCE // land.size, 1)

    def blocks() -> Iterator[np.ndarray]:
        fields = np.full((min(at_once, counts.max()), land.size), np.nan, np.float32)
        cells = torch.from_numpy(np.flatnonzero(land))
        with tqdm(desc="Episodes", unit="step", total=count, disable=not progress) as bar:
            for season, wanted in enumerate(counts):
                for done in range(0, wanted, at_once):
                    values = simulator.draw(season, min(at_once, wanted - done), rng)
                    block = fields[: len(values)]
                    torch.from_numpy(block).index_copy_(1, cells, torch.from_numpy(values))
                    yield block.reshape(-1, *land.shape)
                    bar.update(len(values))

    labels = {
        "long_name": f"Simulated {raster.name or 'values'}",
        "units": raster.attrs.get("units", "1"),
    }
    write_events(path, Grid.of(raster), dates, frequency, blocks(), labels, attrs, overwrite)
