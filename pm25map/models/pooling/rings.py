"""Chi beyond the window: between each cell of a coarse lattice and cells on rings around it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import ndimage, special

from pm25map.engine.cluster import in_threads
from pm25map.models.pooling import covariates as counts
from pm25map.models.pooling import fay_herriot
from pm25map.models.pooling.covariates import differences, share_seen
from pm25map.models.pooling.fay_herriot import (
    NOISE_SHARE,
    SURROUNDINGS,
    Estimate,
    interpolate,
    mean_or,
    nearby,
)
from pm25map.raster import crs
from pm25map.raster.crs import EARTH_RADIUS_KM
from pm25map.raster.grid import Grid
from pm25map.record.places import cells_of

_LEAST_SEEN = 1 / 8  # the share of a ring that must be on land and inside the selection
_FEW_CELLS = 8000
_USUAL_SPACING = 4
_MOST_VALUES = 200_000_000
_MOST_CELLS = 150_000
_VALUES_AT_ONCE = 200_000


@dataclass(frozen=True)
class Thinning:
    """The lattice of every few cells that represents a record, so that its size is bounded."""

    grid: Grid
    window: int
    steps: int

    @cached_property
    def spacing(self) -> int:
        cells = math.prod(self.grid.shape)
        usual = min(math.sqrt(cells / _FEW_CELLS), _USUAL_SPACING)
        least = math.sqrt(max(cells * self.steps / _MOST_VALUES, cells / _MOST_CELLS))
        return math.ceil(max(usual, least))

    @cached_property
    def lattice(self) -> Grid:
        return self.grid.windows(1, self.spacing)

    @property
    def directions(self) -> int:
        """The number of partners that each cell looks for on a ring. A pair serves both cells."""
        return 8 if self.spacing == 1 else 4

    @property
    def box(self) -> int:
        """The width of a window, in points of the lattice."""
        return max(round(self.window / self.spacing), 3)

    def at_windows(self, planes: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Interpolate planes of box means to the windows that start at these cells."""
        centre = (self.window - 1) / 2 / self.spacing + (self.box % 2 == 0) / 2
        return interpolate(planes, rows / self.spacing + centre, columns / self.spacing + centre)


