"""What helps a reader find their way on a panel: cities, and a scale bar."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, TextArea, VPacker
from matplotlib.patches import Rectangle
from matplotlib.transforms import Bbox

from pm25map.report.area import Extent
from pm25map.report.cities import CREDIT, City, cities_within
from pm25map.report.page_layout import FONT, LETTER, Sheet, casing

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
