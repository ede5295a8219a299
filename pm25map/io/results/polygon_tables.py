"""Summarise a map per polygon."""

from typing import Any

import geopandas
import numpy as np

from pm25map.argument_types import Shapes
from pm25map.errors import InputError
from pm25map.io.raster.grids.grid import Grid
from pm25map.io.raster.polygons import points_inside, read_polygons
from pm25map.io.results.maps import MapLike, has_estimate, layer_names, using_map
from pm25map.io.results.tables import forecast_year, with_columns, with_yearly_layers, write_table
from pm25map.layers import DOUBTFUL, split_name

__all__ = ["polygon_table", "write_table"]


def polygon_table(map_or_path: MapLike, polygons: Shapes) -> geopandas.GeoDataFrame:
    """Summarize the windows that are centred in each polygon.

    Parameters
    ----------
    map_or_path
        A map, or its file.
    polygons
        A vector file or GeoDataFrame in any CRS, or shapely polygons in longitude and latitude.

    Returns
    -------
    GeoDataFrame
        The polygons' own columns; `windows`, `windows_estimated` and `share_flagged` (doubtful
        among the estimated); and `<layer>_median` and `<layer>_iqr` over the estimated windows.
        Azimuth, for which 179 and 1 degrees are neighbours, has the axial `azimuth_mean` and
        `azimuth_sd` instead. Interval layers are left out: their medians would not be an interval
        for the polygon.

    Examples
    --------
    >>> from shapely import box
    >>> west, east = box(-133, 1, -131.9, 3), box(-131.9, 1, -131, 3)
    >>> pm25map.polygon_table(result, [west, east])["windows"].tolist()
    [10, 15]
    """
    frame = read_polygons(polygons)
    with using_map(map_or_path) as stored:
        ds = with_yearly_layers(stored)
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
            **forecast_year(ds),
        }
        for name in (name for name in names if name != "flag"):
            values = flat(name)
            summarise, labels = _SUMMARIES.get(name, (_median_iqr, ("median", "iqr")))
            samples = (values[points][~np.isnan(values[points])].astype(float) for points in kept)
            rows = np.array([summarise(s) if s.size else (np.nan, np.nan) for s in samples])
            columns |= {f"{name}_{label}": rows[:, i] for i, label in enumerate(labels)}
    return with_columns(frame, columns, map_or_path, polygons)


def _median_iqr(values: np.ndarray) -> tuple[float, float]:
    lower, median, upper = np.percentile(values, [25, 50, 75])
    return median, upper - lower


def _axial_mean_sd(degrees: np.ndarray) -> tuple[float, float]:
    """Circular mean and standard deviation of the doubled angles, halved."""
    mean = np.exp(2j * np.radians(degrees)).mean()
    spread = np.sqrt(2 * np.log(1 / np.clip(abs(mean), 1e-12, 1)))
    return round(np.degrees(np.angle(mean)) / 2, 9) % 180, np.degrees(spread) / 2


_SUMMARIES = {"azimuth": (_axial_mean_sd, ("mean", "sd"))}
