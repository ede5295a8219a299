"""The second pass over a map, which gives its pooled layers and its reach beyond the window."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pm25map.engine.plan import Sample, Tile
from pm25map.layers import FAMILY_LAYERS, WITH_ENDS, chi_at_distance
from pm25map.models.jackknife import jackknife_groups
from pm25map.models.pooling import covariates as counts
from pm25map.models.pooling import fay_herriot
from pm25map.models.pooling.covariates import lags_of, madograms
from pm25map.models.pooling.fay_herriot import SURROUNDINGS, Estimate, interpolate, mean_or, nearby
from pm25map.models.pooling.quantities import CELL, POOLED, Layers, Quantities, by_end, unpooled
from pm25map.models.pooling.rings import Rings, Thinning
from pm25map.models.windows.model import WindowModel
from pm25map.models.windows.windows import Ground, Windows
from pm25map.record.ranks import Exceedances

_MOST_WINDOWS = 400_000
_TINY = 1e-6  # keeps a ratio finite where cells are all alike
_FARTHEST_KM = 2000
_RADII_KM = np.outer(10.0 ** np.arange(-3, 5), (1, 1.5, 2, 3, 4.3, 6, 8)).ravel()
"""The radii that rings may have. The default distances are among them."""
_COUNTED = "chi_empirical"


class Fitted(NamedTuple):
    """What pooling has learned from the whole map."""

    around: np.ndarray
    """The `nearby` sums of the sampled windows' `_local` planes, shaped (2, planes, y, x)."""
    credit: float
    """The strength of pooling. If it is 0, there are no slopes and no residuals."""
    slopes: np.ndarray
    """The regression of the quantities on the madograms."""
    residuals: np.ndarray
    """The planes of `fay_herriot.fit_residuals`."""
    rings: np.ndarray
    """The planes of `Rings.curve`."""


