"""Between regions and cells: how much each cell counts in a region, and the outline of cells."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import geopandas
import numpy as np
import shapely
from rasterio import features
from scipy import ndimage, sparse

from pm25map.analyses.common.options import PeopleOptions
from pm25map.engine.plan import Tile
from pm25map.errors import InputError, listing, notice
from pm25map.io.results.tables import name_column
from pm25map.options import named
from pm25map.raster.grid import Grid
from pm25map.raster.polygons import as_area, coverage, on_grid, read_polygons, share_on_grid
from pm25map.raster.population import Counted, Population, summed
from pm25map.record.record import Record

WELL_COVERED = 0.9
_FARTHEST_MOVE = 2  # cells, from the sea to the land
_NEGLIGIBLE = 0.005  # a share of the people that may be left out without a notice


@dataclass(frozen=True)
class Area:
    """A region's cells that can be used, and their weights."""

    name: str
    cells: np.ndarray
    """Indices into the land cells, which are numbered row by row."""
    weights: np.ndarray
    """The region's people, or its km2, in each of those cells."""
    covered: float
    """The share of the region's area, or of its people, that those cells hold."""
    lack: str = ""
    """Why it has no cells, if it has none."""
    doubt: str = ""
    """Why its weights may be far off, if they may be."""

    @property
    def status(self) -> str:
        return self.lack or (f"doubtful: {self.doubt}" if self.doubt else "counted")


def features_of(polygons: Any, record: Record) -> geopandas.GeoDataFrame:
    """The polygons, or one for the whole selection. A record's analyses read a file only once."""
    if isinstance(polygons, str | os.PathLike):
        return record.once(_features, os.fspath(polygons))
    return _features(record, polygons)


def _features(record: Record, polygons: Any) -> geopandas.GeoDataFrame:
    grid = record.grid
    if polygons is None:
        return geopandas.GeoDataFrame(geometry=[shapely.box(*grid.bounds)], crs=grid.wkt)
    frame = read_polygons(polygons)
    wkt = frame.crs.to_wkt()
    if all(on_grid(shape, wkt, grid).is_empty for shape in frame.geometry):
        raise _no_polygon("land with data", grid)
    return frame


def _no_polygon(what: str, grid: Grid) -> InputError:
    return InputError(f"No polygon holds {what} ({grid}): check their CRS, and {named('bbox')}.")


