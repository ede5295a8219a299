"""How rough each year of a product is."""

from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pm25map.models.windows.eras import ERA

BLUE, ORANGE = "#0072b2", "#d55e00"
GUIDE: dict[str, Any] = {"color": "0.3", "lw": 0.6, "ls": ":", "zorder": 0}


def draw_eras(axes: Axes, relative: Mapping[str, float], unit: str) -> None:
    roughness = {int(year): value for year, value in relative.items()}
    colours = [BLUE if 1 / ERA <= value <= ERA else ORANGE for value in roughness.values()]
    axes.bar(list(roughness), list(roughness.values()), color=colours)
    axes.axhline(1, **GUIDE)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.set(xlabel=unit, ylabel="Roughness over the usual")
