"""Summarise a map per polygon, and write the table."""

import csv
import errno
from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import pandas as pd

from pm25map import __version__
from pm25map.errors import InputError, OutputError
from pm25map.files import PathLike, atomic
from pm25map.layers import DOUBTFUL, split_name
from pm25map.outputs.maps import MapLike, has_estimate, layer_names, using_map
from pm25map.provenance import Traced
from pm25map.raster.grids.grid import Grid
from pm25map.raster.polygons import points_inside, read_polygons


def polygon_table(map_or_path: MapLike, polygons: Any) -> geopandas.GeoDataFrame:
    """The polygons' own columns, then a summary of the windows centred in each.

    The summary is `windows`, `windows_estimated`, `share_flagged` (doubtful among the estimated)
    and `<layer>_median` and `<layer>_iqr` over the estimated windows. Azimuth, for which 179 and 1
    degrees are neighbours, has the axial `azimuth_mean` and `azimuth_sd` instead. Interval layers
    are left out: their medians would not be an interval for the polygon.
    """
    frame = read_polygons(polygons)
    with using_map(map_or_path) as ds:
        grid = Grid.of(ds)
        names = [name for name in layer_names(ds) if not split_name(name)[1]]
        if not names:
            raise InputError("The map has no layers to summarise: pass the whole map.")
        shapes = frame.geometry.to_wkb().to_numpy(na_value=None)
        inside = list(points_inside(shapes, frame.crs.to_wkt(), grid))
        if not any(points.size for points in inside):
            raise InputError(
                f"No window of the map ({grid}) is centred in a polygon: check the polygons' CRS."
            )

        def flat(name: str) -> np.ndarray:
            return ds[name].transpose(*grid.dims)[:, :].values.ravel()

        flag, estimated = flat("flag") if "flag" in names else None, has_estimate(ds).ravel()
        kept = [points[estimated[points]] for points in inside]
        columns: dict[str, Any] = {
            "windows": [points.size for points in inside],
            "windows_estimated": [points.size for points in kept],
            "share_flagged": [
                np.mean(flag[points] & DOUBTFUL.value != 0)
                if points.size and flag is not None
                else np.nan
                for points in kept
            ],
        }
        for name in (name for name in names if name != "flag"):
            values = flat(name)
            summarise, labels = _SUMMARIES.get(name, (_median_iqr, ("median", "iqr")))
            samples = (values[points][~np.isnan(values[points])].astype(float) for points in kept)
            rows = np.array([summarise(s) if s.size else (np.nan, np.nan) for s in samples])
            columns |= {f"{name}_{label}": rows[:, i] for i, label in enumerate(labels)}
    taken = {name: f"{name}_input" for name in frame.columns if str(name).lower() in columns}
    table = frame.rename(columns=taken).assign(**columns)
    table.attrs["source"] = Traced(f"pm25map {__version__}", map_or_path, polygons)
    return table


def write_table(table: geopandas.GeoDataFrame, path: PathLike, *, overwrite: bool = False) -> Path:
    """Write a GeoPackage or, without the shapes, a CSV file, as the name's ending says."""
    path = Path(path)
    write = {".gpkg": _write_geopackage, ".csv": _write_csv}.get(path.suffix.lower())
    if write is None:
        raise OutputError(f"{path} is no kind of table: end the name in .gpkg or .csv.")
    with atomic(path, overwrite, [table]) as temporary:
        write(table, temporary)
    return path


def _median_iqr(values: np.ndarray) -> tuple[float, float]:
    lower, median, upper = np.percentile(values, [25, 50, 75])
    return median, upper - lower


def _axial_mean_sd(degrees: np.ndarray) -> tuple[float, float]:
    """Circular mean and standard deviation of the doubled angles, halved."""
    mean = np.exp(2j * np.radians(degrees)).mean()
    spread = np.sqrt(2 * np.log(1 / np.clip(abs(mean), 1e-12, 1)))
    return round(np.degrees(np.angle(mean)) / 2, 9) % 180, np.degrees(spread) / 2


_SUMMARIES = {"azimuth": (_axial_mean_sd, ("mean", "sd"))}


def _write_geopackage(table: geopandas.GeoDataFrame, path: Path) -> None:
    # The format's own two columns must not clash with a user's "fid" or "geom".
    used = {str(name).lower() for name in table.columns}
    own = {"FID": "fid", "GEOMETRY_NAME": "geom"}
    options = {key: f"gpkg_{name}" for key, name in own.items() if name in used}
    try:
        table.to_file(path, driver="GPKG", layer=path.stem, layer_options=options)
    except RuntimeError as error:
        raise OSError(errno.EIO, " ".join(str(error).split())[:100]) from error


def _write_csv(table: geopandas.GeoDataFrame, path: Path) -> None:
    plain = pd.DataFrame(table.drop(columns=table.active_geometry_name)).astype(object)
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        for row in (plain.columns, *plain.itertuples(index=False, name=None)):
            writer.writerow(_cell(value) for value in row)


def _cell(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if pd.isna(value) is True else value
