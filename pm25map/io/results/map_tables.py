"""Tables of a map: its values at stations, and their summary within polygons."""

from typing import Any

import geopandas
import numpy as np
import pandas as pd
import shapely
from pyproj import Geod
from scipy import ndimage, spatial

from pm25map.argument_types import Shapes
from pm25map.errors import InputError, notice
from pm25map.io.results.legends import legends_of, meaningful, verdict
from pm25map.io.results.maps import MapLike, has_estimate, layer_names, using_map
from pm25map.io.results.tables import forecast_year, with_columns, with_yearly_layers
from pm25map.layers import DOUBTFUL, NO_ESTIMATE, split_name
from pm25map.monitors.stations import read_stations
from pm25map.raster import crs
from pm25map.raster.grid import Grid
from pm25map.raster.polygons import points_inside, read_polygons
from pm25map.record.places import cells_of

_CANDIDATES = 4  # the nearest pixel on the ellipsoid is among so many nearest on a sphere


def point_table(map_or_path: MapLike, points: Shapes | pd.DataFrame) -> geopandas.GeoDataFrame:
    """Give each station the values of the pixel that it lies in, and never a neighbour's.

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
        The stations' names come first, and their other columns last. Between them are
        `pixel_status`, which says in words whether there is an estimate and why not; `nearest_km`,
        which is 0 in an estimated pixel and otherwise the distance to the centre of the nearest
        one; and each layer's value, which is NaN without an estimate. A standard has
        `forecast_year` before its forecast, and then a column for each observed year, such as
        `annual_mean_observed_2019`. `attrs["columns"]` gives the layers' names and units.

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
        x, y, _, _ = shapely.bounds(stations.geometry.to_numpy()).T
        wkt = stations.crs.to_wkt()
        pixel = cells_of(grid, x, y, wkt)
        if (pixel < 0).all():
            swapped = (cells_of(grid, y, x, wkt) >= 0).any()
            advice = (
                "their coordinates seem to be swapped" if swapped else "check their coordinates"
            )
            notice(f"No station lies on the map ({grid}): {advice}.")
        estimated, values = np.zeros(grid.shape, bool), {}
        for name in names:
            plane = ds[name][:, :].values  # the slices keep xarray from caching every layer
            estimated |= ~np.isnan(plane)
            values[name] = plane.ravel()[pixel]
        flags = np.zeros(len(x), int)
        if "flag" in shown:
            flags = ds["flag"].values.ravel()[pixel]
            estimated &= has_estimate(ds)
    has_value = (pixel >= 0) & estimated.ravel()[pixel]
    status = np.array([verdict(int(flag)) for flag in flags], object)
    status[~has_value & (flags & NO_ESTIMATE.value == 0)] = "no estimate"
    status[pixel < 0] = "outside the map"
    status[np.isnan(x)] = "no coordinates"
    km = np.where(has_value, 0.0, np.nan)
    lon, lat = crs.transformer(wkt, crs.WGS84).transform(x, y)
    lacking = ~has_value & np.isfinite(lon + lat)
    if lacking.any() and estimated.any():
        km[lacking] = _nearest_km(grid, estimated, lon[lacking], lat[lacking])
    columns = {"pixel_status": status, "nearest_km": km.round(3), **forecast_year(ds)}
    columns |= {name: np.where(has_value, column, np.nan) for name, column in values.items()}
    table = with_columns(stations, columns, map_or_path, points)
    table.attrs["columns"] = {name: legends[name].label_with_units for name in names}
    return table


def _nearest_km(grid: Grid, estimated: np.ndarray, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """The distance on the ellipsoid to the nearest estimated pixel, which is on their rim."""
    rows, columns = np.nonzero(estimated & ~ndimage.binary_erosion(estimated, np.ones((3, 3))))
    rim = np.array(crs.transformer(grid.wkt, crs.WGS84).transform(grid.x[columns], grid.y[rows]))
    ranks = np.arange(min(_CANDIDATES, rows.size)) + 1
    _, near = spatial.KDTree(crs.sphere_positions(*rim)).query(
        crs.sphere_positions(lon, lat), ranks
    )
    ends: Any = np.broadcast_arrays(lon[:, None], lat[:, None], *rim[:, near])
    return Geod(ellps="WGS84").inv(*ends)[2].min(axis=1) / 1000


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
        The polygons' names come first, and their other columns last. Between them are `windows`,
        `windows_estimated` and `share_flagged` (doubtful among the estimated); and
        `<layer>_median` and `<layer>_iqr` over the estimated windows. Azimuth, for which 179 and 1
        degrees are neighbours, has the axial `azimuth_mean` and `azimuth_sd` instead. Interval
        layers are left out: their medians would not be an interval for the polygon.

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
        if not any(pixels.size for pixels in inside):
            raise InputError(
                f"No window of the map ({grid}) is centred in a polygon: check the polygons' CRS."
            )
        estimated = has_estimate(ds).ravel()
        kept = [pixels[estimated[pixels]] for pixels in inside]
        doubtful = np.full(estimated.shape, np.nan, np.float16)
        if "flag" in names:
            doubtful = ds["flag"].values.ravel() & DOUBTFUL.value != 0
        columns: dict[str, Any] = {
            "windows": [pixels.size for pixels in inside],
            "windows_estimated": [pixels.size for pixels in kept],
            "share_flagged": [doubtful[p].mean(dtype=float) if p.size else np.nan for p in kept],
            **forecast_year(ds),
        }
        for name in (name for name in names if name != "flag"):
            values = ds[name][:, :].values.ravel()
            summarize, labels = _median_iqr, ("median", "iqr")
            if name == "azimuth":
                summarize, labels = _axial_mean_sd, ("mean", "sd")
            samples = (values[pixels][~np.isnan(values[pixels])].astype(float) for pixels in kept)
            rows = np.array([summarize(s) if s.size else (np.nan, np.nan) for s in samples])
            columns |= {f"{name}_{label}": rows[:, i] for i, label in enumerate(labels)}
    return with_columns(frame, columns, map_or_path, polygons)


def _median_iqr(values: np.ndarray) -> tuple[float, float]:
    lower, median, upper = np.percentile(values, [25, 50, 75])
    return median, upper - lower


def _axial_mean_sd(values: np.ndarray) -> tuple[float, float]:
    """The circular mean and standard deviation of the doubled angles, halved. All are degrees."""
    mean = np.exp(2j * np.radians(values)).mean()
    spread = np.sqrt(2 * np.log(1 / np.clip(abs(mean), 1e-12, 1)))
    return round(np.degrees(np.angle(mean)) / 2, 9) % 180, np.degrees(spread) / 2
