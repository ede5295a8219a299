"""A map's panel: its values, projection, ticks, outlines, cities, scale bar and hatching."""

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
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, TextArea, VPacker
from matplotlib.patches import Patch, Rectangle
from matplotlib.path import Path
from matplotlib.patheffects import Normal, Stroke
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox

from pm25map.errors import InputError
from pm25map.io.results.legends import NO_VALUE
from pm25map.raster import crs
from pm25map.raster.grid import Grid
from pm25map.report.cities import CREDIT, City, cities_within
from pm25map.report.geography import SEA, Extent, degrees, is_bare, land_within, outlines_within
from pm25map.report.layout import FONT, LETTER, Sheet, Words, casing, sheet_for
from pm25map.report.map_layers import Points
from pm25map.report.scales import LIMIT_COLOUR, Scale

_LINE_WIDTHS = {"coasts": 0.35, "borders": 0.45, "outlines": 0.45}
_LAND_PIXELS = 800
_MOST_TICKS = 7
_CORNERS = {
    "lower left": (0, 0),
    "lower right": (1, 0),
    "upper right": (1, 1),
    "upper left": (0, 1),
}
_CITY: dict[str, Any] = {"ls": "", "marker": "o", "ms": 2.8, "mfc": "k", "mec": "w", "mew": 0.5}
_EMPTY_SITE: dict[str, Any] = {"ls": "", "marker": "x", "ms": 2.5, "mec": "0.35", "mew": 0.5}
_CANDIDATE_CITIES, _MOST_CITIES = 60, 12
_BETWEEN_NAMES, _BETWEEN_HATCHES = 0.14, 0.06  # inches


