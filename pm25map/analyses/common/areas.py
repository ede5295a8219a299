"""The regions of a table, and how much each land cell counts in each."""

import os
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import geopandas
import numpy as np
import shapely
from scipy import ndimage

from pm25map.analyses.common.options import PeopleOptions
from pm25map.errors import InputError, listing, notice
from pm25map.io.raster.grids.grid import Grid
from pm25map.io.raster.polygons import as_area, coverage, on_grid, read_polygons, share_on_grid
from pm25map.io.raster.population import Counted, Population, summed
from pm25map.options import named
from pm25map.record.record import Record

WELL_COVERED = 0.9
_FARTHEST_MOVE = 2  # cells, from the sea to the land


@dataclass(frozen=True)
class Area:
    name: str
    cells: np.ndarray
    """Places among the land cells, in row order."""
    weights: np.ndarray
    """Of those cells, in people or km2."""
    covered: float
    """The share of the area, or of its people, that those cells hold."""
    lack: str = ""
    """Why it has no cells, if so."""
    doubt: str = ""
    """Why its weights may be far off, if so."""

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
    """Weighs a grid's `land` by area or by people. Its other cells `with_values` are left out, and
    the rest is taken for sea."""

    def __init__(
        self, grid: Grid, land: np.ndarray, with_values: np.ndarray, population: Population | None
    ) -> None:
        self._grid, self._population, self._with_values = grid, population, with_values
        self._land, self._number = land.ravel(), np.cumsum(land) - 1
        self._km2 = grid.cell_areas_km2(grid.y, grid.x).ravel()
        distance, nearest = ndimage.distance_transform_edt(~with_values, return_indices=True)
        coast, own = np.ravel_multi_index(nearest, land.shape).ravel(), np.arange(land.size)
        self._home = np.where(distance.ravel() <= _FARTHEST_MOVE, coast, own)

    def whole(self) -> Area:
        """The selection."""
        if self._population is None:
            cells = np.flatnonzero(self._with_values)
            return self._area("The selection", (cells, self._km2[cells]), 1)
        (people,) = self._population.count(self._with_values)
        area = self._area("The selection", people, 1)
        if area.lack:
            raise self._population.misses()
        self._note_people([area], [people])
        return self._doubted([area], [shapely.box(*self._grid.bounds)])[0]

    def areas_in(self, frame: geopandas.GeoDataFrame) -> list[Area]:
        """One for each polygon."""
        grid, wkt, shapes = self._grid, frame.crs.to_wkt(), [*map(as_area, frame.geometry)]
        parts = [on_grid(shape, wkt, grid) for shape in shapes]
        covers = (coverage(part, grid) for part in parts)
        weights = [(cells, self._km2[cells] * shares) for cells, shares in covers]
        if self._population is not None:
            (_, everyone), *people = self._population.count(self._with_values, parts)
            weights = [_confined(*pair) for pair in zip(people, weights, strict=True)]
            self._note_coast(everyone, summed(weights))
        areas = []
        for name, shape, part, own in zip(
            names_of(frame, "Polygon"), shapes, parts, weights, strict=True
        ):
            if part.is_empty:
                lack = "no polygon" if shape.is_empty else "outside the data"
                areas.append(Area(name, *own, 0, lack))
            else:
                areas.append(self._area(name, own, share_on_grid(shape, wkt, part, grid)))
        self._check(areas)
        if self._population is not None:
            self._note_people(areas, weights)
        return self._doubted(areas, parts)

    def _doubted(self, areas: list[Area], shapes: list[shapely.Geometry]) -> list[Area]:
        """Mark the areas that are too small for the population's cells."""
        if self._population is None:
            return areas
        areas = [
            area
            if area.lack or self._population.resolves(shape)
            else replace(area, doubt="coarse population")
            for area, shape in zip(areas, shapes, strict=True)
        ]
        if small := [area.name for area in areas if area.doubt]:
            notice(
                f"The population's cells are too coarse for {listing(small)}. A cell's people are "
                "spread evenly, so a city may lose most of its people to its neighbours: give a "
                f"finer {named('population')}."
            )
        return areas

    def _area(self, name: str, given: Counted, inside: float) -> Area:
        """`inside` is the share of it that lies on the grid. People offshore go to the coast."""
        cells, weights = given
        if self._population is not None:
            cells, weights = summed([(self._home[cells], weights)])
        kept = self._land[cells] & (weights > 0)
        if kept.any():
            covered = inside * weights[kept].sum() / weights.sum()
            return Area(name, self._number[cells[kept]], weights[kept], covered)
        lack = "no usable cell" if self._with_values.flat[cells].any() else "no cell with values"
        lack = "nobody lives there" if self._land[cells].any() else lack
        return Area(name, cells[kept], weights[kept], 0, lack)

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
        """A coarse population is spread beyond the polygons' shore."""
        cells, people = in_polygons
        coast = ndimage.binary_dilation(~self._with_values, np.ones((3, 3))).flat[cells]
        if (outside := (everyone[cells] - people).clip(0)[coast].sum()) > 0.005 * people.sum():
            notice(
                f"{outside:,.0f} people are in coastal cells that the polygons cover in part, but "
                "in no polygon. If those reach the shore, their totals are too low by up to that: "
                "give a finer population."
            )

    def _note_people(self, areas: list[Area], people: list[Counted]) -> None:
        everyone = sum(own.sum() for _, own in people)
        if (lost := everyone - sum(area.weights.sum() for area in areas)) > 0.005 * everyone:
            notice(
                f"{lost:,.0f} people ({lost / everyone:.1%}) live in cells that cannot be used, or "
                "far from any with data, and are left out."
            )


def _confined(people: Counted, km2: Counted) -> Counted:
    """A polygon's people, in the cells that it covers. Those near its edge may have been put in the
    next cell, and are shared out by area."""
    (theirs, counts), (cells, sizes) = people, km2
    own = np.isin(theirs, cells)
    found = counts[~own].sum() * sizes / max(sizes.sum(), 1e-300)
    found[np.searchsorted(cells, theirs[own])] += counts[own]
    return cells, found


def names_of(frame: geopandas.GeoDataFrame, unnamed: str) -> list[str]:
    """From the column of text that best tells the rows apart; one that is called a name first.

    A name that is missing, or that several rows have, is followed by the number of its row.
    """
    texts = [c for c in frame.columns if any(isinstance(v, str) for v in frame[c].to_numpy())]
    titled = [c for c in texts if str(c).lower() == "name"] or [
        c for c in texts if "name" in str(c).lower()
    ]
    column = max(titled or texts, key=lambda c: frame[c].nunique(), default=None)
    given = [None] * len(frame) if column is None else frame[column]
    names = [name.strip() if isinstance(name, str) else "" for name in given]
    times = Counter(names)
    return [
        name if name and times[name] == 1 else f"{name or unnamed} {row}"
        for row, name in enumerate(names, start=1)
    ]


def population_of(options: PeopleOptions, grid: Grid) -> Population | None:
    given = options.population
    return None if given is None else Population(given, options.population_kind, grid)
