"""The place that a figure's map panels show: projection, extent, ticks and outlines."""

from collections.abc import Sequence
from typing import Any

import cartopy.crs as ccrs
import numpy as np
from cartopy.mpl.geoaxes import GeoAxes
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pm25map.errors import InputError
from pm25map.plotting.outlines import outlines_within
from pm25map.plotting.page_layout import LETTER, Sheet
from pm25map.plotting.scales import Scale
from pm25map.raster.grids import crs
from pm25map.raster.grids.grid import Grid

NO_VALUE = "#c2c2c2"
_WIDTHS = {"coasts": 0.4, "borders": 0.3, "outlines": 0.45}
_MOST_TICKS = 7
_FLATTEST = 0.25  # the least height of a panel over its width, and the reverse


def degrees(value: float, hemispheres: str) -> str:
    """Such as 78°E or 8.5°S, for the hemispheres "EW" or "NS"."""
    value = round((value + 180) % 360 - 180, 6)
    letter = "" if abs(value) in (0, 180) else hemispheres[int(value < 0)]
    return f"{abs(value):.9g}°{letter}"


def name_place(grid: Grid, x: float, y: float) -> str:
    if grid.geographic:
        return f"{degrees(y, 'NS')} {degrees(x, 'EW')}"
    return f"x = {x:.9g}, y = {y:.9g}"


class Frame:
    """Covers all the grids. Degrees are drawn true to shape at the middle latitude."""

    def __init__(self, grids: Sequence[Grid], outlines: Any) -> None:
        self.geographic, self._wkt = grids[0].geographic, grids[0].wkt
        if not all(crs.same(self._wkt, grid.wkt) for grid in grids):
            raise InputError("These maps have different CRSs: draw them in separate figures.")
        self._anchor = grids[0].x.mean()
        edges = np.array([self._bounds(grid) for grid in grids])
        low, high = edges[:, :2].min(axis=0), edges[:, 2:].max(axis=0)
        middle, size = (low + high) / 2, high - low
        self._aspect = 1 / max(np.cos(np.radians(middle[1])), 0.1) if self.geographic else 1.0
        size = np.maximum(size, _FLATTEST * size[::-1] * [self._aspect, 1 / self._aspect])
        (west, south), (east, north) = middle - size / 2, middle + size / 2
        self._limits = west, south, east, north
        self.shape = self._aspect * size[1] / size[0]
        self._lines = outlines_within(outlines, self._wkt, self._limits)
        crosses = self.geographic and (east > 180.001 or west < -180.001)
        self._centre = float(middle[0]) if crosses else 0.0
        """The longitude at which the axes' x is zero."""
        self._projection = self._choose_projection()

    def _bounds(self, grid: Grid) -> tuple[float, float, float, float]:
        west, south, east, north = grid.bounds
        turns = 360 * round((self._anchor - grid.x.mean()) / 360) if self.geographic else 0
        return west + turns, south, east + turns, north

    def _choose_projection(self) -> ccrs.Projection:
        if self.geographic:
            return ccrs.PlateCarree(central_longitude=self._centre)
        projection = ccrs.Projection(self._wkt)
        west, south, east, north = self._limits
        projection.bounds = west, east, south, north
        return projection

    def _extent(self, grid: Grid) -> tuple[float, float, float, float]:
        """A grid's west, east, south and north edges in the axes' coordinates."""
        west, south, east, north = self._bounds(grid)
        return west - self._centre, east - self._centre, south, north

    def panel(self, sheet: Sheet, index: int, grid: Grid, values: Any, scale: Scale) -> GeoAxes:
        """Add a panel that shows the values, whose rows run from south to north."""
        axes = sheet.panel(index, projection=self._projection, facecolor=NO_VALUE)
        # Cartopy's own imshow may resample an image that is already in the right projection.
        Axes.imshow(
            axes,
            scale.prepare(values),
            scale.colours,
            scale.norm,
            extent=self._extent(grid),
            origin="lower",
            interpolation="nearest",
        )
        for name, points in self._lines:
            x, y = points.T
            line = Line2D(x - self._centre, y, lw=_WIDTHS[name], color="0.1", gid=name, zorder=3)
            axes.add_line(line)
        self._add_ticks(axes, sheet, index)
        west, south, east, north = self._limits
        axes.set(xlim=(west - self._centre, east - self._centre), ylim=(south, north))
        axes.set_aspect(self._aspect)
        return axes

    def _add_ticks(self, axes: GeoAxes, sheet: Sheet, index: int) -> None:
        west, south, east, north = self._limits
        for axis, low, high, shift, inches, letters in (
            (axes.xaxis, west, east, self._centre, sheet.width, "EW"),
            (axes.yaxis, south, north, 0.0, sheet.height, "NS"),
        ):
            ticks, texts = self._ticks(low, high, inches, letters)
            axis.set_visible(True)
            axis.set_ticks(ticks - shift, texts)
        if not self.geographic:
            axes.set_xlabel("Easting (km)" if sheet.is_lowest(index) else "", labelpad=2)
            axes.set_ylabel("Northing (km)" if sheet.is_left(index) else "", labelpad=2)

    def _ticks(
        self, low: float, high: float, inches: float, letters: str
    ) -> tuple[np.ndarray, list[str]]:
        """The closest round ticks whose labels keep clear of one another."""
        unit = 1.0 if self.geographic else 1000 / crs.unit_metres(self._wkt)
        low, high = low / unit, high / unit
        steps = np.outer(10.0 ** np.arange(-5, 6), (1, 2, 5)).ravel()
        if self.geographic:
            steps = np.append(steps[steps <= 20], (30, 60, 90, 180, 360))
        steps = steps[steps >= (high - low) / _MOST_TICKS]
        # Where the round steps leave a lone tick, take every other tick of a finer one.
        lone = np.floor(high / steps) - np.ceil(low / steps) < 1
        for step in (*steps[~lone], 2 * steps[~lone][-1], *steps[lone]):
            ticks = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)
            texts = [degrees(t, letters) if self.geographic else f"{t + 0:.9g}" for t in ticks]
            letters_across = max(map(len, texts), default=0) + 2 if letters == "EW" else 4
            if step / (high - low) * inches >= letters_across * LETTER:
                break
        return ticks * unit, texts
