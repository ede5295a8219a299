"""The demo's data: four regions on two islands, each an independent Huser-Wadsworth process."""

import math

import geopandas
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import special

from pm25map.processes.base import Lattice
from pm25map.processes.catalogue import get_process
from pm25map.processes.geometry import with_mean_range
from pm25map.raster.grid import Axis, Grid

SIDE = 44
"""Cells along a region's side."""
MONTHS = 600
_SEA = 8
"""Cells of sea around the regions: half a window, so that windows are centred on every shore."""
# In the open Pacific, and on the equator so that all cells have the same shape.
GRID = Grid(Axis(-5.15, 0.1, 2 * (SIDE + _SEA)), Axis(-135.15, 0.1, 2 * (SIDE + _SEA)))

_PARAMETERS = ("range", "smoothness", "delta", "stretch", "rotation")
REGIONS = {
    region: dict(zip(_PARAMETERS, values, strict=True))
    for region, values in {
        "north-west": (80, 1.0, 0.2, 3.0, -math.pi / 4),
        "north-east": (300, 0.5, 0.3, 2.0, -1.4),
        "south-west": (260, 0.8, 0.1, 1 / 3, -math.pi / 4),
        "south-east": (60, 1.3, 0.65, 1.8, -0.4),
    }.items()
}
"""Ranges are in km."""


def cells_of(region: str) -> tuple[slice, slice]:
    row = _SEA + (SIDE if region.startswith("north") else 0)
    column = _SEA + (SIDE if region.endswith("east") else 0)
    return slice(row, row + SIDE), slice(column, column + SIDE)


def true_values(region: str) -> dict[str, float]:
    """A region's parameters, with the mean range, azimuth and axis ratio that follow from them."""
    given = REGIONS[region]
    stretch = given["stretch"]
    azimuth = (np.degrees(given["rotation"]) + (0 if stretch > 1 else 90)) % 180
    return {
        **with_mean_range(given),
        "azimuth": float(azimuth),
        "axis_ratio": max(stretch, 1 / stretch),
    }


def coast() -> geopandas.GeoSeries:
    """A northern and a southern island, each a rounded oblong with bays.

    The strait is wider than half a window, so no window of mostly land is centred in it.
    """
    angle = np.linspace(0, 2 * np.pi, 360, endpoint=False)
    radius = (np.cos(angle) ** 6 + np.sin(angle) ** 6) ** (-1 / 6)
    radius *= 1 + 0.025 * np.sin(5 * angle + 1) + 0.02 * np.sin(13 * angle)
    x, y = 4.1 * radius * np.cos(angle), 2.42 + 1.85 * radius * np.sin(angle)
    shores = [np.column_stack([GRID.x.mean() + side * x, side * y]) for side in (1, -1)]
    return geopandas.GeoSeries(shapely.polygons(shores), crs=GRID.wkt)


def is_land() -> np.ndarray:
    return shapely.contains_xy(coast().union_all(), *np.meshgrid(GRID.x, GRID.y))


def simulate_islands(seed: int = 0) -> xr.DataArray:
    """Simulate the demo's data: two islands, each with two regions of known parameters.

    Parameters
    ----------
    seed
        The same seed gives the same values.

    Returns
    -------
    DataArray
        Monthly concentrations with log-normal margins, and NaN over the sea. With `min_land=0.5`
        their map reaches the coast.

    Examples
    --------
    >>> pm25map.simulate_islands(seed=1).shape
    (600, 104, 104)
    """
    rng = np.random.default_rng(seed)
    process = get_process("hw")
    cell_km = GRID.cell_size_km(np.zeros(1), np.zeros(1))[0].item()
    u = np.full((MONTHS, *GRID.shape), np.nan)
    for region, given in REGIONS.items():
        parameters = {**given, "range": given["range"] / cell_km}
        u[:, *cells_of(region)] = process.simulate(parameters, Lattice(SIDE, SIDE), MONTHS, rng)
    x, y = np.meshgrid(GRID.x - GRID.x.mean(), GRID.y)
    typical = np.where(is_land(), 15 + 35 * np.exp(-(x**2 + y**2) / 8), np.nan)
    values = typical * np.exp(0.4 * special.ndtri(u.clip(1e-12, 1 - 1e-12)))
    return xr.DataArray(
        values.astype(np.float32),
        {"time": pd.date_range("1971-01", periods=MONTHS, freq="MS"), **GRID.coords()},
        ("time", *GRID.dims),
        name="simulated_pm25",
        attrs={"long_name": "Simulated PM2.5", "units": "ug m-3", "grid_mapping": "spatial_ref"},
    )
