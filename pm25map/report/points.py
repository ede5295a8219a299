"""Values at monitors, drawn as points."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pm25map.io.raster.grids.grid import Axis, Grid
from pm25map.report.scales import Scale

EMPTY: dict[str, Any] = {"marker": "x", "ms": 2.5, "mec": "0.35", "mew": 0.5, "ls": ""}
"""How a site without a value is drawn."""
_CELLS, _MARGIN, _LEAST_DEGREES = 32, 0.08, 0.05


@dataclass(frozen=True)
class Points(Grid):
    """Sites, and a grid around them that gives a figure its extent."""

    lon: tuple[float, ...] = ()
    lat: tuple[float, ...] = ()

    @classmethod
    def around(cls, sites: xr.Dataset) -> "Points":
        lon, lat = sites["lon"].values % 360, sites["lat"].values
        ordered = np.sort(lon)  # the figure starts east of the widest stretch without a site
        west = ordered[np.diff(ordered, prepend=ordered[-1] - 360).argmax()]
        lon = (lon - west) % 360 + (west + 180) % 360 - 180
        margin = max(_MARGIN * max(np.ptp(lon), np.ptp(lat)), _LEAST_DEGREES)
        sides = min(margin, (360 - np.ptp(lon)) / 2)
        axes = []
        for low, high in (
            (max(lat.min() - margin, -90), min(lat.max() + margin, 90)),
            (lon.min() - sides, lon.max() + sides),
        ):
            step = float(high - low) / _CELLS
            axes.append(Axis(float(low) + step / 2, step, _CELLS))
        return cls(axes[0], axes[1], lon=tuple(lon), lat=tuple(lat))

    def draw(self, axes: Axes, values: np.ndarray, left: float, scale: Scale) -> np.ndarray:
        """With the grid's western edge at `left`, and the highest values on top. It gives an image
        that is NaN where there are no sites."""
        west, south, east, north = self.bounds
        x, y, known = np.array(self.lon) - west + left, np.array(self.lat), np.isfinite(values)
        order = np.argsort(values)[: known.sum()]
        axes.add_line(Line2D(x[~known], y[~known], zorder=4, **EMPTY))
        style: dict[str, Any] = {"cmap": scale.colours, "norm": scale.norm, "zorder": 8}
        size = np.clip(2400 / len(x), 5, 26)
        Axes.scatter(axes, x[order], y[order], size, values[order], ec="0.15", lw=0.3, **style)
        counts, *_ = np.histogram2d(self.lat, self.lon, 8, [(south, north), (west, east)])
        return np.where(counts > 0, counts, np.nan)
