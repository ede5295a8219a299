"""People per cell of the data, from a raster of counts or density on any grid."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from pm25map.errors import InputError
from pm25map.files import PathLike
from pm25map.notices import notice
from pm25map.options import named
from pm25map.raster.formats.location import locate
from pm25map.raster.grids import crs
from pm25map.raster.grids.grid import Grid
from pm25map.raster.raster_masks import cells_at
from pm25map.raster.sources import Source, scan_beside

_POINTS = 5  # at least, along a cell of the data
_POINTS_AT_ONCE, _MOST_SPLIT = 2_000_000, 1000
_FARTHEST_MOVE = 2  # cells, from the sea to the land
_WORDS = {
    "density": r"dens|(?<![a-z])pd(?![a-z])|km ?\^?-?[2²]|square.?k|sq.?km",
    "counts": r"count(?!r|y|ies)|(?<![a-z])ppp(?![a-z])|ghs.pop|per.(cell|pixel)",
}


class Population:
    """A file whose header has been checked against the data's grid."""

    def __init__(self, path: PathLike, kind: str | None, grid: Grid) -> None:
        if not isinstance(path, str | Path):
            raise InputError("The population must be a raster file: write this one to a file.")
        path = Path(path).expanduser()
        if not path.exists():
            raise InputError(f"{path} does not exist: check the path.")
        source = scan_beside(locate(path)[0], "population")
        if source.layout.time.steps > 1:
            raise InputError(
                f"The population {source} has {source.layout.time.steps} steps or bands: give a "
                "file with one."
            )
        # Any positive number may be a count, unless the file itself says that it is a fill value.
        packing = replace(source.reader.packing, usual=())
        self._source = replace(source, reader=replace(source.reader, packing=packing))
        self._grid, self._own = grid, source.layout.space.grid
        self.kind = kind or _kind_of(source, path)
        self._rows, self._columns = self._near()
        self._split = self._points_per_cell()

    def _near(self) -> tuple[np.ndarray, np.ndarray]:
        """The population's rows and columns that may touch the data."""
        own, (west, south, east, north) = self._own, self._grid.bounds
        places = np.meshgrid(np.linspace(west, east, 201), np.linspace(south, north, 201))
        x, y = crs.transformer(self._grid.wkt, own.wkt).transform(*places)
        exists = np.isfinite(x) & np.isfinite(y)
        found = []
        for axis, points, wraps in ((own.rows, y, False), (own.columns, x, own.geographic)):
            middle = points[exists][exists.sum() // 2] if exists.any() else 0
            cells, points = axis.values - middle, points[exists] - middle
            if wraps:
                cells, points = (cells + 180) % 360 - 180, (points + 180) % 360 - 180
            reach = axis.step + (2 * wraps if np.ptp(np.append(points, 0)) > 350 else 0)
            low, high = points.min(initial=np.inf) - reach, points.max(initial=-np.inf) + reach
            found.append(np.flatnonzero((low <= cells) & (cells <= high)))
        if not (found[0].size and found[1].size):
            raise self._misses()
        return found[0], found[1]

    def _points_per_cell(self) -> int:
        own, grid = self._own, self._grid
        middle = (
            own.y[self._rows[len(self._rows) // 2]],
            own.x[self._columns[len(self._columns) // 2]],
        )
        theirs = np.ravel(own.cell_size_km(*np.reshape(middle, (2, 1))))
        ours = np.ravel(grid.cell_size_km(grid.y.mean(keepdims=True), grid.x.mean(keepdims=True)))
        ratio = (theirs / ours).max()
        if own.geographic and grid.geographic:
            ratio = max(own.rows.step / grid.rows.step, own.columns.step / grid.columns.step)
        if not _POINTS * ratio <= _MOST_SPLIT:
            raise InputError(
                f"The cells of the population {self._source} are {ratio:,.0f} times as wide as "
                f"the data's: give a finer one, or use {named('coarsen')}."
            )
        return max(math.ceil(_POINTS * ratio - 1e-3), 1)

    def _misses(self) -> InputError:
        return InputError(
            f"The population {self._source} ({self._own}) has nobody on the land of the data "
            f"({self._grid}): give one that covers it, and check its CRS."
        )

    def on(self, land: np.ndarray) -> np.ndarray:
        """People per cell. Those of a cell without data go to land nearby, so that none is lost."""
        totals = np.zeros((2, land.size))
        band = max(_POINTS_AT_ONCE // (len(self._columns) * self._split**2), 1)
        for start in range(0, len(self._rows), band):
            totals += self._band(self._rows[start : start + band], land)
        people, known = totals.reshape(2, *land.shape)
        distance, nearest = ndimage.distance_transform_edt(~land, return_indices=True)
        kept, target = distance <= _FARTHEST_MOVE, np.ravel_multi_index(nearest, land.shape)
        moved = np.bincount(target[kept], people[kept], land.size).reshape(land.shape)
        if not moved.sum() > 0:
            raise self._misses()
        if (lost := people[~kept].sum()) > 0.005 * people.sum():
            notice(
                f"{lost:,.0f} people ({lost / people.sum():.1%}) live in the selection but far "
                "from any cell with data, and are left out."
            )
        if (blank := np.mean(known[land] == 0)) > 0.05:
            notice(
                f"The population {self._source} has no value on {blank:.0%} of the land, where "
                "nobody is counted."
            )
        return moved

    def _band(self, rows: np.ndarray, land: np.ndarray) -> np.ndarray:
        """Split these rows' cells into points: the people, and the known points, per data cell."""
        own, columns, split, layout = self._own, self._columns, self._split, self._source.layout
        index = [layout.time.positions, layout.space.rows[rows], layout.space.columns[columns]]
        values = self._source.reader.read(index, np.dtype(float))[0][0]
        known = np.isfinite(values) & (values >= 0)
        people = np.where(known, values, 0)
        if self.kind == "density":
            people *= own.cell_areas_km2(own.y[rows], own.x[columns])
        y, x = (
            axis.split(split).at((cells[:, None] * split + np.arange(split)).ravel())
            for axis, cells in ((own.rows, rows), (own.columns, columns))
        )
        shape = len(rows), split, len(columns), split
        row, column, inside = (v.reshape(shape) for v in cells_at(self._grid, own.wkt, y, x))
        ashore = inside & land[row, column]
        on_land, on_grid = (v.sum(axis=(1, 3), keepdims=True) for v in (ashore, inside))
        if self.kind == "density":  # it is per km2 of land, which only a fine cell is sure to be
            shares = (inside if split == 1 else ashore) / split**2
        else:
            shares = np.where(on_land, ashore * on_grid / on_land.clip(1), inside) / split**2
        cells = np.ravel_multi_index((row, column), land.shape).ravel()
        weights = people[:, None, :, None] * shares, known[:, None, :, None] * inside
        return np.array([np.bincount(cells, weight.ravel(), land.size) for weight in weights])


def _kind_of(source: Source, path: Path) -> str:
    """What the units say, or else the descriptions, or else the file's name."""
    described = " ".join([source.var, *source.attrs.values()])
    if re.search(
        r"(per.|/ ?)(ha|hectare|m ?\^?[2²]|(sq|square).?mi)|(?<![a-z])ha-1", described.lower()
    ):
        raise InputError(f"The population {source} is not per km2 or per cell: convert it first.")
    for text in (source.attrs.get("units", ""), described, path.stem):
        kinds = [kind for kind, words in _WORDS.items() if re.search(words, text.lower())]
        if len(kinds) == 1:
            return kinds[0]
    notice(
        f"The population {source} does not say what it holds, and is taken as people per cell: "
        f"check the total, and give {named('population_kind', 'density')} if it is per km2."
    )
    return "counts"
