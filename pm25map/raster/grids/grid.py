"""Where the cells of a raster or the windows of a map lie, and how large they are."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pm25map.errors import InputError
from pm25map.options import named
from pm25map.raster.grids import crs
from pm25map.raster.grids.axes import Axis, exact_axis, fit_axis

if TYPE_CHECKING:
    import pyproj

EARTH_RADIUS_KM = 6371.0088
MAX_SHEAR_DEGREES = 5
"""How far from rectangular a projected cell may be on the ground."""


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

    def cell_size_km(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Height and width on the ground of a cell centred at each (y[i], x[j])."""
        if not self.geographic:
            (_, height), (_, width) = self._measure(y, x)
            return height, width
        latitude = np.meshgrid(np.asarray(y, dtype=float), x, indexing="ij")[0]
        degree = np.radians(EARTH_RADIUS_KM)
        width = degree * self.columns.step * np.cos(np.radians(latitude))
        return np.full_like(width, degree * self.rows.step), width

    def cell_areas_km2(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        (height, width), (up, right) = self.cell_size_km(y, x), self.bearings(y, x)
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
    values, step = coordinate.values.astype(float), coordinate.attrs.get("step")
    if axis := exact_axis(values, step):
        return axis
    if not (np.diff(values) > 0).all():
        raise InputError(f"{coordinate.name} does not ascend: use sortby('{coordinate.name}').")
    return fit_axis(values, str(coordinate.name), step)[0]