class Frame(Extent):
    """The area that all of a figure's maps show.

    The first panel gets a scale bar, and the first of each row the cities' names. A figure with
    `cities` must show the `key`, which credits them.
    """

    def __init__(self, grids: Sequence[Grid], outlines: Any, cities: bool = False) -> None:
        super().__init__(grids)
        self._lines = outlines_within(outlines, self.wkt, self.limits)
        self._land = land_within(outlines, self.wkt, self.limits, self.image_shape(_LAND_PIXELS))
        self._candidates: list[City] = []
        if cities and not is_bare(outlines):
            self._candidates = cities_within(self.wkt, self.limits, _CANDIDATE_CITIES)
        self._cities: list[tuple[City, int]] = []

    def key(self, lacking: str = "No estimate") -> list[Artist]:
        """The key's entries for places without a value, for the sea and for cities."""
        key: list[Artist] = [Patch(fc=NO_VALUE, ec="0.2", lw=0.4, label=lacking)]
        if isinstance(self._grid, Points):
            key = [Line2D([], [], label=lacking, **_EMPTY_SITE)]
        if not self._land.all():
            key.append(Patch(fc=SEA, ec="0.2", lw=0.4, label="Sea or lake"))
        if self._candidates:
            key.append(Line2D([], [], label=f"City ({CREDIT})", **_CITY))
        return key

    def panel(self, sheet: Sheet, index: int, grid: Grid, values: Any, scale: Scale) -> GeoAxes:
        """Add a panel of values, whose rows run from south to north, or which are at `Points`."""
        axes = sheet.panel(index, projection=self._projection)
        shift, shown, bounds = self._shift(axes), scale.prepare(values), self.bounds_of(grid)
        grid_shift = grid.bounds[0] - bounds[0] + shift
        image = np.full((1, 1), np.nan) if isinstance(grid, Points) else shown
        _add_image(axes, image, bounds, shift, cmap=scale.colours, norm=scale.norm)
        ground = ListedColormap([SEA, NO_VALUE])
        _add_image(axes, self._land, self.limits, shift, cmap=ground, vmin=0, vmax=1, zorder=-0.5)
        sites = np.empty((0, 2))
        if isinstance(grid, Points):
            sites = np.c_[grid.lon, grid.lat]
            _add_sites(axes, sites - (grid_shift, 0), shown, scale)
            counts, *_ = np.histogram2d(grid.lat, grid.lon, 8, [bounds[1::2], bounds[::2]])
            image = np.where(counts > 0, counts, np.nan)
        elif scale.limit is not None and min(grid.shape) > 1:
            style: dict[str, Any] = {"colors": LIMIT_COLOUR, "linewidths": 0.6, "zorder": 3.5}
            Axes.contour(axes, grid.x - grid_shift, grid.y, shown, [scale.limit], **style)
        for name, points in self._lines:
            x, y = points.T
            line = Line2D(x - shift, y, lw=_LINE_WIDTHS[name], color="0.1", gid=name, zorder=3)
            line.set_path_effects(casing(_LINE_WIDTHS[name] + 0.7, 0.55))
            axes.add_line(line)
        if index == 0:
            corner = emptiest_corners(image)[0]
            self._add_scale_bar(axes, sheet, corner)
            self._cities = self._cities_that_fit(sheet, corner, sites)
        if self._cities:
            self._add_cities(axes, shift, named=sheet.is_left(index))
        self._add_ticks(axes, sheet, index, shift)
        west, south, east, north = self.limits
        axes.set(xlim=(west - shift, east - shift), ylim=(south, north), aspect=self.aspect)
        return axes

    @cached_property
    def _projection(self) -> ccrs.Projection:
        west, south, east, north = self.limits
        if self.geographic:
            crosses_date_line = east > 180.001 or west < -180.001
            return ccrs.PlateCarree((west + east) / 2 if crosses_date_line else 0.0)
        projection = ccrs.Projection(self.wkt)
        projection.bounds = west, east, south, north
        return projection

    def _shift(self, axes: Axes) -> float:
        """The map's x less that of the axes. It is not zero if they have a central longitude."""
        if not isinstance(axes, GeoAxes):
            return 0.0
        west, south, east, north = self.limits
        projection, is_ours = axes.projection, axes.projection is self._projection
        if self.geographic and isinstance(projection, ccrs.PlateCarree):
            middle = (west + east) / 2
            drawn_at, _ = projection.transform_point(middle, 0, ccrs.PlateCarree())
            if is_ours or abs(drawn_at) + (east - west) / 2 < 180.01:
                return round(middle - drawn_at, 9)
        elif not self.geographic:
            x, y = np.meshgrid([west, east], [south, north])
            corners = projection.transform_points(self._projection, x, y)[..., :2]
            if is_ours or np.allclose(corners, np.dstack([x, y])):
                return 0.0
        raise InputError(
            "ax has another projection than the map, whose pixels are never resampled: give "
            "plain matplotlib axes, or axes in the map's own CRS."
        )

    def _add_ticks(self, axes: Axes, sheet: Sheet, index: int, x_shift: float) -> None:
        west, south, east, north = self.limits
        for axis, low, high, shift, inches, hemispheres in (
            (axes.xaxis, west, east, x_shift, sheet.width, "EW"),
            (axes.yaxis, south, north, 0.0, sheet.height, "NS"),
        ):
            ticks, texts = self._ticks(low, high, inches, hemispheres)
            # A label at the very end would run into that of the next panel, if there is one.
            room = np.minimum(ticks - low, high - ticks) / (high - low) * inches + 0.06
            halves = [LETTER * (len(text) if hemispheres == "EW" else 2) / 2 for text in texts]
            fits = (room >= halves) | sheet.is_left(1)
            axis.set_visible(True)
            axis.set_ticks(ticks - shift, np.where(fits, texts, "").tolist())
        if not self.geographic:
            axes.set_xlabel("Easting (km)" if sheet.is_lowest(index) else "", labelpad=2)
            axes.set_ylabel("Northing (km)" if sheet.is_left(index) else "", labelpad=2)

    def _ticks(
        self, low: float, high: float, inches: float, hemispheres: str
    ) -> tuple[np.ndarray, list[str]]:
        """The closest round ticks, in degrees or km, whose labels keep clear of one another."""
        unit = 1.0 if self.geographic else 1000 / crs.unit_metres(self.wkt)
        low, high = low / unit, high / unit
        steps = [1, 3, 6, 9] if self.geographic and high - low > 100 else [1, 2, 5]
        for most in range(_MOST_TICKS, 0, -1):
            ticks = np.round(
                MaxNLocator(most, steps=steps, min_n_ticks=1).tick_values(low, high), 9
            )
            spacing = (ticks[1] - ticks[0]) / (high - low) * inches
            ticks = ticks[(low <= ticks) & (ticks <= high)]
            texts = [degrees(t, hemispheres) if self.geographic else f"{t + 0:.9g}" for t in ticks]
            letters = max(map(len, texts), default=0) + 2 if hemispheres == "EW" else 4
            if spacing >= letters * LETTER:
                break
        return ticks * unit, texts

    def _add_scale_bar(self, axes: Axes, sheet: Sheet, corner: str) -> None:
        """It is true from left to right at the panel's centre. It says so if the edges differ."""
        west, south, east, north = self.limits
        km_per_x = self.km_per_x(np.linspace(west, east, 3), np.linspace(south, north, 3))
        if not (at_centre := km_per_x[1, 1]) > 0:
            return
        km = round_down(at_centre * (east - west) * max(0.25, 0.45 / sheet.width))
        where = "" if np.abs(km_per_x / at_centre - 1).max() < 0.1 else "\nat centre"
        bar = Rectangle((0, 0), km / at_centre, (north - south) * 0.02 / sheet.height, fc="k", lw=0)
        add_sample(axes, corner, bar, f"{km:,.9g} km{where}", "scale")

    def _cities_that_fit(self, sheet: Sheet, corner: str, sites: Any) -> list[tuple[City, int]]:
        """The best known cities whose names hide neither each other, a site nor the scale bar.

        Each comes with the side that its name is on: 1 for right, and -1 for left.
        """
        west, south, east, north = self.limits
        size = np.array([sheet.width, sheet.height])

        def in_inches(places: Any) -> np.ndarray:
            return size * np.subtract(places, (west, south)) / (east - west, north - south)

        taken = [Bbox([size * _CORNERS[corner]] * 2).padded(0.8, 0.3)]
        panel, dots, chosen = Bbox.from_bounds(0, 0, *size).padded(-0.03, 0), in_inches(sites), []
        for city in self._candidates:
            x, y = in_inches((city.x, city.y))
            length = 0.08 + LETTER * len(city.name)
            side = 1 if x + length < sheet.width else -1
            name = Bbox.from_bounds(min(x, x + side * length), y - 0.05, length, 0.1)
            fits = panel.count_contains(name.corners()) == 4
            hides_site = name.padded(0, 0.03).translated(0.04 * side, 0).count_contains(dots)
            if fits and not hides_site and not name.padded(_BETWEEN_NAMES).count_overlaps(taken):
                chosen.append((city, side))
                taken.append(name)
        return chosen[: min(round(2.6 * np.sqrt(size.prod())), _MOST_CITIES)]

    def _add_cities(self, axes: Axes, shift: float, named: bool) -> None:
        places = [(city.x - shift, city.y) for city, _ in self._cities]
        axes.add_line(Line2D(*np.transpose(places), gid="cities", zorder=6, **_CITY))
        for place, (city, side) in zip(places, self._cities if named else (), strict=False):
            name = axes.annotate(city.name, place, (3 * side, 0), textcoords="offset points")
            name.set(ha="left" if side > 0 else "right", va="center", size=FONT - 1, zorder=6)
            name.set_path_effects(casing(1.6, 0.85))


