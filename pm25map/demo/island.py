"""The demo's data: four regions of an island, each an independent Huser-Wadsworth process."""

import geopandas
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import special

from pm25map.processes.base import Lattice
from pm25map.processes.catalogue import get_process
from pm25map.raster.axes import Axis
from pm25map.raster.geometry import Grid

SIDE = 44
"""Cells along a region's side."""
MONTHS = 600
# In the open Pacific, and on the equator so that all cells have the same shape.
GRID = Grid(Axis(-4.35, 0.1, 2 * SIDE), Axis(-134.35, 0.1, 2 * SIDE))

REGIONS = {
    "north-west": {"range": 80, "smoothness": 1.0, "delta": 0.2, "stretch": 3.0, "rotation": -0.785},
    "north-east": {"range": 300, "smoothness": 0.5, "delta": 0.3, "stretch": 2.0, "rotation": -1.4},
    "south-west": {"range": 220, "smoothness": 1.5, "delta": 0.35, "stretch": 0.6, "rotation": -0.785},
    "south-east": {"range": 60, "smoothness": 0.8, "delta": 0.65, "stretch": 1.8, "rotation": -0.3},
}  # fmt: skip
"""Ranges are in km."""


def cells_of(region: str) -> tuple[slice, slice]:
    row, column = SIDE * region.startswith("north"), SIDE * region.endswith("east")
    return slice(row, row + SIDE), slice(column, column + SIDE)


def true_values(region: str) -> dict[str, float]:
    """A region's parameters, with the azimuth and the axis ratio that follow from them."""
    given = REGIONS[region]
    stretch = given["stretch"]
    azimuth = (np.degrees(given["rotation"]) + (0 if stretch > 1 else 90)) % 180
    return {**given, "azimuth": float(azimuth), "axis_ratio": max(stretch, 1 / stretch)}


def coast() -> geopandas.GeoSeries:
    """A rounded square with bays."""
    angle = np.linspace(0, 2 * np.pi, 360, endpoint=False)
    radius = 4.05 / (np.cos(angle) ** 4 + np.sin(angle) ** 4) ** 0.25
    radius *= 1 + 0.035 * np.sin(5 * angle + 1) + 0.025 * np.sin(11 * angle)
    shore = np.column_stack([GRID.x.mean() + radius * np.cos(angle), radius * np.sin(angle)])
    return geopandas.GeoSeries([shapely.Polygon(shore)], crs=GRID.wkt)


def is_land() -> np.ndarray:
    return shapely.contains_xy(coast().iloc[0], *np.meshgrid(GRID.x, GRID.y))


def simulate_island(seed: int = 0) -> xr.DataArray:
    """Monthly concentrations with log-normal margins, higher inland, and NaN over the sea."""
    rng, process = np.random.default_rng(seed), get_process("hw")
    cell_km = GRID.cell_size_km(np.zeros(1), np.zeros(1))[0].item()
    u = np.empty((MONTHS, *GRID.shape))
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