@dataclass(frozen=True)
class Partners:
    """Pairs of land cells, by their indices among the lattice's land, and their distances."""

    first: np.ndarray
    second: np.ndarray
    km: np.ndarray

    def pieces(self, steps: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        size = max(_VALUES_AT_ONCE // steps, 1)
        for start in range(0, max(len(self.km), 1), size):
            yield self.first[start : start + size], self.second[start : start + size]


class Rings:
    """The land cells of a lattice, with their values.

    `places` holds their flat indices, `normal` their `Exceedances.normal`, and `above` whether they
    exceed tau. `groups` assigns the steps to groups that are taken as independent.
    """

    def __init__(
        self,
        thinning: Thinning,
        places: np.ndarray,
        normal: np.ndarray,
        above: np.ndarray,
        groups: np.ndarray,
        tau: float,
    ) -> None:
        self.thinning = thinning
        self.places = places
        self.normal = normal
        self.tau = tau
        lattice = thinning.lattice
        members = [groups == group for group in np.unique(groups)]
        self._numbers = np.full(math.prod(lattice.shape) + 1, -1)  # the last is for -1: outside
        self._numbers[places] = np.arange(len(places))
        self._weight_of_counts = counts.weight_of_counts((1 - tau) * thinning.steps)
        self._gaps = not normal.all()
        self._seen = share_seen(normal, self._gaps)
        self._above, self._valid = (_words(marks, members) for marks in (above, normal > 0))
        self._extremes = above.sum() / len(places)
        rows, columns = np.divmod(places, lattice.shape[1])
        # Each cell turns its directions by a quasi-random share, so that any box covers them all.
        self._turn = (rows * 0.7548777 + columns * 0.5698403) % 1
        x, y = lattice.x[columns], lattice.y[rows]
        if not lattice.geographic:
            x, y = crs.transformer(lattice.wkt, crs.WGS84).transform(x, y)
        self._lon, self._lat = np.radians(x), np.radians(y)
        self._positions = crs.sphere_positions(x, y)

    def pairs(self, km: float) -> Partners:
        """Pair each cell with the land cells that lie `km` away, in a few directions."""
        angle = km / EARTH_RADIUS_KM
        lon = self._lon[:, None]
        lat = self._lat[:, None]
        directions = self.thinning.directions
        bearing = (self._turn[:, None] + np.arange(directions)) * (2 * np.pi / directions)
        sine = np.sin(lat) * np.cos(angle) + np.cos(lat) * np.sin(angle) * np.cos(bearing)
        across = np.sin(bearing) * np.sin(angle) * np.cos(lat)
        east = np.arctan2(across, np.cos(angle) - np.sin(lat) * sine)
        there = np.degrees(lon + east), np.degrees(np.arcsin(sine.clip(-1, 1)))
        lattice = self.thinning.lattice
        partners = self._numbers[
            cells_of(lattice, *there, None if lattice.geographic else crs.WGS84)
        ]
        first, second = np.nonzero(partners >= 0)[0], partners[partners >= 0]
        distances = crs.great_circle_km(self._positions[first], self._positions[second])
        return Partners(first, second, distances)

    def means(self, pairs: Partners, *values: np.ndarray) -> np.ndarray:
        """Average values of the pairs over the box around each point of the lattice.

        The planes are NaN where too little of the rings is on land and inside the selection.
        """
        shape = self.thinning.lattice.shape
        box = self.thinning.box
        totals = np.zeros((len(values) + 2, math.prod(shape)))
        cells = len(self.places)
        totals[0, self.places] = 2 * self.thinning.directions
        for total, weights in zip(totals[1:], (None, *values), strict=True):
            ends = (np.bincount(end, weights, cells) for end in (pairs.first, pairs.second))
            total[self.places] = sum(ends)
        planes = totals.reshape(-1, *shape)
        ndimage.uniform_filter(planes, (1, box, box), output=planes, mode="constant")
        (tried, seen), sums = planes[:2], planes[2:]
        enough = (seen > _LEAST_SEEN * tried - 1e-9) & (seen * box**2 > 0.5)
        return np.divide(sums, np.where(enough, seen, np.nan), out=sums)

    def counted(self, pairs: Partners) -> Estimate:
        """Count chi: the share of either cell's extreme steps at which both cells are extreme."""
        sums = []
        for first, second in pairs.pieces(8 * self._above[0].size):
            a, b = self._above[first], self._above[second]
            both = 2 * counts.count_bits(a & b)
            if self._gaps:
                a, b = a & self._valid[second], b & self._valid[first]
            sums.append(np.hstack([both, counts.count_bits(a) + counts.count_bits(b)]))
        by_group = np.concatenate(sums).T.astype(float, order="C")
        both, either = np.split(self.means(pairs, *by_group), 2)
        total = np.maximum(either.sum(axis=0), 1e-9)
        groups = len(both)
        chi = both.sum(axis=0) / total
        variance = np.square(both - chi * either).sum(axis=0) / total**2 * groups / (groups - 1)
        spread = np.sqrt(variance + (0.25 / self._extremes) ** 2)  # counts are whole numbers
        reach = special.stdtrit(groups - 1, 0.975) * spread
        return Estimate(chi, chi - reach, chi + reach)

    def madogram(self, pairs: Partners) -> np.ndarray:
        sums = [
            differences(self.normal[first], self.normal[second], self._gaps)
            for first, second in pairs.pieces(self.normal.shape[1])
        ]
        apart, count = np.concatenate(sums, axis=-1)
        share = (self._seen[pairs.first] + self._seen[pairs.second]) / 2
        total, count = self.means(pairs, apart, count * share)
        return total / np.maximum(count, 1e-9)

    def curve(self, radii: Sequence[float]) -> np.ndarray:
        """Return planes of the distance, chi and the ends of its interval: (4, radii, y, x)."""
        planes = np.stack(in_threads(partial(self._pooled, km) for km in radii), axis=1)
        if self.thinning.spacing == 1 and len(radii) > 1:
            # Without thinning, each partner is the cell that contains a point at the radius, so chi
            # is reported at the radius. The interval is widened to cover the value for cell centres
            # that are exactly so far apart.
            distance, chi, lower, upper = planes
            exact = np.reshape(radii, (-1, 1, 1))
            slope = np.gradient(chi, np.log(radii), axis=0)
            shift = np.nan_to_num(slope * np.log(exact / distance))
            lower += shift.clip(max=0)
            upper += shift.clip(min=0)
            np.copyto(distance, exact, where=np.isfinite(distance))
        planes[1:].clip(0, 1, out=planes[1:])
        return planes

    def _pooled(self, km: float) -> np.ndarray:
        """Return planes of one ring's mean distance, its chi, and the ends of the interval."""
        pairs = self.pairs(km)
        counted = self.counted(pairs)
        (distance,) = self.means(pairs, pairs.km)
        chi = np.array(counted)
        weight = self._weight_of_counts
        if weight < 1 and np.isfinite(counted.value).any():
            chi = weight * chi + (1 - weight) * np.array(self._shrunk(pairs, counted))
        return np.stack([distance, *chi], dtype=np.float32)

    def _shrunk(self, pairs: Partners, counted: Estimate) -> Estimate:
        """Shrink counted chi towards the Gaussian copula's, plus the counts' mean excess.

        No slope is fitted, so even a small map gains.
        """
        box = self.thinning.box
        steps = self.thinning.steps
        gaussian = counts.chi_of_madogram(self.madogram(pairs), self.tau)
        surroundings = mean_or(nearby(gaussian, SURROUNDINGS * box), gaussian)
        gaussian = fay_herriot.steadied(gaussian, surroundings, steps)
        noise = NOISE_SHARE * counted.variance
        excess, variance = fay_herriot.fit_residuals(counted.value - gaussian, noise, box, steps)
        return fay_herriot.shrink(counted, gaussian + excess, variance / (variance + noise))[0]


def _words(marks: np.ndarray, members: list[np.ndarray]) -> np.ndarray:
    """Pack a mask (cells, steps) into the bits of words shaped (cells, groups, words)."""
    grouped = np.zeros((len(marks), len(members), max(map(np.count_nonzero, members))), bool)
    for group, steps in enumerate(members):
        grouped[:, group, : steps.sum()] = marks[:, steps]
    return counts.as_words(grouped)
