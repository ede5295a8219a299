"""The people in cells and in polygons, from a raster of counts or density on any grid."""

import math
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely
import xarray as xr

from pm25map.argument_types import PathLike
from pm25map.errors import InputError, listing, notice, significant
from pm25map.options import named
from pm25map.raster import crs
from pm25map.raster.grid import Grid
from pm25map.raster.location import InMemory, Location, locate
from pm25map.raster.polygons import coverage, on_grid
from pm25map.raster.sources import Source, scan_beside

# Each cell of the population is split into points, of which this many span a cell of the data.
_POINTS = 5
_POINTS_AT_ONCE = 2_000_000
_MOST_SPLIT = 1000
_LARGE_CELL_KM2 = 100
_TOWN_DENSITY = 200  # people per km2
_MANY_CELLS = 100
_RESOLVED_SHARE = 0.6  # a square of two by two cells scores 0.56 in its worst position
_IMPOSSIBLE_COUNT = 2**31 - 1
_CODES = (255, 9999, 32767, 65535, 99999, 999999, 9999999, 99999999, 999999999)
_WORDS = {
    "density": r"dens|(?<![a-z])pd(?![a-z])|km ?(\^|\*\*)?-?[2²](?!\d)|square.?k|sq.?km",
    "counts": r"count(?!r|y|ies)|(?<![a-z])ppp(?![a-z])|ghs.pop|per.(cell|pixel)",
}
_DATED_ATTRIBUTES = ("year", "time_coverage_start", "long_name", "title")
# A letter follows the digits in a resolution (2000m) or in the number of a release (R2023A).
_YEAR = re.compile(r"(?<!\d)(?:19[5-9]\d|20\d\d|2100)(?![\dA-Za-z])")

Counted = tuple[np.ndarray, np.ndarray]
"""Flat positions of the data's cells, and the people or the area in each."""