class Weighing:
    """Weighs the cells of regions by their area or, with a population, by their people.

    `land` marks the cells that can be used. The other cells `with_values` are land that is left
    out, and all the rest are taken for sea.
    """

    def __init__(
        self, grid: Grid, land: np.ndarray, with_values: np.ndarray, population: Population | None
    ) -> None:
        self._grid = grid
        self._population = population
        self._with_values = with_values
        self._land = land.ravel()
        self._land_index = np.cumsum(land) - 1
        self._km2 = grid.cell_areas_km2(grid.y, grid.x).ravel()
        distance, nearest = ndimage.distance_transform_edt(~with_values, return_indices=True)
        coast = np.ravel_multi_index(nearest, land.shape).ravel()
        # The cell in which each cell's people are counted: those just offshore go to the coast.
        self._home = np.where(distance.ravel() <= _FARTHEST_MOVE, coast, np.arange(land.size))

    def whole(self) -> Area:
        """The whole selection as one region."""
        if self._population is None:
            cells = np.flatnonzero(self._with_values)
            return self._area("The selection", (cells, self._km2[cells]), 1)
        (people,) = self._population.count(self._with_values)
        area = self._area("The selection", people, 1)
        if area.lack:
            raise self._population.misses()
        area = self._with_doubt(area, shapely.box(*self._grid.bounds))
        self._note_people([area], [people])
        return area

    def areas_in(self, frame: geopandas.GeoDataFrame) -> list[Area]:
        """An area for each polygon."""
        return self._areas(frame, with_union=False)

    def areas_and_union(self, frame: geopandas.GeoDataFrame) -> tuple[list[Area], Area]:
        """An area for each polygon, and one for a total row, in which overlaps count once.

        The union is called "All regions". Polygons that miss the grid are no part of it, and so
        do not lower its share `covered`.
        """
        *areas, union = self._areas(frame, with_union=True)
        return areas, union

    def _areas(self, frame: geopandas.GeoDataFrame, with_union: bool) -> list[Area]:
        """The union comes last. It is weighed with the polygons, to read the population once."""
        grid, wkt = self._grid, frame.crs.to_wkt()
        names = names_of(frame, "Polygon")
        shapes = [as_area(shape) for shape in frame.geometry]
        parts = [on_grid(shape, wkt, grid) for shape in shapes]
        if with_union:
            names.append("All regions")
            shapes.append(shapely.union_all([*compress(shapes, ~shapely.is_empty(parts))]))
            parts.append(on_grid(shapes[-1], wkt, grid))
        asked = slice(len(frame))

        covers = (coverage(part, grid) for part in parts)
        weights = [(cells, self._km2[cells] * shares) for cells, shares in covers]
        if self._population is not None:
            (_, everyone), *people = self._population.count(self._with_values, parts)
            weights = [_confined(*pair) for pair in zip(people, weights, strict=True)]
            self._note_coast(everyone, summed(weights[asked]))

        areas = []
        for name, shape, part, counted in zip(names, shapes, parts, weights, strict=True):
            if part.is_empty:
                lack = "no polygon" if shape.is_empty else "outside the data"
                areas.append(Area(name, *counted, 0, lack))
            else:
                area = self._area(name, counted, share_on_grid(shape, wkt, part, grid))
                areas.append(self._with_doubt(area, part))
        self._check(areas[asked])
        if self._population is not None:
            self._note_people(areas[asked], weights[asked])
        return areas

    def _area(self, name: str, counted: Counted, share_inside: float) -> Area:
        """`share_inside` is the share of the region that lies on the grid."""
        cells, weights = counted
        if self._population is not None:
            cells, weights = summed([(self._home[cells], weights)])
        kept = self._land[cells] & (weights > 0)
        if kept.any():
            covered = share_inside * weights[kept].sum() / weights.sum()
            return Area(name, self._land_index[cells[kept]], weights[kept], covered)
        lack = "no usable cell" if self._with_values.flat[cells].any() else "no cell with values"
        lack = "nobody lives there" if self._land[cells].any() else lack
        return Area(name, cells[kept], weights[kept], 0, lack)

    def _with_doubt(self, area: Area, shape: shapely.Geometry) -> Area:
        """Mark an area that is too small for the population's cells."""
        if area.lack or self._population is None or self._population.resolves(shape):
            return area
        return replace(area, doubt="coarse population")

    def _check(self, areas: list[Area]) -> None:
        if all(area.lack for area in areas):
            who = "" if self._population is None else f"anyone of {named('population')} on "
            raise _no_polygon(f"{who}land with data", self._grid)
        if lacking := [area.name for area in areas if area.lack]:
            notice(f"There are no figures for {listing(lacking)}: the column `status` says why.")
        if partial := [a.name for a in areas if not a.lack and a.covered < WELL_COVERED]:
            notice(
                f"Only part of {listing(partial)} has data, and the figures are for that part: see "
                "the column `covered`."
            )

    def _note_coast(self, everyone: np.ndarray, in_polygons: Counted) -> None:
        """A coarse population puts some of a coastal cell's people outside the polygons' shore."""
        cells, people = in_polygons
        coast = ndimage.binary_dilation(~self._with_values, np.ones((3, 3))).flat[cells]
        outside = (everyone[cells] - people).clip(0)[coast].sum()
        if outside > _NEGLIGIBLE * people.sum():
            notice(
                f"{outside:,.0f} people are in coastal cells that the polygons cover in part, but "
                "in no polygon. If the polygons reach the shore, their totals are too low by up to "
                "that many: give a finer population."
            )

    def _note_people(self, areas: list[Area], people: list[Counted]) -> None:
        """Say how many people are left out, and which areas the population is too coarse for."""
        everyone = sum(counts.sum() for _, counts in people)
        lost = everyone - sum(area.weights.sum() for area in areas)
        if lost > _NEGLIGIBLE * everyone:
            notice(
                f"{lost:,.0f} people ({lost / everyone:.1%}) live in cells that cannot be used, or "
                "far from any with data, and are left out."
            )
        if small := [area.name for area in areas if area.doubt]:
            notice(
                f"The population's cells are too coarse for {listing(small)}. A cell's people are "
                "spread evenly, so a city may lose most of its people to its neighbours: give a "
                f"finer {named('population')}."
            )