def map_sheet(
    headings: list[str],
    columns: int,
    frame: Frame,
    words: Words,
    bars: Any,
    key: Any,
    ax: Any = None,
) -> Sheet:
    """A sheet whose panels have the frame's shape."""
    layout = {"bars": bars, "key": key, "axis_labels": not frame.geographic}
    return sheet_for(ax, headings, columns, frame.shape, words, **layout)


def values_image(axes: Axes) -> AxesImage:
    """The image of a panel's values. A user's axes may hold earlier images."""
    return axes.images[-2]


def _add_image(axes: Axes, values: Any, bounds: Sequence[float], shift: float, **how: Any) -> None:
    west, south, east, north = bounds
    extent = west - shift, east - shift, south, north
    # Cartopy's imshow may resample an image that is already in the right projection.
    Axes.imshow(axes, values, extent=extent, origin="lower", interpolation="nearest", **how)


def _add_sites(axes: Axes, places: np.ndarray, values: np.ndarray, scale: Scale) -> None:
    """A dot for each site with a value, the highest on top, and a cross for each other site."""
    known = np.isfinite(values)
    order, size = np.argsort(values)[: known.sum()], np.clip(2400 / len(values), 5, 26)
    axes.add_line(Line2D(*places[~known].T, zorder=4, **_EMPTY_SITE))
    style: dict[str, Any] = {"cmap": scale.colours, "norm": scale.norm, "ec": "0.15", "lw": 0.3}
    Axes.scatter(axes, places[order, 0], places[order, 1], size, values[order], zorder=8, **style)


