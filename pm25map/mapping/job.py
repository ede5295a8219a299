"""The dependence map as a per-tile job, checked against its raster before any value is read."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pm25map.errors import EstimatorError, InputError
from pm25map.estimator.device_names import device_kind, expects_gpu
from pm25map.estimator.estimator import Estimator
from pm25map.estimator.metadata import Metadata, Support
from pm25map.estimator.storage import SHIPPED_PRIORS
from pm25map.estimator.support import check_record
from pm25map.layers import BOOTSTRAP_SUFFIXES
from pm25map.mapping.attributes import attributes
from pm25map.mapping.options import DEFAULT_WINDOW, MapOptions, Settings
from pm25map.mapping.report import tally, why_empty
from pm25map.mapping.tiling.plan import Plan, TileResult
from pm25map.mapping.tiling.tiles import GPU_SPAN, Span, tile_size
from pm25map.margins.options import Preparation
from pm25map.margins.timeline import Timeline
from pm25map.options import pick
from pm25map.processes.catalogue import with_chi
from pm25map.raster.geometries import is_geometry
from pm25map.raster.grids.grid import Grid

if TYPE_CHECKING:
    from pm25map.mapping.window_estimates import Ranked

MAX_RESAMPLED_STEPS = 100_000_000


@dataclass(frozen=True)
class MapJob:
    estimator: Estimator
    settings: Settings
    grid: Grid
    timeline: Timeline
    device: str | None = None

    @classmethod
    def of(cls, raster: xr.DataArray, options: MapOptions) -> "MapJob":
        """Refuse what the estimator was not trained for, or a clean raster cannot give."""
        estimator = choose_estimator(options.estimator, options.window, options.prior)
        settings = Settings(**pick(vars(options), Settings))
        if settings.window is None:
            settings = replace(settings, window=estimator.metadata.window)
        if options.estimator is None:
            settings = replace(settings, prior=options.prior or SHIPPED_PRIORS[0])
        _check_estimator(settings, estimator.metadata, len(raster))
        _check_raster(settings, estimator.metadata.window, raster.shape)
        timeline = Timeline.of(raster)
        timeline.check(settings)
        device_kind(options.device)
        return cls(estimator, settings, Grid.of(raster), timeline, options.device)

    @property
    def window(self) -> int:
        return self.estimator.metadata.window

    @property
    def centres(self) -> Grid:
        return self.grid.windows(self.window, self.settings.stride)

    @cached_property
    def layers(self) -> tuple[str, ...]:
        """The map's variables, with the flag last."""
        about, resampled = self.estimator.metadata, self.settings.bootstrap
        suffixes = ("", "_lower", "_upper", *(BOOTSTRAP_SUFFIXES if resampled else ()))
        has_chi = "chi_fitted" in about.targets or with_chi(about.process, about.prior)
        names = (
            *(name + suffix for name in about.targets for suffix in suffixes),
            *about.derived,
            *(["chi_fitted"] if has_chi else []),
            "chi_empirical",
            *(["seasonality"] if self.timeline.phase is not None else []),
            "trend",
            "autocorrelation",
            "flag",
        )
        return tuple(dict.fromkeys(names))

    @property
    def facts(self) -> object:
        return self.estimator.checksum, self.settings, self.grid, self.timeline.facts, self.layers

    @property
    def cell_facts(self) -> object:
        about = self.estimator.metadata.support
        served = about.steps, about.max_missing, about.knows_anomalies
        return pick(vars(self.settings), Preparation), served, self.timeline.facts

    def cell_work(self, values: np.ndarray) -> "Ranked":
        from pm25map.mapping.window_estimates import rank_tile  # only tiles need torch

        return rank_tile(self, values)

    def window_work(
        self, done: "Ranked", rows: Span, columns: Span, inside: np.ndarray | None
    ) -> TileResult:
        from pm25map.mapping.window_estimates import map_tile

        own = done.crop(*(slice(span.cells.stop - span.cells.start) for span in (rows, columns)))
        layers = map_tile(self, own, rows.windows, columns.windows, inside)
        flat = (own.data.enough & ~own.data.land)[: rows.own, : columns.own]
        stack = np.stack([layers[name] for name in self.layers], dtype=np.float32)
        return TileResult(stack, tally(layers["flag"], flat))

    def run(
        self, values: np.ndarray, rows: Span, columns: Span, inside: np.ndarray | None
    ) -> TileResult:
        return self.window_work(self.cell_work(values), rows, columns, inside)

    def conclude(self, result: xr.Dataset, counts: Mapping[str, float]) -> xr.Dataset:
        if cause := why_empty(counts, self.settings):
            raise InputError(cause)
        return result.assign_attrs(cells_without_exceedance=counts["flat cells"])


