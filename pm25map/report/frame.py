"""The place that a figure's map panels show: projection, extent, ticks and outlines."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cartopy.crs as ccrs
import numpy as np
from cartopy.mpl.geoaxes import GeoAxes
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pm25map.errors import InputError
from pm25map.io.raster.grids import crs
from pm25map.io.raster.grids.grid import Grid
from pm25map.io.results.flag_classes import NO_VALUE
from pm25map.report import landmarks
from pm25map.report.area import Extent
from pm25map.report.cities import City, cities_within, city_at
from pm25map.report.land import SEA, land_within
from pm25map.report.map_layers import View
from pm25map.report.outlines import is_bare, outlines_within
from pm25map.report.page_layout import LETTER, Sheet, casing
from pm25map.report.points import EMPTY, Points
from pm25map.report.scales import Scale

_WIDTHS = {"coasts": 0.35, "borders": 0.45, "outlines": 0.45}
_MOST_TICKS = 7
_LAND_PIXELS = 800


def degrees(value: float, hemispheres: str) -> str:
    """Such as 78°E or 8.5°S, for the hemispheres "EW" or "NS"."""
    value = round((value + 180) % 360 - 180, 6)
    letter = "" if abs(value) in (0, 180) else hemispheres[int(value < 0)]
    return f"{abs(value):.9g}°{letter}"


def name_place(grid: Grid, x: float, y: float) -> str:
    if grid.geographic:
        return f"{degrees(y, 'NS')} {degrees(x, 'EW')}"
    return f"x = {x:.9g}, y = {y:.9g}"


def place_asked(view: View, named: bool = True) -> str:
    """The site or the city that a result is about, or else that place's coordinates."""
    grid, attrs = view.grid, view.data.attrs
    x, y = map(float, attrs["at"])
    if "at_site" in attrs:
        city = city_at(x, y) if named else ""
        return f"the site {attrs['at_site']}" + f" in {city}" * bool(city)
    lon, lat = (x, y) if grid.geographic else crs.transformer(grid.wkt, crs.WGS84).transform(x, y)
    half_cell = grid.cell_size_km(np.array([y]), np.array([x]))[0].item() / 2
    return (named and city_at(lon, lat, half_cell)) or name_place(grid, x, y)


