"""Say what a map would make of a raster, before any long work."""

import math

import numpy as np

from pm25map.errors import REGRID, InputError, Pm25mapError
from pm25map.layers import Flag
from pm25map.models.windows.estimator import Estimator
from pm25map.models.windows.model import WindowModel
from pm25map.models.windows.options import DEFAULT_WINDOW, MapOptions, Settings
from pm25map.models.windows.windows import Ground
from pm25map.options import named
from pm25map.raster.arrays import RasterLike, describe_input, standardize
from pm25map.raster.grid import Grid
from pm25map.raster.interpolation import is_interpolated
from pm25map.record.census import Cell, Census, take_census
from pm25map.record.record import Record
from pm25map.report.advice import REASONS


def describe_raster(
    raster: RasterLike,
    window: int | None = None,
    *,
    tau: float = Settings.tau,
    max_missing: float = Settings.max_missing,
    min_land: float = Settings.min_land,
) -> dict[str, str]:
    """Say how a raster was understood, and what a map would make of it.

    The data are read once, with bounded memory.

    Parameters
    ----------
    raster
        Steps on a regular grid: from `open_raster`, or a DataArray or Dataset of your own.
    window, tau, max_missing, min_land
        As for `map_dependence`.

    Returns
    -------
    dict
        What `pm25map inspect` prints: lines of text by their headings.

    Examples
    --------
    >>> pm25map.describe_raster(raster)["Dates"]
    '240 steps, monthly, 2001-01 to 2020-12'
    """
    options = MapOptions(window, tau=tau, max_missing=max_missing, min_land=min_land)
    window = DEFAULT_WINDOW if options.window is None else options.window
    if window < 2 or not 0.5 <= tau < 1:
        raise InputError(
            f"Give a {named('window')} of 2 or more, and a {named('tau')} from 0.5 to below 1."
        )
    raster = standardize(raster)
    raster = raster if raster.chunks else raster.chunk("auto")
    grid, support = Grid.of(raster), Estimator(DEFAULT_WINDOW).metadata.support

    def supported(rows: slice) -> np.ndarray:
        centres = grid.windows(window)
        return Ground.at(grid, centres.y[rows], centres.x).supported_by(support)

    census = take_census(raster.data, window, tau, max_missing, min_land, supported)
    lines = {
        **describe_input(raster),
        **_land(census, tau, max_missing),
        "Windows": _windows(census, grid, window, min_land),
    }
    if is_interpolated(raster):
        lines["Doubtful"] = f"All windows {REASONS[Flag.INTERPOLATED]}"
    try:
        WindowModel.of(Record(raster), options)
    except Pm25mapError as refusal:
        lines["No map"] = str(refusal)
    return lines


def _land(census: Census, tau: float, max_missing: float) -> dict[str, str]:
    cells = census.cells
    land = cells[Cell.LAND] + cells[Cell.LAND_WITH_GAPS]
    lines = {
        "Land": f"{land:,} of {sum(cells.values()):,} cells, "
        f"{cells[Cell.LAND_WITH_GAPS]:,} of them with missing steps",
        "Not land": f"{cells[Cell.NO_DATA]:,} without data, "
        f"{cells[Cell.TOO_MANY_GAPS]:,} missing over {100 * max_missing:g}% of steps, "
        f"{cells[Cell.NEVER_EXCEEDS]:,} constant or never above tau = {tau:g}",
    }
    if census.tied is not None:
        lines["Ties"] = (
            f"{census.tied:.1%} of exceedances repeat a value of their cell "
            f"(from {census.sampled:,} land cells)"
        )
    return lines


def _windows(census: Census, grid: Grid, window: int, min_land: float) -> str:
    possible = math.prod(max(size - window + 1, 0) for size in grid.shape)
    kind = "complete" if min_land == 1 else f"at least {min_land:.0%} land"
    text = f"{census.windows:,} {kind} {window} x {window} windows, of {possible:,}"
    if census.unsupported:
        return (
            f"{text}; {census.unsupported:,} more have cells too narrow, wide or skewed: {REGRID}"
        )
    if census.windows:
        return text
    return (
        f"{text}: try a larger area, a smaller {named('window')}, or a lower "
        f"{named('min_land')} when mapping"
    )
