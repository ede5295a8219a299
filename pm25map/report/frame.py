"""The place that a figure's map panels show: projection, extent, ticks and outlines.

What helps a reader find their way on a panel: cities, and a scale bar.

Hatch the doubtful windows, thinly enough to leave their colours readable.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cartopy.crs as ccrs
import numpy as np
from cartopy.mpl.geoaxes import GeoAxes
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.font_manager import FontProperties
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, TextArea, VPacker
from matplotlib.patches import Patch, Rectangle
from matplotlib.path import Path
from matplotlib.patheffects import Normal, Stroke
from matplotlib.transforms import Bbox

from pm25map.errors import InputError
from pm25map.io.raster import crs
from pm25map.io.raster.grid import Grid
from pm25map.io.results.legends import NO_VALUE
from pm25map.report.cities import CREDIT, City, cities_within, city_at
from pm25map.report.geography import SEA, Extent, is_bare, land_within, outlines_within
from pm25map.report.layout import FONT, LETTER, Sheet, casing
from pm25map.report.map_layers import EMPTY, Points, View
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
        return [*patches, *[city_key()] * self._has_cities]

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
            corners = emptiest_corners(shown)
            add_scale_bar(axes, self, sheet, corners[0])
            sites = np.c_[grid.lon, grid.lat] if isinstance(grid, Points) else np.empty((0, 2))
            if self._has_cities:
                self._cities = choose_cities(self, sheet, corners[:1], sites)
        if self._cities:
            add_cities(axes, self._cities, shift, named=sheet.is_left(index))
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


CORNERS = {"lower left": (0, 0), "lower right": (1, 0), "upper right": (1, 1), "upper left": (0, 1)}
_DOT: dict[str, Any] = {"ls": "", "marker": "o", "ms": 2.8, "mfc": "k", "mec": "w", "mew": 0.5}
_CANDIDATES, _MOST_CITIES, _APART = 60, 12, 0.14  # the last in inches
_UNEVEN = 0.1  # from this change of scale between centre and edge, a bar says where it holds


def emptiest_corners(values: np.ndarray) -> list[str]:
    """The corners of an image whose rows run from south to north, the emptiest first."""
    rows, columns = (max(n // part, 1) for n, part in zip(values.shape, (8, 4), strict=True))

    def filled(corner: str) -> float:
        right, top = CORNERS[corner]
        turned = values[:: -1 if top else 1, :: -1 if right else 1]
        return np.isfinite(turned[:rows, :columns]).mean().round(1)

    return sorted(CORNERS, key=filled)


def add_sample(axes: Axes, corner: str, shape: Artist, label: str, gid: str) -> None:
    """Put a shape whose size is in the map's own coordinates in a corner, over its label."""
    drawing = AuxTransformBox(axes.transData)
    drawing.add_artist(shape)
    text = TextArea(label, textprops={"size": FONT - 1, "multialignment": "center"})
    both = VPacker(children=[drawing, text], align="center", pad=0, sep=2)
    font = FontProperties(size=FONT)
    box = AnchoredOffsetbox(corner, child=both, pad=0.3, borderpad=0.3, prop=font)
    box.patch.set(facecolor="white", alpha=0.8, linewidth=0)
    box.set(zorder=7, gid=gid)
    axes.add_artist(box)


def round_down(km: float) -> float:
    choices = np.array([1, 2, 5]) * 10 ** np.floor(np.log10(km))
    return float(choices[choices <= km][-1])


def add_scale_bar(axes: Axes, area: Extent, sheet: Sheet, corner: str) -> None:
    """True from left to right at the middle of the panel, and says so if that matters."""
    west, south, east, north = area.limits
    km = area.km_per_x(np.linspace(west, east, 3), np.linspace(south, north, 3))
    if not km[1, 1] > 0:
        return
    length = round_down(km[1, 1] * (east - west) * max(0.25, 0.45 / sheet.width))
    where = "" if np.abs(km / km[1, 1] - 1).max() < _UNEVEN else "\nat centre"
    bar = Rectangle((0, 0), length / km[1, 1], (north - south) * 0.02 / sheet.height, fc="k", lw=0)
    add_sample(axes, corner, bar, f"{length:,.9g} km{where}", "scale")


