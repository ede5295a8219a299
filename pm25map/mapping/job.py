"""All that is needed to map a raster, beside its values; and what a tile gives back."""

from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

from pm25map import __version__
from pm25map.errors import InputError
from pm25map.estimator.estimator import Estimator
from pm25map.estimator.metadata import Metadata
from pm25map.files import PathLike
from pm25map.layers import BOOTSTRAP_SUFFIXES
from pm25map.mapping.options import Options, choose_estimator
from pm25map.mapping.tiles import Span, spans, tile_size
from pm25map.processes.names import WITH_CHI
from pm25map.raster.dates.sequence import year_fraction
from pm25map.raster.grids.grid import Grid
from pm25map.raster.masks import region_mask

_FEWEST_YEARS = 3


@dataclass(frozen=True)
class TileResult:
    stack: np.ndarray
    """The job's layers, shaped (layers, window rows, window columns)."""
    flat_cells: int
    """Cells that have data but no exceedance."""


@dataclass(frozen=True)
class Job:
    """What every worker holds one copy of."""

    estimator: Estimator
    options: Options
    grid: Grid
    centres: Grid
    phase: np.ndarray | None
    layers: tuple[str, ...]
    device: str | None


@dataclass(frozen=True)
class Plan:
    job: Job
    rows: list[Span]
    columns: list[Span]
    inside: Any
    """Which windows are in the region, as a lazy array chunked like the tiles; or None."""
    attrs: dict[str, Any]

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        return _chunks(self.rows, self.columns)

    @property
    def facts(self) -> tuple[object, ...]:
        """With the raster's values, these decide every tile."""
        job, region = self.job, None if self.inside is None else self.inside.name
        phase = None if job.phase is None else job.phase.tolist()
        return (
            __version__,
            job.estimator.checksum,
            job.options,
            job.grid,
            phase,
            self.chunks,
            region,
        )


def plan_map(
    raster: xr.DataArray,
    *,
    window: int | None = None,
    estimator: Estimator | PathLike | None = None,
    region: Any = None,
    device: str | None = None,
    tile: int | None = None,
    **settings: Any,
) -> Plan:
    """Check a clean raster and the options against each other, without reading any values."""
    estimator = choose_estimator(estimator, window)
    options = Options(window=estimator.metadata.window if window is None else window, **settings)
    options.check(estimator, raster.shape)
    if tile is not None and not (isinstance(tile, int | np.integer) and tile >= 1):
        raise InputError(f"--tile is {tile!r}: give a whole number of windows, 1 or more.")
    size, stride, grid = options.window, options.stride, Grid.of(raster)
    tile = tile_size(raster.shape, size, stride, tile)
    rows, columns = (spans(cells, size, stride, tile) for cells in grid.shape)
    centres, phase = grid.windows(size, stride), _phase(raster, options.deseasonalize)
    layers = _layers(estimator.metadata, options, phase is not None)
    job = Job(estimator, options, grid, centres, phase, layers, device)
    inside = None if region is None else region_mask(region, centres, _chunks(rows, columns))
    return Plan(job, rows, columns, inside, _attributes(raster, job, region))


def _chunks(*axes: list[Span]) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(span.size for span in axis) for axis in axes)


def _phase(raster: xr.DataArray, needed: bool) -> np.ndarray | None:
    """Each step's place in its year, if the record is long enough to show a seasonal cycle."""
    phase = year_fraction(raster)
    if phase is not None and np.mod(np.diff(phase), 1).sum() >= _FEWEST_YEARS - 0.1:
        return phase
    if needed:
        raise InputError(
            f"--deseasonalize needs dated steps, shorter than a year, over {_FEWEST_YEARS} years "
            "or more: give such a record, or drop the option."
        )
    return None


def _layers(metadata: Metadata, options: Options, dated: bool) -> tuple[str, ...]:
    """The map's variables, with the flag last."""
    suffixes = ("", "_lower", "_upper", *(BOOTSTRAP_SUFFIXES if options.bootstrap else ()))
    return (
        *(name + suffix for name in metadata.prior for suffix in suffixes),
        *metadata.derived,
        *(["chi_fitted"] if metadata.process in WITH_CHI else []),
        "chi_empirical",
        *(["seasonality"] if dated else []),
        "autocorrelation",
        "flag",
    )


def _attributes(raster: xr.DataArray, job: Job, region: Any) -> dict[str, Any]:
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    attrs = {
        "title": f"Spatial dependence of the extremes of {raster.name or 'a raster'}",
        "source": f"pm25map {__version__}",
        "history": f"{now} mapped by pm25map {__version__}",
        "references": "Richards, Sainsbury-Dale, Zammit-Mangion and Huser (2024), JMLR 25(390)",
        "pm25map_version": __version__,
        "process": job.estimator.metadata.process,
        "estimator_sha256": job.estimator.checksum,
        **asdict(job.options),
        "deseasonalize": int(job.options.deseasonalize),
        "chi_distance_cells": job.options.window // 2,
        "steps": len(raster),
        **{name: raster.attrs[name] for name in ("inputs", "selection") if name in raster.attrs},
    }
    if "time" in raster.coords:
        first, last = (str(date)[:19].replace(" ", "T") for date in raster["time"].values[[0, -1]])
        attrs |= {"time_coverage_start": first, "time_coverage_end": last}
    if region is not None:
        attrs["region"] = "polygons" if hasattr(region, "geometry") else str(region)
    return attrs
