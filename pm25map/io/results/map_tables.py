"""A map's values at stations, and never those of a pixel that a station does not lie in.

Summarise a map per polygon.
"""

from typing import Any

import geopandas
import numpy as np
import pandas as pd
import shapely
from scipy import ndimage, spatial

from pm25map.argument_types import Shapes
from pm25map.errors import InputError, notice
from pm25map.io.monitors.stations import read_stations
from pm25map.io.raster import crs
from pm25map.io.raster.grid import Grid
from pm25map.io.raster.polygons import points_inside, read_polygons
from pm25map.io.results.legends import legends_of, meaningful, verdict
from pm25map.io.results.maps import MapLike, has_estimate, layer_names, using_map
from pm25map.io.results.tables import forecast_year, with_columns, with_yearly_layers
from pm25map.layers import DOUBTFUL, split_name
from pm25map.record.places import cells_of

_CANDIDATES = 4  # the nearest on a sphere, among which is the nearest on the ellipsoid


def point_table(map_or_path: MapLike, points: Shapes | pd.DataFrame) -> geopandas.GeoDataFrame:
    """Look up each station's pixel.

    Parameters
    ----------
    map_or_path
        A map, or its file.
    points
        Points, as a vector file or geometries; or a CSV file, workbook or DataFrame with columns
        of longitude and latitude.

    Returns
    -------
    GeoDataFrame
        The stations' own columns; `pixel_status`, which says in words whether there is an estimate
        and why not; `nearest_km`, which is 0 in an estimated pixel and otherwise the distance to
        the centre of the nearest one; and each layer's value, which is NaN without an estimate.
        A standard has `forecast_year` before its forecast, and then a column for each observed
        year, such as `annual_mean_observed_2019`. `attrs["columns"]` gives the layers' names and
        units.

    Examples
    --------
    >>> import pandas as pd
    >>> stations = pd.DataFrame({"name": ["A", "B"], "lon": [-131.8, -130], "lat": [2.2, 2.2]})
    >>> table = pm25map.point_table(result, stations)
    >>> table["nearest_km"].round().tolist(), table["mean_range"].notna().tolist()
    ([0.0, 156.0], [True, False])
    """
    with using_map(map_or_path) as stored:
        ds = with_yearly_layers(stored)
        grid, legends = Grid.of(ds), legends_of(ds)
        stations, shown = read_stations(points, grid.wkt), meaningful(legends)
        names = [name for name in shown if name != "flag"]
        if not names:
            raise InputError("The map has no layers to look up: pass the whole map.")
        x, y = _coordinates(stations)
        own = stations.crs.to_wkt()
        pixel = cells_of(grid, x, y, own)
        if (pixel < 0).all():
            _explain_miss(grid, own, x, y)
        estimated, values = np.zeros(grid.shape, bool), {}
        for name in names:
            plane = ds[name][:, :].values
            estimated |= ~np.isnan(plane)
            values[name] = plane.ravel()[pixel]
        flags = ds["flag"].values.ravel()[pixel] if "flag" in shown else np.zeros(len(x), int)
        if "flag" in shown:
            estimated &= has_estimate(ds)
    found = (pixel >= 0) & estimated.ravel()[pixel]
    status = np.array([verdict(int(flag)) for flag in flags], object)
    status[~found & [not text.startswith("no ") for text in status]] = "no estimate"
    status[pixel < 0] = "outside the map"
    status[np.isnan(x)] = "no coordinates"
    km = np.where(found, 0.0, np.nan)
    lacking = ~found & ~np.isnan(x)
    km[lacking] = _nearest_km(grid, estimated, *_degrees(own, x[lacking], y[lacking]))
    columns = {"pixel_status": status, "nearest_km": km.round(3), **forecast_year(ds)}
    columns |= {name: np.where(found, column, np.nan) for name, column in values.items()}
    table = with_columns(stations, columns, map_or_path, points)
    table.attrs["columns"] = {name: legends[name].label_with_units for name in names}
    return table


def _coordinates(stations: geopandas.GeoDataFrame) -> np.ndarray:
    places = np.full((len(stations), 2), np.nan)
    known, rows = shapely.get_coordinates(stations.geometry.to_numpy(), return_index=True)
    places[rows] = known
    return places.T


def _degrees(wkt: str, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (x, y) if crs.is_geographic(wkt) else crs.transformer(wkt, crs.WGS84).transform(x, y)


def _explain_miss(grid: Grid, wkt: str, x: np.ndarray, y: np.ndarray) -> None:
    swapped = (cells_of(grid, y, x, wkt) >= 0).any()
    advice = "their coordinates seem to be swapped" if swapped else "check their coordinates"
    notice(f"No station lies on the map ({grid}): {advice}.")


def _nearest_km(grid: Grid, estimated: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Over the ellipsoid. From outside, the nearest pixel is one on the rim of those estimated."""
    rows, columns = np.nonzero(estimated & ~ndimage.binary_erosion(estimated, np.ones((3, 3))))
    km, real = np.full(len(lon), np.nan), np.isfinite(lon + lat)
    if not rows.size or not real.any():
        return km
    rim = np.array(_degrees(grid.wkt, grid.x[columns], grid.y[rows]))
    ranks = np.arange(min(_CANDIDATES, rows.size)) + 1
    _, near = spatial.KDTree(_on_sphere(*rim)).query(_on_sphere(lon[real], lat[real]), ranks)
    earth = crs.parse(crs.WGS84).get_geod()
    assert earth is not None
    from_lon, from_lat = (
        np.repeat(values[real, None], len(ranks), axis=1) for values in (lon, lat)
    )
    km[real] = earth.inv(from_lon, from_lat, rim[0, near], rim[1, near])[2].min(axis=1) / 1000
    return km


def _on_sphere(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(lon), np.radians(lat)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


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
