"""What the regional model takes from a raster: all ranks, and delta from the window map."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import ndimage, special

from pm25map.errors import InputError
from pm25map.estimator.devices import one_thread
from pm25map.layers import NO_ESTIMATE, Flag
from pm25map.mapping.job import choose_estimator, plan_map
from pm25map.mapping.options import DEFAULT_WINDOW, MapOptions
from pm25map.mapping.tiling.gathering import gather
from pm25map.mapping.tiling.plan import Plan, TileResult
from pm25map.mapping.tiling.tiles import Span
from pm25map.margins.options import Preparation
from pm25map.margins.preparation import uniform_ranks
from pm25map.margins.timeline import Timeline
from pm25map.raster.grids.grid import Grid

MOST_VALUES = 400_000_000
_UNUSABLE = NO_ESTIMATE | Flag.TOO_MANY_TIES | Flag.MISFIT
_FARTHEST_FILL = 8  # cells


@dataclass(frozen=True, eq=False)
class RanksJob:
    """Its layers are the steps."""

    preparation: Preparation
    timeline: Timeline

    @property
    def layers(self) -> tuple[str, ...]:
        return tuple(map(str, range(len(self.timeline.elapsed))))

    @property
    def facts(self) -> object:
        return "ranks", self.preparation, self.timeline.facts

    @one_thread()
    def run(
        self, values: np.ndarray, rows: Span, columns: Span, inside: np.ndarray | None
    ) -> TileResult:
        return TileResult(uniform_ranks(values, self.preparation, self.timeline).transpose(2, 0, 1))

    def conclude(self, result: xr.Dataset, counts: Mapping[str, float]) -> xr.Dataset:
        return result


def check_size(raster: xr.DataArray) -> None:
    if raster.size > MOST_VALUES:
        raise InputError(
            f"A regional model holds its record in memory, and {raster.size:,} values pass its "
            f"limit of {MOST_VALUES:,}: choose a part with --bbox or --time, or use --coarsen."
        )


def in_memory(raster: xr.DataArray) -> xr.DataArray:
    """Read a clean raster once, for the several passes that a regional model makes."""
    check_size(raster)
    return raster.compute()


def ranks_of(raster: xr.DataArray, preparation: Preparation, label: str = "") -> np.ndarray:
    """Ranks over n + 1, shaped as the raster, and NaN off the land."""
    timeline = Timeline.of(raster)
    timeline.check(preparation)
    job = RanksJob(preparation, timeline)
    return gather(raster, Plan.over(job, Grid.of(raster), len(raster), {}), label=label)[0]


def scores_of(ranks: np.ndarray, land: np.ndarray) -> np.ndarray:
    """The Gaussian scores of the land, shaped (cells, steps).

    A gap takes the nearest cell's rank. Left empty, it would part neighbours that are alike.
    """
    cells = np.ascontiguousarray(ranks[:, land].T)
    for step in np.flatnonzero(np.isnan(cells).any(axis=0)):
        missing = np.isnan(ranks[step])
        if not missing.all():
            distance, nearest = ndimage.distance_transform_edt(missing, return_indices=True)
            near = np.where(distance <= _FARTHEST_FILL, ranks[step][*nearest], np.nan)
            cells[:, step] = near[land]
    return np.nan_to_num(special.ndtri(cells, out=cells), copy=False)


def delta_of(raster: xr.DataArray, preparation: Preparation, label: str = "") -> np.ndarray:
    """The window map's delta at each cell; NaN where the nearest window has no sound estimate."""
    shape = raster.shape[1:]
    size = next((g for g in (DEFAULT_WINDOW, 8, 4) if g <= min(shape)), None)
    if size is None or len(raster) < choose_estimator(None, size).metadata.support.steps[0]:
        return np.full(shape, np.nan)
    options = MapOptions(
        size,
        stride=size // 2,
        min_land=0.5,
        deseasonalize=preparation.deseasonalize,
        detrend=preparation.detrend,
        tile=128 // size,
    )
    plan = plan_map(raster, options)
    layers = dict(zip(plan.job.layers, gather(raster, plan, label=label)[0], strict=True))
    return at_cells(sound_delta(layers["delta"], layers["flag"]), plan.centres, Grid.of(raster))


def sound_delta(delta: np.ndarray, flag: np.ndarray) -> np.ndarray:
    return np.where(np.nan_to_num(flag).astype(int) & _UNUSABLE == 0, delta, np.nan)


def at_cells(layer: np.ndarray, centres: Grid, cells: Grid) -> np.ndarray:
    """The value of the window that is centred nearest to each cell."""
    rows, columns = (
        np.rint((own.values - axis.start) / axis.step).astype(int).clip(0, axis.size - 1)
        for own, axis in ((cells.rows, centres.rows), (cells.columns, centres.columns))
    )
    return layer[rows[:, None], columns]


def mean_delta(deltas: np.ndarray) -> float:
    known = deltas[np.isfinite(deltas)]
    return float(known.mean()) if known.size else np.nan
