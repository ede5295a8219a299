"""The map of dependence, as a job that the engine runs on each tile."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from pm25map.argument_types import PathLike
from pm25map.engine.lazy import lazy_stack
from pm25map.engine.plan import CellWork, Plan, Tile, TileJob, TileResult, tile_size
from pm25map.errors import REGRID, EstimatorError, InputError
from pm25map.layers import NO_ESTIMATE, Flag
from pm25map.models.pooling.second_pass import Pooling
from pm25map.models.windows.doubts import mark_interpolated
from pm25map.models.windows.model import WindowModel
from pm25map.models.windows.options import MapOptions, ReachOptions, Settings, expects_gpu
from pm25map.options import named
from pm25map.raster.interpolation import is_interpolated, tested_part
from pm25map.record.land import note_codes
from pm25map.record.ranking import Ranked
from pm25map.record.record import Record

# Cells along a tile's side. Over Asia, tiles of 32 spend a second more on their halos and their
# files. A tile also bounds the estimator's blocks, and a GPU wants large ones.
_CPU_SPAN, _GPU_SPAN = 64, 128


@dataclass(frozen=True)
class MapJob(TileJob):
    model: WindowModel
    pooling: Pooling | None = None

    @property
    def layers(self) -> tuple[str, ...]:
        *estimates, flag = self.model.layers
        pooled = self.pooling.layers if self.pooling else ()
        return *dict.fromkeys([*estimates, *pooled]), flag

    @property
    def stacked(self) -> tuple[str, ...]:
        return self.pooling.stacked if self.pooling else self.model.layers

    @property
    def second_pass(self) -> Pooling | None:
        return self.pooling

    @property
    def facts(self) -> object:
        return self.model.facts, self.pooling and self.pooling.facts

    @property
    def inputs(self) -> tuple[CellWork | None, ...]:
        return (replace(self.model.ranking, uncensored=bool(self.pooling)),)

    @property
    def requirement(self) -> Callable[[], None] | None:
        return self.model.requirement

    def loaded(self) -> "MapJob":
        import pm25map.models.windows.estimates  # noqa: F401 (torch takes over a second)

        return self

    def run(self, tile: Tile, ranked: Ranked) -> TileResult:
        from pm25map.models.windows.estimates import estimate_windows  # only tiles need torch

        data = ranked.data
        ground = self.model.ground(tile.rows, tile.columns)
        layers = estimate_windows(self.model, data, ground, tile.inside, ranked.structure)
        counts = tally(layers["flag"], (data.enough & ~data.land)[tile.unshared])
        sample = {}
        if self.pooling:
            layers |= self.pooling.measure(data, ground, layers)
            sample = self.pooling.sample(tile, data, layers)
        stack = np.stack([layers[name] for name in self.stacked], dtype=np.float32)
        return TileResult(
            stack, {**counts, "codes": int(ranked.codes[tile.unshared].sum())}, sample
        )

    def conclude(self, result: xr.Dataset, counts: Mapping[str, float]) -> xr.Dataset:
        note_codes(counts["codes"])
        if cause := why_empty(counts, self.model.settings):
            raise InputError(cause)
        return result.assign_attrs(cells_without_exceedance=counts["flat cells"])


def plan_map(record: Record, options: MapOptions, reads: bool = True) -> Plan[MapJob]:
    """Check the options and plan the tiles. With `ReachOptions` the map also has pooled layers.

    If `reads` is true, a sample of the values is read to see whether they were interpolated.
    Otherwise `lazy_layers` sets that flag.
    """
    model = WindowModel.of(record, options)
    if model.estimator.metadata.margins != "ranks":
        raise EstimatorError(
            "This estimator was trained on exact margins, and would give biased maps from "
            "ranks: train one with `pm25map train --margins ranks`."
        )
    pooling = None
    tile = options.tile
    if isinstance(options, ReachOptions):
        model = model.with_rare_levels(record, options)
        pooling = Pooling.of(model, options.distances, record.years)
    model = replace(model, interpolated=reads and is_interpolated(record.data))
    if tile is None:
        span = _GPU_SPAN if expects_gpu(options.device) else _CPU_SPAN
        tile = tile_size(record.data.shape, model.window, options.stride, None, span)
    return Plan.over(
        MapJob(model, pooling),
        model.grid,
        len(record),
        {},
        window=model.window,
        stride=options.stride,
        tile=tile,
        region=options.region,
    )


def lazy_layers(record: Record, plan: Plan[MapJob], scratch: PathLike | None) -> list[Any]:
    """Return the layers as Dask arrays, without reading any value, not even for interpolation."""
    *layers, flag = lazy_stack(record.data, plan, scratch)
    sample = dask.array.asarray(record.data.data[tested_part(record.data.shape)]).rechunk(-1)
    verdict = dask.array.blockwise(is_interpolated, "", sample, "tyx", concatenate=True, dtype=bool)
    return [*layers, mark_interpolated(flag.astype(int), verdict)]


def tally(flag: np.ndarray, flat_cells: np.ndarray) -> dict[str, int]:
    """Count a tile's windows and flat cells, for `why_empty`."""
    in_region = flag & Flag.OUTSIDE_REGION == 0
    marks = {
        "estimated": flag & NO_ESTIMATE == 0,
        "in the region": in_region,
        "on land": in_region & (flag & Flag.NOT_ENOUGH_LAND == 0),
        "flat cells": flat_cells,
    }
    return {name: int(where.sum()) for name, where in marks.items()}


def why_empty(counts: Mapping[str, float], settings: Settings) -> str | None:
    """If a map has no estimate at all, explain why. `counts` is the sum of its tiles' tallies."""
    if counts["estimated"]:
        return None
    if not counts["in the region"]:
        return f"No window is centred in {named('region')}: check that it overlaps the selection."
    if counts["on land"]:
        return (
            "Every land window has cells too narrow, wide or skewed for the estimator: train "
            f"one with `pm25map train --aspect`, or {REGRID}."
        )
    cells = counts["flat cells"]
    flat = f" ({cells:,} cells are constant or too tied to exceed tau)" if cells else ""
    return (
        f"No complete window: none of {settings.window} x {settings.window} cells is at least "
        f"{settings.min_land:.0%} land with at most {settings.max_missing:.0%} of steps missing"
        f"{flat}. Try a smaller {named('window')}, {named('min_land', 0.5)}, or another area."
    )
