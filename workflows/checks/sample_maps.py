"""Maps for the checks: the user's own, or three of noise, in which any shift or flip shows."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyproj

from pm25map import Flag, write_map
from pm25map.io.results.maps import label_map
from pm25map.raster.grid import Axis, Grid

GRIDS = {
    "degrees": Grid(Axis(8.125, 0.25, 88), Axis(68.125, 0.25, 80)),
    "projected": Grid(Axis(1.6e6, 3e4, 70), Axis(2.6e6, 3e4, 90), pyproj.CRS(3035).to_wkt()),
    "date-line": Grid(Axis(-47.875, 0.25, 60), Axis(165.125, 0.25, 90)),
}


def maps_to_check(given: Sequence[str], folder: Path) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    return [*map(Path, given)] or [_noise(GRIDS[name], folder / f"{name}.nc") for name in GRIDS]


def _noise(grid: Grid, path: Path) -> Path:
    rng = np.random.default_rng(0)
    flag = rng.choice([0, Flag.NOT_ENOUGH_LAND, Flag.MISFIT], grid.shape, p=[0.8, 0.1, 0.1])
    chi, reach = np.where(flag == Flag.NOT_ENOUGH_LAND, np.nan, rng.random((2, *grid.shape)))
    layers = {"chi_fitted": chi, "mean_range": 50 + 400 * reach, "flag": flag}
    layers |= {"mean_range_lower": 400 * reach, "mean_range_upper": 90 + 500 * reach}
    return write_map(label_map(layers, grid, {"title": "Noise"}), path, overwrite=True)