@dataclass(frozen=True, eq=False)
class Pooling:
    """The pooling of one map. Tiles `measure` and `sample`; then come one `fit`, and `apply`.

    It is fitted to windows about half a window apart, and to a lattice of cells. Both are counted
    from the selection's corner, so the result does not depend on the tiles.
    """

    model: WindowModel
    distances: tuple[int, ...]
    years: np.ndarray
    """The year of each step."""

    @classmethod
    def of(
        cls, model: WindowModel, distances: Sequence[int], years: np.ndarray
    ) -> "Pooling | None":
        """Return None if the estimator lacks the intervals that pooling needs."""
        able = POOLED.keys() <= model.estimator.metadata.targets.keys()
        return cls(model, tuple(distances), years) if able else None

    @cached_property
    def layers(self) -> tuple[str, ...]:
        names = (*POOLED.values(), "half_distance", *map(chi_at_distance, self.distances))
        return *self._quantities.replaced, *(name + end for name in names for end in WITH_ENDS)

    @cached_property
    def _quantities(self) -> Quantities:
        model = self.model
        names = ("prob_dependent", *FAMILY_LAYERS)
        probabilities = tuple(name for name in names if name in model.layers)
        return Quantities(probabilities, model.rarities, model.settings.tau)

    @cached_property
    def stacked(self) -> tuple[str, ...]:
        """The layers that tiles return: those that pooling leaves alone, and the `covariates`."""
        return *(name for name in self.model.layers if name not in self.layers), *self.covariates

    @cached_property
    def covariates(self) -> tuple[str, ...]:
        """The layers that only pooling reads."""
        replaced = map(unpooled, self._quantities.replaced)
        return *self._madograms, *self._counts[:-1], CELL, *replaced

    @cached_property
    def _madograms(self) -> list[str]:
        return [f"madogram {lag}" for lag in lags_of(self.model.window)]

    @cached_property
    def _counts(self) -> list[str]:
        """The layers of counted chi at the same lags."""
        return [*(f"chi at lag {lag}" for lag in lags_of(self.model.window)[:-1]), _COUNTED]

    @cached_property
    def _weight_of_counts(self) -> float:
        return counts.weight_of_counts((1 - self.model.settings.tau) * len(self.years))

    @property
    def facts(self) -> object:
        return self.covariates, self.distances, self.years.tolist()

    @cached_property
    def thinning(self) -> Thinning:
        return Thinning(self.model.grid, self.model.window, len(self.years))

    @cached_property
    def _sampled(self) -> tuple[str, ...]:
        return *self._quantities.inputs, *self._madograms, *self._counts

    @cached_property
    def _every(self) -> int:
        """Every so many windows, in each direction, are sampled for the fit."""
        least = math.ceil(math.sqrt(math.prod(self.model.centres.shape) / _MOST_WINDOWS))
        return max(round(self.model.window / 2 / self.model.settings.stride), least)

    def measure(self, data: Exceedances, ground: Ground, layers: Layers) -> dict[str, np.ndarray]:
        """Compute the `covariates` of a tile's windows."""
        estimated = np.isfinite(layers["chi_fitted"])
        if not estimated.any():
            return dict.fromkeys(self.covariates, layers["chi_fitted"])
        windows = Windows(data.land.shape, self.model.window, self.model.settings.stride)
        planes = [*madograms(data, windows), *counts.counted_within(data, windows)]
        planes.append(ground.height * (1 + ground.aspect) / 2)
        planes += [layers[name] for name in self._quantities.replaced]
        return dict(zip(self.covariates, np.where(estimated, planes, np.nan), strict=True))

    def sample(self, tile: Tile, data: Exceedances, layers: Layers) -> dict[str, np.ndarray]:
        """Pick the windows and cells that `fit` needs. `layers` includes the covariates."""
        if not data.land.any():
            return {}
        assert data.normal is not None
        every = self._every
        spacing = self.thinning.spacing
        stride = self.model.settings.stride
        windows, cells = [], []
        for span, size in zip((tile.rows, tile.columns), data.land.shape, strict=True):
            windows.append(np.arange(span.windows.start, span.windows.stop))
            owned = span.cells.start + np.arange(min(span.unshared, size))
            cells.append(owned[(owned % spacing == 0) & (owned % stride < self.model.window)])
        picked = np.ix_(*(numbers % every == 0 for numbers in windows))
        box = np.ix_(cells[0] - tile.rows.cells.start, cells[1] - tile.columns.cells.start)
        land = data.land[box]
        places = cells[0][:, None] // spacing * self.thinning.lattice.shape[1] + cells[1] // spacing
        return {
            "corner": np.array([-(-numbers[0] // every) for numbers in windows]),
            "windows": np.stack([layers[name][picked] for name in self._sampled], dtype="f4"),
            "places": places[land],
            "normal": data.normal[box][land],
            "above": np.packbits(data.above[box][land], axis=-1),
        }

    def rings(self, samples: Sequence[Sample]) -> Rings | None:
        if not any(len(sample["places"]) for sample in samples if sample):
            return None
        places, normal, above = (
            np.concatenate([sample[key] for sample in samples if sample])
            for key in ("places", "normal", "above")
        )
        above = np.unpackbits(above, axis=-1, count=len(self.years)).view(bool)
        groups = jackknife_groups(self.years)
        tau = self.model.settings.tau
        return Rings(self.thinning, places, normal, above, groups, tau)

    def fit(self, samples: Sequence[Sample]) -> Fitted:
        shape = [math.ceil(size / self._every) for size in self.model.centres.shape]
        planes = np.full((len(self._sampled), *shape), np.nan)
        for sample in filter(None, samples):
            row, column = sample["corner"]
            part = sample["windows"]
            planes[:, row : row + part.shape[1], column : column + part.shape[2]] = part
        curve = np.zeros((4, 0, 1, 1), np.float32)
        rings = self.rings(samples)
        if rings and self._radii:
            curve = rings.curve(self._radii)
        return Fitted(*self._fit_windows(dict(zip(self._sampled, planes, strict=True))), curve)

    def _fit_windows(self, layers: Layers) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
        """Return the first four fields of `Fitted`, from the sampled windows."""
        window = self.model.window / self.model.settings.stride / self._every
        local = self._local(layers)
        quantities = self._quantities
        around = nearby(local, SURROUNDINGS * window).astype(np.float32)
        direct = quantities.direct(layers)
        madogram = local[: len(self._madograms)]
        known = np.isfinite(direct.variance.sum(axis=0) + local.sum(axis=0))
        separate = known.sum() / max(window, 1) ** 2  # overlapping windows repeat one another
        if not (credit := float(fay_herriot.credit_for(separate))):
            return around, credit, np.zeros(0), np.zeros(0)
        slopes = np.zeros((len(direct.value), len(madogram)), np.float32)
        values = direct.value[quantities.regressed, known]
        # Chi shares sampling error with the madograms, which distorts its slopes. Slopes halfway to
        # the Gaussian copula's did better on held-out years, above all in small maps.
        values[0] += counts.chi_of_madogram(madogram[-1, known], self.model.settings.tau)
        values[0] /= 2
        slopes[quantities.regressed] = fay_herriot.ridge_slopes(
            values, madogram[:, known], separate
        )
        residuals = fay_herriot.fit_residuals(
            direct.value - self._regression(slopes, local, mean_or(around, local)),
            quantities.noise(direct),
            window,
            len(self.years),
            fitted_share=(len(madogram) + 1) / separate,
        )
        # Chi's mean is set to that of the counts, which need no prior and agree with the rings.
        residuals[0, 0] += (layers[_COUNTED] - layers["chi_fitted"])[known].mean()
        return around, credit, slopes, residuals.astype(np.float32)

    @cached_property
    def _largest_cell_km(self) -> tuple[float, float]:
        grid = self.model.grid
        middle = [np.linspace(axis[0], axis[-1], 5) for axis in (grid.y, grid.x)]
        height, width = (float(np.nanmax(sizes)) for sizes in grid.cell_size_km(*middle))
        return height, width

    @cached_property
    def _radii(self) -> list[float]:
        """The rings' radii, from beyond half a window to the farthest distance that is needed.

        In a record long enough to rely on counts, rings start as near as the lattice allows. Unlike
        a window's lags, they go in all directions and reach beyond the window.
        """
        model = self.model
        spacing = self.thinning.spacing
        height, width = self._largest_cell_km
        cells = 1.1 if spacing == 1 else 2.2 * spacing
        if self._weight_of_counts < 0.5 or model.settings.stride > model.window:
            cells = max(cells, 1.1 * (model.window // 2))
        farthest = max([_FARTHEST_KM, *(1.1 * km for km in self.distances)]) * 1.5
        last = min(farthest, math.hypot(height * model.grid.shape[0], width * model.grid.shape[1]))
        return [km for km in _RADII_KM.tolist() if cells * (height + width) / 2 <= km < last]

    def _local(self, layers: Layers) -> np.ndarray:
        """Stack the madograms, and then counted chi at the same lags."""
        return np.stack([layers[name] for name in self._madograms + self._counts])

    def _regression(
        self, slopes: np.ndarray, local: np.ndarray, surroundings: np.ndarray
    ) -> np.ndarray:
        lags = len(self._madograms)
        madogram = fay_herriot.steadied(local[:lags], surroundings[:lags], len(self.years))
        return np.tensordot(slopes, madogram, 1)

    def apply(self, fitted: Fitted, rows: slice, columns: slice, layers: Layers) -> Layers:
        if np.isnan(layers["chi_fitted"]).all():
            return {}
        numbers = [np.arange(span.start, span.stop) for span in (rows, columns)]
        here = partial(interpolate, rows=numbers[0] / self._every, columns=numbers[1] / self._every)
        local = self._local(layers)
        quantities = self._quantities
        surroundings = mean_or(here(fitted.around), local)
        direct = quantities.direct(layers)
        shrunk = direct
        shares = np.zeros_like(direct.value)
        if fitted.credit:
            shift, true_variance = here(fitted.residuals)
            prediction = self._regression(fitted.slopes, local, surroundings) + shift
            kept = quantities.kept(direct, true_variance)
            shrunk, shares = fay_herriot.shrink(direct, prediction, kept, fitted.credit)
        pooled = np.array(shrunk)
        pooled[:, 0] += self._weight_of_counts * np.nan_to_num(layers[_COUNTED] - pooled[0, 0])
        km = np.multiply.outer(lags_of(self.model.window), layers[CELL])
        chi = pooled[:, :1].clip(0, 1)
        near = (1 - (1 - chi) * self._shape(local, surroundings)).clip(0, 1)
        km, chi = self._joined(km, near, self.at_windows(fitted.rings, rows, columns))
        reach = {chi_at_distance(far): value_at(km, chi, far) for far in self.distances}
        reach["half_distance"] = crossing(km, chi, 1 - self.model.settings.tau / 2)
        within = quantities.layers(direct, Estimate(*pooled), shares, fitted.credit, layers)
        return within | by_end(reach)

    def _shape(self, local: np.ndarray, surroundings: np.ndarray) -> np.ndarray:
        """Return 1 - chi at each lag, divided by its value half a window apart.

        The shape is counted, because values below tau, such as a mass of zeros, may follow another
        curve. In a short record it is counted in the surroundings, and the madogram says how each
        window differs from them.
        """

        def shapes(planes: np.ndarray) -> Iterator[np.ndarray]:
            madogram, counted = np.split(planes, 2)
            for apart in (madogram, 1 - counted):
                yield (apart + _TINY) / (apart[-1] + _TINY)

        (madogram, counted), (madogram_nearby, counted_nearby) = map(shapes, (local, surroundings))
        shape = counted_nearby * madogram / madogram_nearby
        shape += self._weight_of_counts * (counted - shape)
        shape[-1] = 1
        return shape

    def _joined(
        self, km: np.ndarray, chi: np.ndarray, rings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Join the window's own lags, up to the first ring, and the rings into one curve of chi."""
        first = min(self._radii, default=np.inf)
        cell = sum(self._largest_cell_km) / 2
        kept = max(sum(1.1 * lag * cell <= first for lag in lags_of(self.model.window)), 1)
        far = np.where(rings[0] > km[kept - 1], rings, np.nan)
        return (
            np.concatenate([km[:kept], far[0]], dtype=np.float32),
            np.concatenate([chi[:, :kept], far[1:]], axis=1, dtype=np.float32),
        )

    def at_windows(self, planes: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
        """Interpolate planes of `Rings` to these windows."""
        stride = self.model.settings.stride
        starts = (np.arange(span.start, span.stop) * stride for span in (rows, columns))
        return self.thinning.at_windows(planes, *starts)


def value_at(km: np.ndarray, curves: np.ndarray, distance: float) -> np.ndarray:
    """Read curves of chi at a distance, interpolating linearly in the logarithm of distance.

    `km` is shaped (points, ...) and ascends, and `curves` is shaped (curves, points, ...). The
    result is NaN outside the points, and beside a point that is NaN.
    """
    within = (km[:-1] <= distance) & (distance <= km[1:])
    (near, far), (high, low) = (_segment(values, within) for values in (km, curves))
    return high + (low - high) * np.log(distance / near) / np.log(far / near)


def crossing(km: np.ndarray, curves: np.ndarray, level: float) -> np.ndarray:
    """Find the distances at which an estimate and the ends of its interval first fall to a level.

    A curve that starts below the level, or never falls to it, gives NaN. The interval's ends are an
    exception: the first point is then still an upper bound on the distance, and the last a lower
    one.
    """
    ahead = np.logical_and.accumulate(curves > level, axis=1)
    distances = []
    for curve, above in zip(curves, ahead, strict=True):
        (near, far), (high, low) = (_segment(v, above[:-1] & ~above[1:]) for v in (km, curve))
        distances.append(near * (far / near) ** ((high - level) / (high - low)))
    last = np.fmax.reduce(np.where(ahead[1], km, np.nan), axis=0)
    distances[1] = np.fmax(distances[1], last)
    distances[2] = np.where(curves[2, 0] <= level, km[0], distances[2])
    return np.stack(distances)


def _segment(values: np.ndarray, marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values at both ends of the first marked segment, or NaN if none is marked."""
    first = marked.argmax(axis=0)
    shape = values.shape[: values.ndim - marked.ndim]
    # One flat index is faster than take_along_axis.
    flat, places = values.reshape(*shape, -1), np.arange(first.size).reshape(first.shape)
    start, end = (flat.take(places + (first + k) * first.size, axis=-1) for k in (0, 1))
    return np.where(marked.any(axis=0), start, np.nan), end