class Population:
    """A population raster whose header has been checked against the data's grid.

    It may be a file, a DataArray or a Dataset with one variable. `name` is the file's or the
    array's name, `cell_km` the side of a square as large as one of its cells over the data, and
    `year` is None unless the raster states exactly one.
    """

    def __init__(
        self, raster: PathLike | xr.DataArray | xr.Dataset, kind: str | None, grid: Grid
    ) -> None:
        location = _locate(raster)
        source = scan_beside(location, "population")
        if source.time.steps > 1:
            raise InputError(
                f"The population {source} has {source.time.steps} steps or bands: give just one."
            )
        # Any positive number may be a count, unless the file itself says that it is a fill value.
        self._source = replace(source, reader=source.reader.with_packing(usual=()))
        self._grid = grid
        self._source_grid = source.space.grid
        self._rows, self._columns = self._near()
        self.name = str(source)
        self.kind = kind or _stated_kind(source) or self._guessed_kind(self.name)
        self.year = _stated_year(source)
        y = self._source_grid.y[self._rows[[len(self._rows) // 2]]]
        x = self._source_grid.x[self._columns[[len(self._columns) // 2]]]
        self.cell_km = math.sqrt(self._source_grid.cell_areas_km2(y, x).item())
        self._split = self._points_per_cell(y, x)

    @property
    def description(self) -> str:
        """One sentence for a report, with the population's year, resolution and name."""
        cells = f"in cells of about {significant(self.cell_km, 2):g} km ({self.name})"
        if self.year is None:
            return f"The population is given {cells}, and its year is not stated."
        return f"The population is for {self.year}, {cells}."

    def _guessed_kind(self, name: str) -> str:
        """Guess "counts", unless the file's name speaks of density.

        Some products of counts have such names too, so the values must agree: the cells must be
        large, and if they held counts, none would be as densely populated as a town.
        """
        unsaid = f"The population {self._source} does not say if it holds counts or density"
        counts, density = (named("population_kind", kind) for kind in ("counts", "density"))
        if "density" not in _kinds_in(name):
            notice(
                f"{unsaid}, and is taken as people per cell: check the total, or give {density}."
            )
            return "counts"
        grid, rows, columns = self._source_grid, self._rows, self._columns
        km2 = grid.cell_areas_km2(grid.y[rows], grid.x[columns[:1]])
        large_cells = km2.mean() > _LARGE_CELL_KM2
        if (
            large_cells
            and not (self._source.first_layer(rows, columns) > _TOWN_DENSITY * km2).any()
        ):
            notice(
                f"{unsaid}, but its name and its low values both point to people per km2: check "
                f"the total, or give {counts}."
            )
            return "density"
        raise InputError(
            f"{unsaid}, and its name alone cannot decide: give {density} for people per km2, or "
            f"{counts} for people per cell."
        )

    def _near(self) -> tuple[np.ndarray, np.ndarray]:
        """The population's rows and columns that may touch the data."""
        grid = self._source_grid
        west, south, east, north = self._grid.bounds
        places = np.meshgrid(np.linspace(west, east, 201), np.linspace(south, north, 201))
        x, y = crs.transformer(self._grid.wkt, grid.wkt).transform(*places)
        exists = np.isfinite(x) & np.isfinite(y)
        near = []
        for axis, points, wraps in ((grid.rows, y, False), (grid.columns, x, grid.geographic)):
            middle = points[exists][exists.sum() // 2] if exists.any() else 0
            cells, points = axis.values - middle, points[exists] - middle
            if wraps:
                cells, points = (cells + 180) % 360 - 180, (points + 180) % 360 - 180
            reach = axis.step + (2 * wraps if np.ptp(np.append(points, 0)) > 350 else 0)
            low, high = points.min(initial=np.inf) - reach, points.max(initial=-np.inf) + reach
            near.append(np.flatnonzero((low <= cells) & (cells <= high)))
        if not (near[0].size and near[1].size):
            raise self.misses()
        return near[0], near[1]

    def _points_per_cell(self, y: np.ndarray, x: np.ndarray) -> int:
        """Into how many points the population's cell at (y, x) is split, along each side."""
        source, data = self._source_grid, self._grid
        source_km = np.ravel(source.cell_size_km(y, x))
        centre = data.y.mean(keepdims=True), data.x.mean(keepdims=True)
        data_km = np.ravel(data.cell_size_km(*centre))
        ratio = (source_km / data_km).max()
        if source.geographic and data.geographic:
            ratio = max(source.rows.step / data.rows.step, source.columns.step / data.columns.step)
        if not _POINTS * ratio <= _MOST_SPLIT:
            raise InputError(
                f"The cells of the population {self._source} are {ratio:,.0f} times as wide as "
                f"the data's: give a finer one, or use {named('coarsen')}."
            )
        return max(math.ceil(_POINTS * ratio - 1e-3), 1)

    def misses(self) -> InputError:
        """The error for a population that has nobody on the data's land."""
        return InputError(
            f"The population {self._source} ({self._source_grid}) has nobody on the land of the "
            f"data ({self._grid}): give one that covers it, and check its CRS."
        )

    def resolves(self, shape: shapely.Geometry) -> bool:
        """Whether a shape from `on_grid` covers most of each population cell that it touches.

        If not, its count depends on where people live within those cells, which is unknown.
        """
        placed = on_grid(shape, self._grid.wkt, self._source_grid)
        if placed.area > _MANY_CELLS * self._source_grid.rows.step * self._source_grid.columns.step:
            return True
        shares = coverage(placed, self._source_grid)[1]
        return bool(shares @ shares >= _RESOLVED_SHARE * shares.sum())

    def count(self, land: np.ndarray, shapes: Sequence[shapely.Geometry] = ()) -> list[Counted]:
        """The people in each cell of the data, followed by those in each shape from `on_grid`.

        A shape takes its exact share of each of the population's cells. The people of a coarse cell
        are placed on that part of it which is `land` in the data.
        """
        totals = np.zeros((2, land.size + 1))
        fills = Counter[float]()
        pieces: list[list[Counted]] = [[] for _ in shapes]
        for columns in np.split(self._columns, np.flatnonzero(np.diff(self._columns) > 1) + 1):
            placed = [on_grid(s, self._grid.wkt, self._part(self._rows, columns)) for s in shapes]
            _, south, _, north = shapely.bounds(placed).reshape(-1, 4).T
            band = max(_POINTS_AT_ONCE // (len(columns) * self._split**2), 1)
            for start in range(0, len(self._rows), band):
                rows = self._rows[start : start + band]
                cells, people, known = self._band(rows, columns, land, fills)
                totals += [np.bincount(cells, v, land.size + 1) for v in (people, known)]
                part = self._part(rows, columns)
                for number in np.flatnonzero((north > part.bounds[1]) & (south < part.bounds[3])):
                    points, shares = coverage(placed[number], part)
                    pieces[number].append(summed([(cells[points], people[points] * shares)]))
        people, known = totals[:, :-1]
        if not people.sum() > 0:
            raise self.misses()
        if fills:
            notice(
                f"The population {self._source} has {listing(f'{v:.10g}' for v in fills)} in "
                f"{fills.total():,} cells, which is taken as an undeclared code for no data."
            )
        if (blank := np.mean(known[land.ravel()] == 0)) > 0.05:
            notice(
                f"The population {self._source} has no value on {blank:.0%} of the land, where "
                "nobody is counted."
            )
        return [(np.arange(land.size), people), *map(summed, pieces)]

    def _part(self, rows: np.ndarray, columns: np.ndarray) -> Grid:
        """The grid of the points into which these runs of rows and columns are split."""
        y = self._source_grid.rows.part(rows[0], len(rows)).split(self._split)
        x = self._source_grid.columns.part(columns[0], len(columns)).split(self._split)
        return Grid(y, x, self._source_grid.wkt)

    def _band(
        self, rows: np.ndarray, columns: np.ndarray, land: np.ndarray, fills: Counter[float]
    ) -> tuple[np.ndarray, ...]:
        """Three flat arrays over the points of a `_part`.

        They hold each point's cell of the data (one past the last cell if it lies outside), its
        people, and whether their number is known. Undeclared fill values are counted in `fills`.
        """
        grid = self._source_grid
        split = self._split
        values = self._source.first_layer(rows, columns)
        coded = _are_fills(values, self._source.reader.packing.stored)
        fills.update(dict(zip(*np.unique(values[coded], return_counts=True), strict=True)))
        known = np.isfinite(values) & (values >= 0) & ~coded
        people = np.where(known, values, 0)
        if self.kind == "density":
            people *= grid.cell_areas_km2(grid.y[rows], grid.x[columns])
        shape = len(rows), split, len(columns), split
        part = self._part(rows, columns)
        located = self._grid.cells_at(grid.wkt, part.y, part.x)
        row, column, inside = (array.reshape(shape) for array in located)
        on_land = inside & land[row, column]
        land_points, data_points = (v.sum(axis=(1, 3), keepdims=True) for v in (on_land, inside))
        # Density is per km2 of land, so the sea in a coarse cell holds nobody. A count is kept
        # whole, and moved onto the cell's land.
        if self.kind == "density":
            shares = on_land | ~inside | (split == 1)
        else:
            moved = on_land * data_points / land_points.clip(1)
            shares = np.where(inside & (land_points > 0), moved, 1)
        cells = np.where(inside, np.ravel_multi_index((row, column), land.shape), land.size)
        weights = people[:, None, :, None] * shares / split**2, known[:, None, :, None] & inside
        return cells.ravel(), *(weight.ravel() for weight in weights)


def _locate(raster: PathLike | xr.DataArray | xr.Dataset) -> Location | InMemory:
    if isinstance(raster, xr.DataArray):
        return InMemory(raster, str(raster.name or "unnamed array"))
    if isinstance(raster, xr.Dataset):
        names = [str(name) for name, array in raster.items() if array.ndim > 1]
        return InMemory(raster, listing(names) or "Dataset")
    if not isinstance(raster, str | os.PathLike):
        raise InputError(
            f"A {type(raster).__name__} cannot be the population: give a raster file, or a "
            "DataArray with coordinates."
        )
    if not (path := Path(raster).expanduser()).exists():
        raise InputError(f"{path} does not exist: check the path.")
    return locate(path)[0]


def _stated_year(source: Source) -> int | None:
    """The year of the time coordinate or else the only one in the attributes or in the name."""
    if (dates := source.time.stamps.dates).size:
        return dates[0].year
    with source.reader.location.open() as header:
        attrs = {**header.attrs, **header.variables[source.reader.name].attrs}
    described = " ".join(str(attrs.get(key, "")) for key in _DATED_ATTRIBUTES)
    for text in (described, str(source)):
        if len(years := set(_YEAR.findall(text))) == 1:
            return int(years.pop())
    return None


def summed(pieces: Sequence[Counted]) -> Counted:
    """Add up the pieces, giving each cell once and in order."""
    if not pieces:
        return np.zeros(0, int), np.zeros(0)
    positions, people = map(np.concatenate, zip(*pieces, strict=True))
    cells, place = np.unique(positions, return_inverse=True)
    return cells, np.bincount(place, people, len(cells))


def _are_fills(values: np.ndarray, stored: np.dtype) -> np.ndarray:
    """True for impossibly large counts, and for customary codes with hardly a value near them."""
    is_fill = values >= _IMPOSSIBLE_COUNT
    for code in _CODES:
        if (equal := values == code).any():
            largest = stored.kind in "iu" and code == np.iinfo(stored).max
            near = np.count_nonzero(np.abs(values - code) < 0.02 * code) - equal.sum()
            if equal.sum() > (near if largest else 5 * (near + 1)) and (largest or code > 255):
                is_fill |= equal
    return is_fill


def _stated_kind(source: Source) -> str | None:
    """Whether the units, or else the descriptions, say "counts" or "density"."""
    location = source.reader.location
    name = location.name if isinstance(location, InMemory) else source.var
    described = " ".join([name, *source.attrs.values()])
    if re.search(
        r"(per.|/ ?)(ha|hectare|m ?\^?[2²]|(sq|square).?mi)|(?<![a-z])ha-1", described.lower()
    ):
        raise InputError(f"The population {source} is not per km2 or per cell: convert it first.")
    for text in (source.attrs.get("units", ""), described):
        if len(kinds := _kinds_in(text)) == 1:
            return kinds[0]
    return None


def _kinds_in(text: str) -> list[str]:
    return [kind for kind, words in _WORDS.items() if re.search(words, text.lower())]
