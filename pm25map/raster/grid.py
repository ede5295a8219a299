"""Regular axes and grids: where cells or windows lie, and how large they are on the ground.

An axis is recovered from the noisy coordinates that files hold. A user's box or point on a grid may
be numbers, or a geometry of shapely or geopandas.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pm25map.errors import REGRID, InputError, significant
from pm25map.options import named
from pm25map.raster import crs

if TYPE_CHECKING:
    import pyproj

JITTER = 0.05
"""How far a stored coordinate may lie from its place on the regular axis, in steps."""

MAX_SHEAR_DEGREES = 5
"""How far from rectangular a projected cell may be on the ground."""


class IrregularError(InputError):
    """Coordinates are not evenly spaced."""


@dataclass(frozen=True)
class Axis:
    """`size` cell centres that ascend from `start`."""

    start: float
    step: float
    size: int

    @property
    def values(self) -> np.ndarray:
        return self.at(np.arange(self.size))

    def at(self, position: np.ndarray | float) -> np.ndarray:
        """Coordinates of cell positions. Degrees lose their rounding noise, so labels match."""
        values = self.start + self.step * np.asarray(position, dtype=float)
        return np.where(np.abs(values) < 1000, values.round(11), values)

    def part(self, first: int, size: int) -> "Axis":
        """The axis of `size` cells from the cell `first`."""
        return Axis(float(self.at(first)), self.step, size)

    def split(self, parts: int) -> "Axis":
        """The centres of equal parts of each cell."""
        return Axis(float(self.at((1 / parts - 1) / 2)), self.step / parts, self.size * parts)

    def windows(self, size: int, stride: int) -> "Axis":
        """Centres of the runs of `size` cells that begin at every `stride`-th cell."""
        count = max((self.size - size) // stride + 1, 0)
        return Axis(float(self.at((size - 1) / 2)), self.step * stride, count)

    def cells_at(self, points: np.ndarray, wraps: bool) -> tuple[np.ndarray, np.ndarray]:
        """The nearest cell to each point, and whether the point lies in it."""
        distance = points - self.at(-0.5) + 1e-6 * self.step
        cells = np.floor((distance % 360 if wraps else distance) / self.step).astype(int)
        return cells.clip(0, self.size - 1), (cells >= 0) & (cells < self.size)

    def matches(self, other: "Axis") -> bool:
        """Whether two axes are the same but for jitter."""
        ends = np.array([-0.5, self.size - 0.5])
        apart = np.abs(self.at(ends) - other.at(ends)).max()
        return self.size == other.size and bool(apart <= 2 * JITTER * self.step)

    @property
    def circles_globe(self) -> bool:
        return abs(self.size * self.step - 360) < 2 * JITTER * self.step

    def wrapped(self) -> "Axis":
        """The same longitudes, starting in [-180, 180)."""
        return replace(self, start=round(self.start - 360 * ((self.start + 180) // 360), 11))


def in_span(values: np.ndarray, low: float, high: float, slack: float, wraps: bool) -> np.ndarray:
    """Which coordinates lie from `low` to `high`, give or take `slack`.

    If they are longitudes, which wrap, the span runs eastwards from `low`, in either convention.
    """
    if not wraps:
        return (values >= low - slack) & (values <= high + slack)
    width = high - low if high >= low else (high - low) % 360
    return (values - low + slack) % 360 <= width + 2 * slack


def exact_axis(values: np.ndarray, step: float | None) -> Axis | None:
    """The axis with this step, if the values already lie on it."""
    if step is None or not step > 0 or not values.size:
        return None
    axis = Axis(float(values[0]), float(step), values.size)
    return axis if np.abs(axis.values - values).max() <= 1e-6 * step else None


def fit_axis(values: np.ndarray, name: str, step: float | None = None) -> tuple[Axis, np.ndarray]:
    """The regular axis behind stored coordinates, and where each of its cells is stored.

    `step` is used only where a single cell cannot show it.
    """
    if not np.isfinite(values).all():
        raise InputError(f"the {name} coordinate has missing values: repair it.")
    if values.size == 1 and step:
        return Axis(float(values[0]), abs(float(step)), 1), np.arange(1)
    if values.size < 2:
        raise InputError(f"{name} has fewer than two cells: give a raster of a larger area.")
    index = np.argsort(values, kind="stable")
    values = values[index]
    axis = Axis(float(values[0]), float(values[-1] - values[0]) / (values.size - 1), values.size)
    noise = float(np.abs(axis.values - values).max())
    if axis.step == 0 or noise > JITTER * axis.step:
        steps = np.diff(values)
        raise IrregularError(
            f"the grid is irregular ({name} steps run from {steps.min():.6g} to "
            f"{steps.max():.6g}): cut out a regular part (cdo sellonlatbox), or {REGRID}."
        )
    if np.array_equal(values.astype(np.float32), values):
        noise = max(noise, float(np.spacing(np.float32(np.abs(values).max()))))
    return _snap(axis, values, min(2 * noise, JITTER * axis.step) + 1e-10 * axis.step), index


def fit_longitude(values: np.ndarray, step: float | None = None) -> tuple[Axis, np.ndarray]:
    """As `fit_axis`, continuous across seams. A whole circle is cut at the date line."""
    turns = np.round((np.unwrap(values, period=360) - values) / 360)
    axis, index = fit_axis(values + 360 * turns, "longitude", step)
    around = round(360 / axis.step)
    if axis.size > around and axis.part(0, around).circles_globe:
        axis, index = axis.part(0, around), index[:around]  # the first meridian came twice
    if axis.circles_globe:
        first = int(np.argmin((axis.values + 180) % 360))
        axis, index = axis.part(first, axis.size), np.roll(index, -first)
    return axis.wrapped(), index


def _snap(axis: Axis, values: np.ndarray, tolerance: float) -> Axis:
    """Prefer the round numbers that the producer meant, where they fit within the noise."""
    steps = [significant(axis.step, digits) for digits in range(1, 9)]
    if axis.step < 1:
        steps.insert(3, 1 / round(1 / axis.step))
    for step in steps:
        offsets = values - step * np.arange(values.size)
        middle = float(offsets.max() + offsets.min()) / 2
        starts = [round(2 * middle / step) * step / 2, *(round(middle, n) for n in range(9))]
        for start in starts:
            if abs(start - middle) + np.ptp(offsets) / 2 <= tolerance:
                return Axis(start, step, values.size).part(0, values.size)
    return axis


@dataclass(frozen=True)
class Grid:
    """A regular grid, with rows from south to north and columns from west to east."""

    rows: Axis
    columns: Axis
    wkt: str = crs.WGS84

    @classmethod
    def of(cls, data: xr.DataArray | xr.Dataset) -> "Grid":
        """The grid of a clean raster or of a map."""
        names = data.variables if isinstance(data, xr.Dataset) else data.coords
        wkt = data["spatial_ref"].attrs.get("crs_wkt") if "spatial_ref" in names else None
        grid = cls(Axis(0, 1, 0), Axis(0, 1, 0), wkt or crs.WGS84)
        if not all(dim in data.dims and dim in names for dim in grid.dims):
            raise InputError("The data lack their grid coordinates or CRS: pass the whole map.")
        rows, columns = (_axis_of(data[dim]) for dim in grid.dims)
        return replace(grid, rows=rows, columns=columns)

    @property
    def geographic(self) -> bool:
        return crs.is_geographic(self.wkt)

    @property
    def wraps(self) -> bool:
        """Whether it circles the globe, so that its last column lies next to its first."""
        return self.geographic and abs(360 / self.columns.step - self.columns.size) < 0.5

    @property
    def dims(self) -> tuple[str, str]:
        return ("lat", "lon") if self.geographic else ("y", "x")

    @property
    def y(self) -> np.ndarray:
        return self.rows.values

    @property
    def x(self) -> np.ndarray:
        return self.columns.values

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.columns.size

    @property
    def crs(self) -> "pyproj.CRS":
        return crs.parse(self.wkt)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """The outer edges of the cells: west, south, east, north."""
        west, east = self.columns.at(np.array([-0.5, self.columns.size - 0.5])).tolist()
        south, north = self.rows.at(np.array([-0.5, self.rows.size - 0.5])).tolist()
        return west, south, east, north

    @property
    def geotransform(self) -> tuple[float, ...]:
        """GDAL's six numbers for this grid turned north-up."""
        west, _, _, north = self.bounds
        return west, self.columns.step, 0.0, north, 0.0, -self.rows.step

    def __str__(self) -> str:
        unit = "degree" if self.geographic else crs.unit_name(self.wkt)
        edges = " ".join(f"{edge:.9g}" for edge in self.bounds)
        return (
            f"{self.rows.size} rows x {self.columns.size} columns of {self.rows.step:.6g} x "
            f"{self.columns.step:.6g} {unit}, W S E N {edges}"
        )

    def matches(self, other: "Grid") -> bool:
        """Whether two grids are the same but for jitter."""
        axes = self.rows.matches(other.rows) and self.columns.matches(other.columns)
        return axes and crs.same(self.wkt, other.wkt)

    def windows(self, size: int, stride: int = 1) -> "Grid":
        """The centres of size x size windows that start at the south-west corner."""
        if size < 1 or stride < 1:
            raise InputError(f"Window {size} with stride {stride}: both must be at least 1.")
        if size > min(self.shape):
            raise InputError(
                f"No window of {size} x {size} cells fits in {self.rows.size} x "
                f"{self.columns.size} cells: select a larger area or a smaller {named('window')}."
            )
        return Grid(self.rows.windows(size, stride), self.columns.windows(size, stride), self.wkt)

    def coords(self) -> dict[str, xr.Variable]:
        """CF coordinates. Their `step` attribute keeps the size of a lone row or column."""
        if self.geographic:
            labels = [("latitude", "degrees_north"), ("longitude", "degrees_east")]
        else:
            labels = [(f"projection_{dim}_coordinate", crs.unit_name(self.wkt)) for dim in "yx"]
        coords = {}
        for dim, letter, axis, (name, units) in zip(
            self.dims, "YX", (self.rows, self.columns), labels, strict=True
        ):
            attrs: dict[str, Any] = {"standard_name": name, "long_name": name.replace("_", " ")}
            attrs |= {"units": units, "axis": letter, "step": axis.step}
            coords[dim] = xr.Variable(dim, axis.values, attrs, {"_FillValue": None})
        return coords | {"spatial_ref": xr.Variable((), np.int32(0), crs.to_attrs(self.wkt))}

    def spaced_points(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """`count` evenly spaced values of y and of x, from the first cell's centre to the last."""
        y, x = self.y, self.x
        return np.linspace(y[0], y[-1], count), np.linspace(x[0], x[-1], count)

    def cells_at(self, wkt: str, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """The row and column at each (y[i], x[j]) of the CRS `wkt`, and whether there is one."""
        east, north = x[None, :], y[:, None]
        if not crs.same(wkt, self.wkt):
            east, north = crs.transformer(wkt, self.wkt).transform(*np.meshgrid(x, y))
        exists = np.isfinite(east) & np.isfinite(north)
        rows, in_rows = self.rows.cells_at(np.nan_to_num(north, posinf=0), wraps=False)
        columns, in_columns = self.columns.cells_at(np.nan_to_num(east, posinf=0), self.geographic)
        return np.broadcast_arrays(rows, columns, exists & in_rows & in_columns)

    def cell_size_km(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Height and width on the ground of a cell centred at each (y[i], x[j])."""
        if not self.geographic:
            (_, height), (_, width) = self._measure(y, x)
            return height, width
        latitude = np.meshgrid(np.asarray(y, dtype=float), x, indexing="ij")[0]
        degree = np.radians(crs.EARTH_RADIUS_KM)
        width = degree * self.columns.step * np.cos(np.radians(latitude))
        return np.full_like(width, degree * self.rows.step), width

    def cell_areas_km2(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        height, width = self.cell_size_km(y, x)
        up, right = self.bearings(y, x)
        return height * width * np.abs(np.sin(np.radians(right - up)))

    def bearings(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the y and x axes point at each (y[i], x[j]): degrees clockwise from true north."""
        if self.geographic:
            return np.zeros((len(y), len(x))), np.full((len(y), len(x)), 90.0)
        (up, _), (right, _) = self._measure(y, x)
        return up, right

    def _measure(self, y: np.ndarray, x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Bearing and km of the lines through each projected cell, along y and then along x."""
        north, east = np.meshgrid(np.asarray(y, float), np.asarray(x, float), indexing="ij")
        to_degrees = crs.transformer(self.wkt, crs.WGS84).transform
        earth = crs.parse(crs.WGS84).get_geod()
        assert earth is not None
        lines = []
        for dx, dy in ((0, self.rows.step / 2), (self.columns.step / 2, 0)):
            ends = *to_degrees(east - dx, north - dy), *to_degrees(east + dx, north + dy)
            bearing, _, metres = earth.inv(*ends)
            lines.append((np.asarray(bearing), np.asarray(metres) / 1000))
        return lines


def _axis_of(coordinate: xr.DataArray) -> Axis:
    values = coordinate.values.astype(float)
    step = coordinate.attrs.get("step")
    if axis := exact_axis(values, step):
        return axis
    if not (np.diff(values) > 0).all():
        raise InputError(f"{coordinate.name} does not ascend: use sortby('{coordinate.name}').")
    return fit_axis(values, str(coordinate.name), step)[0]


_EDGE_POINTS = 100  # along a box's width, since a straight edge bends in another CRS


def is_geometry(source: object) -> bool:
    """Whether these are geometries in memory, with or without a CRS."""
    return hasattr(source, "geometry") or _is_shapely(source)


def as_features(source: Any) -> Any:
    """Geometries in memory as a GeoDataFrame, and anything else as it is.

    Shapely knows no CRS, so its geometries are read as longitudes and latitudes on every grid.
    """
    import geopandas

    if _is_shapely(source):
        source = geopandas.GeoSeries(source, crs=crs.WGS84)
        west, south, east, north = source.total_bounds
        if max(-west, east) > 360.001 or max(-south, north) > 90.001:
            raise InputError(
                "A shapely geometry is read as longitudes and latitudes, and this one is beyond "
                "them: put longitude first, or give geopandas.GeoSeries(geometry, crs=...)."
            )
    if isinstance(source, geopandas.GeoSeries):
        return geopandas.GeoDataFrame(geometry=source)
    return source


def edges_of(source: Any, wkt: str) -> Sequence[float]:
    """West, south, east and north of geometries in a CRS. Numbers are returned unchanged."""
    if not is_geometry(source):
        return source
    shapes = _geoseries(source)
    west, south, east, north = shapes.total_bounds
    if not crs.same(shapes.crs.to_wkt(), wkt) and (size := max(east - west, north - south)):
        shapes = shapes.segmentize(size / _EDGE_POINTS)
    return shapes.to_crs(wkt).total_bounds.tolist()


def point_of(source: Any, wkt: str) -> tuple[float, float]:
    """The x and y of one point, in the given CRS."""
    shapes = _geoseries(source)
    if shapes.geom_type.tolist() != ["Point"]:
        raise InputError(
            f"{named('at')} takes one place: give a single point, such as a polygon's centroid."
        )
    point = shapes.to_crs(wkt).iloc[0]
    return point.x, point.y


def with_crs(frame: Any, name: str) -> Any:
    """Refuse features whose CRS is absent, or cannot be theirs."""
    if frame.crs is None:
        raise InputError(f"{name} has no CRS: assign one, with ogr2ogr -a_srs or set_crs.")
    if frame.crs.is_geographic and np.abs(frame.total_bounds[1::2]).max() > 90.001:
        raise InputError(f"{name} has latitudes beyond 90 degrees: correct its CRS or axis order.")
    return frame


def _geoseries(source: Any) -> Any:
    frame = as_features(source)
    if not hasattr(frame, "total_bounds"):
        raise InputError("A lone row of a table has lost its CRS: give frame.iloc[[row]] instead.")
    if np.isnan(frame.total_bounds).any():
        raise InputError("The geometry is empty: give one with coordinates, or plain numbers.")
    return with_crs(frame, "The GeoDataFrame").geometry


def _is_shapely(source: Any) -> bool:
    """Whether this is one shapely geometry, or a sequence of them."""
    shapely = sys.modules.get("shapely")  # no geometry can exist before its library is imported
    several = isinstance(source, list | tuple | np.ndarray) and getattr(source, "ndim", 1) == 1
    items = list(source) if several else [source]
    return bool(shapely and items and all(isinstance(item, shapely.Geometry) for item in items))
