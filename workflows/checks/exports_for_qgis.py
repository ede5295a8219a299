"""Export maps, and note what QGIS should find in them. `exports_in_qgis.py` then looks.

    python workflows/checks/exports_for_qgis.py FOLDER [MAP.nc ...]

The two are apart because QGIS comes with a Python of its own.
"""

import json
import sys
from pathlib import Path

import geopandas
import numpy as np
import shapely
import xarray as xr
from matplotlib import colormaps
from sample_maps import maps_to_check

import pm25map
from pm25map.raster.grid import Grid


def export(result: xr.Dataset, folder: Path) -> dict[str, object]:
    grid = Grid.of(result)
    estimated = np.argwhere(result["chi_fitted"].notnull().values)
    rows, columns = np.random.default_rng(0).choice(estimated, 25, replace=False).T
    x, y = grid.x[columns], grid.y[rows]
    points = geopandas.GeoSeries.from_xy(x, y, crs=grid.wkt).to_crs(4326)
    polygons = geopandas.GeoSeries([shapely.box(*grid.bounds)], crs=grid.wkt)
    pm25map.export_map(
        result, folder, multiband=True, polygons=polygons, points=points, overwrite=True
    )
    for name in ("map.nc", "map.zarr"):
        pm25map.write_map(result, folder / name, overwrite=True)
    chi = result["chi_fitted"].values[rows, columns]
    return {
        "wkt": grid.wkt,
        "places": np.column_stack([x, y]).tolist(),
        "chi": chi.tolist(),
        "colours": colormaps["viridis"](chi, bytes=True)[:, :3].tolist(),
        "flags": result["flag"].values[rows, columns].tolist(),
        "flags_set": len({*result["flag"].values.ravel()} - {0}),
    }


def main(folder: Path, given: list[str]) -> None:
    expected = {}
    for path in maps_to_check(given, folder):
        with pm25map.open_map(path) as result:
            expected[path.stem] = export(result, folder / path.stem)
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