def _confined(people: Counted, km2: Counted) -> Counted:
    """A polygon's people, in the cells that it covers.

    People near its edge may have been put in a cell that it does not cover. They are shared out
    among its cells by area.
    """
    inhabited, counts = people
    cells, areas = km2
    covered = np.isin(inhabited, cells)
    confined = counts[~covered].sum() * areas / max(areas.sum(), 1e-300)
    confined[np.searchsorted(cells, inhabited[covered])] += counts[covered]
    return cells, confined


def weight_matrix(areas: Sequence[Area], land: np.ndarray) -> sparse.csr_array:
    """The areas' weights, shaped (areas, cells of the plane `land` in row order)."""
    cells = np.flatnonzero(land)[np.concatenate([area.cells for area in areas]).astype(int)]
    row_starts = np.cumsum([0, *(len(area.cells) for area in areas)])
    weights = np.concatenate([area.weights for area in areas])
    return sparse.csr_array((weights, cells, row_starts), (len(areas), land.size))


def share_matrix(areas: Sequence[Area], land: np.ndarray) -> sparse.csc_array:
    """The `weight_matrix`, with each area's weights divided by their sum."""
    shares = [replace(area, weights=area.weights / area.weights.sum()) for area in areas]
    return weight_matrix(shares, land).tocsc()


def weights_in_block(
    weights: sparse.csc_array, width: int, tile: Tile, values: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
    """Cut weights (areas, cells) over a grid of this width to one block of `values`.

    Returns the indices of the areas that touch the block, their weights on the block's cells that
    are in any area, and those cells' records (cells, steps).
    """
    rows, columns = np.ogrid[tile.rows.cells, tile.columns.cells]
    weights = weights[:, (rows * width + columns).ravel()]
    cells, areas = np.flatnonzero(np.diff(weights.indptr)), np.unique(weights.indices)
    return areas, weights[:, cells].tocsr()[areas], values.reshape(-1, values.shape[-1])[cells]


def names_of(frame: geopandas.GeoDataFrame, unnamed: str) -> list[str]:
    """A unique name for each row, which is the user's own text wherever that is unique.

    A name that several rows have is followed by the number of its row. So is `unnamed`, which
    stands for a name that is missing.
    """
    column = name_column(frame)
    cells = [None] * len(frame) if column is None else frame[column]
    names = [cell if isinstance(cell, str) and cell.strip() else "" for cell in cells]
    taken = {name for name, times in Counter(names).items() if name and times == 1}
    for row, name in enumerate(names):
        if name not in taken:
            numbered = f"{name or unnamed} {row + 1}"
            while numbered in taken:  # by a name that the user wrote
                numbered += f" (row {row + 1})"
            names[row] = numbered
    return names


def population_of(options: PeopleOptions, grid: Grid) -> Population | None:
    given = options.population
    return None if given is None else Population(given, options.population_kind, grid)


def outline(cells: np.ndarray, grid: Grid) -> shapely.MultiPolygon:
    """The valid outline, in the grid's CRS, of the cells that have these flat indices."""
    rows, columns = np.divmod(cells, grid.shape[1])
    marks = np.zeros((np.ptp(rows) + 1, np.ptp(columns) + 1), bool)
    marks[rows - rows.min(), columns - columns.min()] = True
    parts = [
        shapely.geometry.shape(part) for part, _ in features.shapes(marks.view(np.uint8), marks)
    ]
    corner, sizes = [columns.min(), rows.min()], [grid.columns.step, grid.rows.step]
    return shapely.transform(
        shapely.MultiPolygon(parts), lambda xy: ((xy + corner) * sizes + grid.bounds[:2]).round(9)
    )