class Frame(Extent):
    """The first panel gets a scale bar, and the first of each row the cities' names.

    A figure with `cities` must show `key`, which credits them.
    """

    def __init__(self, grids: Sequence[Grid], outlines: Any, cities: bool = False) -> None:
        super().__init__(grids)
        self._lines = outlines_within(outlines, self.wkt, self.limits)
        self._land = land_within(outlines, self.wkt, self.limits, self.image_shape(_LAND_PIXELS))
        wanted = cities and not is_bare(outlines)
        self._has_cities = wanted and bool(cities_within(self.wkt, self.limits, 1))
        self._of_points = isinstance(grids[0], Points)
        self._cities: list[tuple[City, int]] = []

    def key(self, lacking: str = "No estimate") -> list[Artist]:
        """The entries for what lies under and over the values."""
        grounds = {lacking: NO_VALUE} | ({} if self._land.all() else {"Sea or lake": SEA})
        patches: list[Artist] = [
            Patch(fc=fill, ec="0.2", lw=0.4, label=text) for text, fill in grounds.items()
        ]
        if self._of_points:
            patches[0] = Line2D([], [], label=lacking, **EMPTY)
        return [*patches, *[landmarks.city_key()] * self._has_cities]

    @cached_property
    def _projection(self) -> ccrs.Projection:
        west, south, east, north = self.limits
        if self.geographic:
            crosses = east > 180.001 or west < -180.001
            return ccrs.PlateCarree(central_longitude=(west + east) / 2 if crosses else 0.0)
        projection = ccrs.Projection(self.wkt)
        projection.bounds = west, east, south, north
        return projection

    def _shift(self, axes: Axes) -> float:
        """The map's x at which that of the axes is zero."""
        if not isinstance(axes, GeoAxes):
            return 0.0
        west, south, east, north = self.limits
        own, projection = axes.projection is self._projection, axes.projection
        if self.geographic and isinstance(projection, ccrs.PlateCarree):
            middle = (west + east) / 2
            at, _ = projection.transform_point(middle, 0, ccrs.PlateCarree())
            if own or abs(at) + (east - west) / 2 < 180.01:
                return round(middle - at, 9)
        elif not self.geographic:
            x, y = np.meshgrid([west, east], [south, north])
            if own or np.allclose(
                projection.transform_points(self._projection, x, y)[..., :2], np.dstack([x, y])
            ):
                return 0.0
        raise InputError(
            "ax has another projection than the map, whose pixels are never resampled: give "
            "plain matplotlib axes, or axes in the map's own CRS."
        )

    def panel(self, sheet: Sheet, index: int, grid: Grid, values: Any, scale: Scale) -> GeoAxes:
        """Add a panel that shows the values, whose rows run from south to north, or which are at
        `Points`."""
        axes = sheet.panel(index, projection=self._projection)
        shift, shown = self._shift(axes), scale.prepare(values)
        pixels = np.full((1, 1), np.nan) if isinstance(grid, Points) else shown
        _add_image(axes, pixels, self.bounds_of(grid), shift, cmap=scale.colours, norm=scale.norm)
        if isinstance(grid, Points):
            shown = grid.draw(axes, shown, self.bounds_of(grid)[0] - shift, scale)
        ground = ListedColormap([SEA, NO_VALUE])
        _add_image(axes, self._land, self.limits, shift, cmap=ground, vmin=0, vmax=1, zorder=-0.5)
        for name, points in self._lines:
            x, y = points.T
            line = Line2D(x - shift, y, lw=_WIDTHS[name], color="0.1", gid=name, zorder=3)
            line.set_path_effects(casing(_WIDTHS[name] + 0.7, 0.55))
            axes.add_line(line)
        if index == 0:
            corners = landmarks.emptiest_corners(shown)
            landmarks.add_scale_bar(axes, self, sheet, corners[0])
            sites = np.c_[grid.lon, grid.lat] if isinstance(grid, Points) else np.empty((0, 2))
            if self._has_cities:
                self._cities = landmarks.choose_cities(self, sheet, corners[:1], sites)
        if self._cities:
            landmarks.add_cities(axes, self._cities, shift, named=sheet.is_left(index))
        self._add_ticks(axes, sheet, index, shift)
        west, south, east, north = self.limits
        axes.set(xlim=(west - shift, east - shift), ylim=(south, north))
        axes.set_aspect(self.aspect)
        return axes

    def _add_ticks(self, axes: Axes, sheet: Sheet, index: int, x_shift: float) -> None:
        west, south, east, north = self.limits
        for axis, low, high, shift, inches, letters in (
            (axes.xaxis, west, east, x_shift, sheet.width, "EW"),
            (axes.yaxis, south, north, 0.0, sheet.height, "NS"),
        ):
            ticks, texts = self._ticks(low, high, inches, letters)
            # A label at the very end would run into the next panel's.
            room = np.minimum(ticks - low, high - ticks) / (high - low) * inches + 0.06
            halves = [LETTER * (len(text) if letters == "EW" else 2) / 2 for text in texts]
            fits = (room >= halves) | sheet.is_left(1)  # a lone column has no neighbours
            axis.set_visible(True)
            axis.set_ticks(ticks - shift, np.where(fits, texts, "").tolist())
        if not self.geographic:
            axes.set_xlabel("Easting (km)" if sheet.is_lowest(index) else "", labelpad=2)
            axes.set_ylabel("Northing (km)" if sheet.is_left(index) else "", labelpad=2)

    def _ticks(
        self, low: float, high: float, inches: float, letters: str
    ) -> tuple[np.ndarray, list[str]]:
        """The closest round ticks whose labels keep clear of one another."""
        unit = 1.0 if self.geographic else 1000 / crs.unit_metres(self.wkt)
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


def values_image(axes: Axes) -> AxesImage:
    """That of the panel last drawn in these axes, which a user may have drawn in before."""
    return axes.images[-2]


def _add_image(axes: Axes, values: Any, bounds: Sequence[float], shift: float, **how: Any) -> None:
    west, south, east, north = bounds
    extent = west - shift, east - shift, south, north
    # Cartopy's own imshow may resample an image that is already in the right projection.
    Axes.imshow(axes, values, extent=extent, origin="lower", interpolation="nearest", **how)
