"""Made-up maps, and ways to look into figures."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

from pm25map.io.results.maps import label_map
from pm25map.layers import Flag
from pm25map.raster.grid import Axis, Grid

GRID = Grid(Axis(15.0, 0.25, 24), Axis(70.0, 0.25, 32))
HW = {"range": 300, "smoothness": 1, "delta": 0.2, "stretch": 3, "rotation": -0.7}


def made_up(grid=GRID, parameters=HW, azimuth=135.0, **attrs):
    """Values rise northwards. The south-west has no estimate, and the north-east a misfit."""
    north, east = np.indices(grid.shape) / np.array(grid.shape)[:, None, None]
    flag = Flag.NOT_ENOUGH_LAND * ((north < 0.5) & (east < 0.25))
    flag |= Flag.MISFIT * ((north >= 0.5) & (east >= 0.5))
    rise = np.where(flag == Flag.NOT_ENOUGH_LAND, np.nan, 1 + north)
    arrays = {
        name + suffix: value * rise * factor
        for name, value in parameters.items()
        for suffix, factor in (("", 1), ("_lower", 0.5), ("_upper", 1.5))
    }
    if "stretch" in parameters:
        arrays["stretch"] = 0 * rise + parameters["stretch"]
        arrays |= {"azimuth": 0 * rise + azimuth, "axis_ratio": 0 * rise + 2}
    return label_map(arrays | {"flag": flag}, grid, {"window": 16, "tau": 0.9, **attrs})


def panels(figure):
    return [axes for axes in figure.axes if axes.images]


def titles(figure):
    return [axes.get_title(loc="left") for axes in panels(figure)]


def words(figure):
    return " ".join(" ".join(text.get_text().split()) for text in figure.findobj(Text))


def pixels(figure):
    """Red, green and blue from 0 to 1, with the bottom row first."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[::-1, :, :3] / 255


def colour_at(image, axes, x, y):
    column, row = axes.transData.transform((x, y)).astype(int)
    return image[row, column]


def line(axes, name):
    (found,) = [drawn for drawn in axes.lines if drawn.get_gid() == name]
    return found.get_xydata()