def emptiest_corners(image: np.ndarray) -> list[str]:
    """The corners of an image whose rows run from south to north, the emptiest first."""
    rows, columns = max(image.shape[0] // 8, 1), max(image.shape[1] // 4, 1)

    def share_filled(corner: str) -> float:
        right, top = _CORNERS[corner]
        turned = image[:: -1 if top else 1, :: -1 if right else 1]
        return np.isfinite(turned[:rows, :columns]).mean().round(1)

    return sorted(_CORNERS, key=share_filled)


def add_sample(axes: Axes, corner: str, shape: Artist, label: str, gid: str) -> None:
    """Put a shape, whose size is in the map's coordinates, in a corner with a label under it."""
    drawing = AuxTransformBox(axes.transData)
    drawing.add_artist(shape)
    text = TextArea(label, textprops={"size": FONT - 1, "multialignment": "center"})
    both = VPacker(children=[drawing, text], align="center", pad=0, sep=2)
    box = AnchoredOffsetbox(corner, child=both, pad=0.3, borderpad=0.3, zorder=7, gid=gid)
    box.patch.set(facecolor="white", alpha=0.8, linewidth=0)
    axes.add_artist(box)


def round_down(km: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    choices = np.array([1, 2, 5]) * 10 ** np.floor(np.log10(km))
    return float(choices[choices <= km][-1])


def add_hatching(axes: Axes, sheet: Sheet, where: np.ndarray) -> None:
    """Hatch some pixels thinly. Each dark line has a pale one beside it, for dark colours."""
    starts = np.arange(-sheet.height, sheet.width, _BETWEEN_HATCHES) / sheet.width
    lines = [[(x, 0), (x + sheet.height / sheet.width, 1)] for x in starts]
    strokes = LineCollection(
        lines, transform=axes.transAxes, linewidths=0.35, colors="#000000c0", gid="hatching"
    )
    strokes.set_path_effects([Stroke(offset=(0.55, 0), foreground="#ffffffc0"), Normal()])
    axes.add_collection(strokes, autolim=False)
    # The lines are clipped to rectangles, one for each run of hatched pixels along a row.
    west, east, south, north = values_image(axes).get_extent()
    edges = np.diff(where.astype(np.int8), axis=1, prepend=0, append=0)
    (row, first), (_, last) = np.nonzero(edges > 0), np.nonzero(edges < 0)
    x = west + np.stack([first, last, last, first], axis=1) * (east - west) / where.shape[1]
    y = south + (row[:, None] + [0, 0, 1, 1]) * (north - south) / where.shape[0]
    strokes.set_clip_path(Path.make_compound_path_from_polys(np.dstack([x, y])), axes.transData)


def hatch_key(label: str) -> Patch:
    return Patch(facecolor="white", edgecolor="0.2", linewidth=0.4, hatch="//////", label=label)
