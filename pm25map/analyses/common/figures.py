"""What the figures of several analyses share: colours, and charts by year or by distance."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pm25map.analyses.common.attributes import check_kind
from pm25map.io.results.maps import MapLike, using_map
from pm25map.models.site_pairs import band_name
from pm25map.models.windows.eras import ERA
from pm25map.report.map_layers import View


def view_of(source: MapLike, choose: Any, name: str, kind: str | None = None) -> View:
    """The `View` of a result, which must be one of the analysis `name`."""
    with using_map(source, sites=True) as result:
        check_kind(result, name, kind)
        return View.of(result, choose)


def ticks_to_the_right(axes: Axes, width: float) -> None:
    """For a chart beside a map. It is narrowed to this share of its width, to make room."""
    axes.tick_params(axis="y", left=False, labelleft=False, right=True, labelright=True)
    box = axes.get_position()
    axes.set_position((box.x0, box.y0, width * box.width, box.height))


Bands = Sequence[Mapping[str, Any]]


def draw_bands(
    axes: Axes, bands: Bands, key: str, label: str, colour: str, shift: float, interval: str = ""
) -> None:
    """Draw `key` for each band of distance, with bars from KEY_lower to KEY_upper.

    The bars are those of the key `interval`, if that is given.
    """
    places = np.arange(len(bands)) + shift
    names = key, f"{interval or key}_lower", f"{interval or key}_upper"
    value, lower, upper = (np.array([band.get(name) for band in bands], float) for name in names)
    axes.plot(places, value, "o-", color=colour, ms=3, lw=1, label=label)
    axes.vlines(places, lower, upper, color=colour, lw=0.9)


def label_bands(axes: Axes, bands: Bands) -> None:
    names = (band_name(band["from_km"], band["to_km"]).removesuffix(" km") for band in bands)
    labels = [
        name.replace(" to", "-").replace(" ", "\n") + f"\n({band['pairs']:,})"
        for name, band in zip(names, bands, strict=True)
    ]
    axes.set_xticks(range(len(bands)), labels)
    if len(bands) > 7:
        axes.tick_params("x", labelsize=5.5)
    axes.set_xlim(-0.5, max(len(bands), 1) - 0.5)
    axes.set_ylim(min(axes.get_ylim()[0], 0), 1.03)
    axes.set_xlabel("Distance in km (and pairs of sites)")


BLUE, ORANGE = "#0072b2", "#d55e00"
GUIDE: dict[str, Any] = {"color": "0.3", "lw": 0.6, "ls": ":", "zorder": 0}


def draw_eras(axes: Axes, relative: Mapping[str, float], unit: str) -> None:
    """Draw how rough each year of a product is. Years that stand out are orange."""
    roughness = {int(year): value for year, value in relative.items()}
    colours = [BLUE if 1 / ERA <= value <= ERA else ORANGE for value in roughness.values()]
    axes.bar(list(roughness), list(roughness.values()), color=colours)
    axes.axhline(1, **GUIDE)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.set(xlabel=unit, ylabel="Roughness over the usual")