def plan_map(raster: xr.DataArray, options: MapOptions) -> Plan[MapJob]:
    job = MapJob.of(raster, options)
    if job.estimator.metadata.margins != "ranks":
        raise EstimatorError(
            "This estimator was trained on exact margins, and would give biased maps from "
            "ranks: train one with `pm25map train --margins ranks`."
        )
    tile = options.tile
    if tile is None and expects_gpu(options.device):
        tile = tile_size(raster.shape, job.window, options.stride, None, GPU_SPAN)
    return Plan.over(
        job,
        job.grid,
        len(raster),
        _attributes(raster, job, options.region),
        window=job.window,
        stride=options.stride,
        tile=tile,
        region=options.region,
    )


def served_by(attrs: Mapping[str, Any]) -> Support:
    """What the estimator of a map serves. The first maps, which do not say, had the paper's."""
    if "estimator_support" in attrs:
        return Support(**json.loads(attrs["estimator_support"]))
    return Estimator(DEFAULT_WINDOW, "map").metadata.support


def choose_estimator(estimator: Any, window: int | None, prior: str | None = None) -> Estimator:
    """The given estimator or file, or else the shipped one for the window and the prior."""
    if estimator is None:
        return Estimator(DEFAULT_WINDOW if window is None else window, prior)
    if prior is not None:
        raise InputError("An estimator of your own has its own prior: drop --prior or --estimator.")
    return estimator if isinstance(estimator, Estimator) else Estimator(estimator)


def _check_estimator(settings: Settings, about: Metadata, steps: int) -> None:
    support = about.support
    if settings.window != about.window:
        raise EstimatorError(
            f"--window is {settings.window}, but the estimator is for windows of {about.window} "
            "cells: drop --window, or give another --estimator."
        )
    check_record(about, steps, settings.tau)
    if settings.min_land < support.min_land:
        raise EstimatorError(
            f"--min-land is {settings.min_land:g}, but the estimator was trained on at least "
            f"{support.min_land:.0%} land: use {support.min_land:g} or more."
        )
    if settings.max_missing > support.max_missing > 0:
        raise EstimatorError(
            f"--max-missing is {settings.max_missing:g}, but the estimator was trained on gaps of "
            f"up to {support.max_missing:.0%}: use {support.max_missing:g} or less."
        )


def _check_raster(settings: Settings, window: int, shape: tuple[int, ...]) -> None:
    steps, rows, columns = shape
    if min(rows, columns) < window:
        raise InputError(
            f"The selection is {rows} x {columns} cells, so no window of {window} x "
            f"{window} fits: select a larger area, or a smaller --window."
        )
    if settings.bootstrap * steps > MAX_RESAMPLED_STEPS:
        raise InputError(
            f"{settings.bootstrap:,} resamples of {steps:,} steps pass the limit of "
            f"{MAX_RESAMPLED_STEPS:,} in all: use --bootstrap {MAX_RESAMPLED_STEPS // steps}."
        )
    if settings.block > max(steps // 4, 1):
        raise InputError(
            f"Blocks of {settings.block} steps leave too few to resample in a record of {steps}: "
            f"use --block {steps // 4} or less."
        )


def _attributes(raster: xr.DataArray, job: MapJob, region: Any) -> dict[str, Any]:
    title = f"Spatial dependence of the extremes of {raster.name or 'a raster'}"
    attrs = {
        **attributes(title, raster, vars(job.settings), job.estimator, region),
        "references": "Richards, Sainsbury-Dale, Zammit-Mangion and Huser (2024), JMLR 25(390)",
        "process": job.estimator.metadata.process,
        "estimator_sha256": job.estimator.checksum,
        "estimator_support": json.dumps(asdict(job.estimator.metadata.support)),
        "chi_distance_cells": job.window // 2,
    }
    if region is not None:
        attrs["region"] = "polygons" if is_geometry(region) else str(region)
    return attrs