def city_key() -> Line2D:
    return Line2D([], [], label=f"City ({CREDIT})", **_DOT)


def choose_cities(
    area: Extent, sheet: Sheet, corners: Sequence[str], sites: np.ndarray
) -> list[tuple[City, int]]:
    """The best known whose names fit and hide none of the `sites`, each with the side of its name:
    1 for right, -1 for left."""
    west, south, east, north = area.limits
    size = np.array([sheet.width, sheet.height])
    taken = [
        Bbox([size * CORNERS[c] - (0.8, 0.3), size * CORNERS[c] + (0.8, 0.3)]) for c in corners
    ]
    dots = size * (sites - (west, south)) / (east - west, north - south)
    chosen: list[tuple[City, int]] = []
    for city in cities_within(area.wkt, area.limits, _CANDIDATES):
        x, y = size * ((city.x - west) / (east - west), (city.y - south) / (north - south))
        reach = 0.08 + LETTER * len(city.name)
        side = 1 if x + reach < sheet.width else -1
        box = Bbox([(min(x, x + side * reach), y - 0.05), (max(x, x + side * reach), y + 0.05)])
        fits = (
            box.x0 > 0.03 and box.x1 < sheet.width - 0.03 and box.y0 > 0 and box.y1 < sheet.height
        )
        beside = (dots - (x, y)) * (side, 1)
        hides = (np.abs(beside - (0.04 + reach / 2, 0)) < (reach / 2, 0.08)).all(axis=1).any()
        if fits and not hides and not box.padded(_APART).count_overlaps(taken):
            chosen.append((city, side))
            taken.append(box)
    return chosen[: min(round(2.6 * np.sqrt(size.prod())), _MOST_CITIES)]


def add_cities(axes: Axes, cities: Sequence[tuple[City, int]], shift: float, named: bool) -> None:
    x, y = [city.x - shift for city, _ in cities], [city.y for city, _ in cities]
    axes.add_line(Line2D(x, y, gid="cities", zorder=6, **_DOT))
    for city, side in cities if named else ():
        axes.annotate(
            city.name,
            (city.x - shift, city.y),
            (3 * side, 0),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            size=FONT - 1,
            path_effects=casing(1.6, 0.85),
            zorder=6,
        )


_SPACING = 0.06  # inches, along a panel's edge


def add_hatching(axes: Axes, sheet: Sheet, where: np.ndarray) -> None:
    """Hatch pixels of the panel with thin dark lines, each beside a pale one for dark colours."""
    starts = np.arange(-sheet.height, sheet.width, _SPACING) / sheet.width
    lines = [[(x, 0), (x + sheet.height / sheet.width, 1)] for x in starts]
    strokes = LineCollection(
        lines, transform=axes.transAxes, linewidths=0.35, colors="#000000c0", gid="hatching"
    )
    pale = Stroke(offset=(0.55, 0), foreground="#ffffffc0")
    strokes.set_path_effects([pale, Normal()])
    axes.add_collection(strokes, autolim=False)
    strokes.set_clip_path(_pixel_outline(where, values_image(axes).get_extent()), axes.transData)


def hatch_key(label: str) -> Patch:
    return Patch(facecolor="white", edgecolor="0.2", linewidth=0.4, hatch="//////", label=label)


def _pixel_outline(where: np.ndarray, extent: tuple[float, ...]) -> Path:
    """One rectangle per run of true pixels along a row."""
    west, east, south, north = extent
    steps = np.diff(where.astype(np.int8), axis=1, prepend=0, append=0)
    (row, first), (_, last) = np.nonzero(steps > 0), np.nonzero(steps < 0)
    x = west + np.stack([first, last, last, first], axis=1) * (east - west) / where.shape[1]
    y = south + (row[:, None] + [0, 0, 1, 1]) * (north - south) / where.shape[0]
    return Path.make_compound_path_from_polys(np.stack([x, y], axis=-1))
