"""Map the odd and the even years separately, with several window sizes on the same centres.

Beside each half's map, the job computes what it is scored against: chi as counted, and chi as a
Gaussian copula gives it from the correlation of normal scores.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pm25map.analyses.common.held_out import beyond, split_by_year
from pm25map.engine.plan import Plan, Sample, Tile, TileJob, TileResult, tile_size
from pm25map.errors import EstimatorError, InputError
from pm25map.models.mapping import plan_map
from pm25map.models.pooling.rings import Rings
from pm25map.models.pooling.second_pass import Pooling
from pm25map.models.windows.chi import Predictor, empirical_chi, half_window_lags
from pm25map.models.windows.eras import roughness
from pm25map.models.windows.estimates import estimate_windows
from pm25map.models.windows.estimator import shipped_sizes
from pm25map.models.windows.metadata import check_record
from pm25map.models.windows.model import WindowModel
from pm25map.models.windows.options import ReachOptions
from pm25map.models.windows.windows import Ground, Windows, along
from pm25map.processes.catalogue import with_chi
from pm25map.processes.gaussian import gaussian_chi
from pm25map.raster.grid import Grid
from pm25map.raster.values import without_codes
from pm25map.record.preparation import prepare
from pm25map.record.ranks import NORMAL_ZERO, Exceedances
from pm25map.record.record import Record
from pm25map.record.timeline import Timeline

Layers = dict[str, np.ndarray]

LOCAL_LAGS = {f"local {lag}": lag for lag in ((0, 2), (2, 0), (0, 4), (4, 0))}
"""Window sizes are compared by their chi at these lags, in cells. The keys name its layers."""
POOLED_BEYOND = "chi beyond"
"""The layer of chi at the level `beyond` tau, as a map gives it for a return period."""
_LOCAL_BLOCK = 8  # the side, in cells, of the central block in which local chi is counted
_MOST_WINDOWS = 8000
_RING_TOLERANCE = 0.1  # the share by which the mean distance of a ring's pairs may miss its radius


def plan_halves(record: Record, options: ReachOptions) -> Plan["HalvesJob"]:
    whole, halves = plan_map(record, options).job.model, split_by_year(record)
    about, main, side = whole.estimator.metadata, whole.window, min(whole.grid.shape)
    steps = np.bincount(record.years % 2, minlength=2).tolist()
    try:
        check_record(about, min(steps), options.tau)
    except EstimatorError as error:
        raise InputError(
            f"The halves have {steps[0]} and {steps[1]} steps, and each needs "
            f"{about.support.steps[0]}: give a longer record."
        ) from error
    others = [] if options.estimator else [g for g in shipped_sizes() if g <= max(side / 2, main)]
    stride = options.stride
    if stride == 1:
        sparse = math.ceil(math.sqrt(math.prod(whole.grid.shape) / _MOST_WINDOWS))
        stride = max(min(main // 2, side // 8), sparse, 1)
    rarities = {POOLED_BEYOND: 1 - beyond(options.tau)} if about.has_families else {}
    models = {}
    for size in sorted({main, *others}):
        sized = replace(options, window=size, stride=stride)
        if size != main:
            sized = replace(sized, bootstrap=0, block=1)
        models[size] = [replace(WindowModel.of(half, sized), rarities=rarities) for half in halves]
    largest = max(models)
    centres = whole.grid.windows(largest, stride)
    job = HalvesJob(models, main, stride, record.years, whole.timeline, centres, options.distances)
    tile = options.tile or tile_size(record.data.shape, largest, stride, None, span=128)
    tiling = {"window": largest, "stride": stride, "tile": tile}
    return Plan.over(job, record.grid, len(record), {}, **tiling, region=options.region)


@dataclass(frozen=True)
class HalvesJob(TileJob):
    """Its layers are named "SIZE HALF NAME", such as "16 0 delta", or "roughness YEAR"."""

    models: Mapping[int, Sequence[WindowModel]]
    """For each window size, the model of each half."""
    main: int
    """The window size that was asked for. It alone is pooled, and scored in full."""
    stride: int
    years: np.ndarray
    """The year of each step."""
    timeline: Timeline
    centres: Grid
    distances: tuple[int, ...]

    @property
    def requirement(self) -> Callable[[], None] | None:
        return self.models[self.main][0].requirement

    @cached_property
    def second_pass(self) -> "_PooledHalves | None":
        poolings = {}
        for half, model in enumerate(self.models[self.main]):
            (rows, columns), _ = self._centred(model.grid.shape, self.main)
            grid = Grid(
                model.grid.rows.part(rows.start, rows.stop - rows.start),
                model.grid.columns.part(columns.start, columns.stop - columns.start),
                model.grid.wkt,
            )
            years = self.years[self.years % 2 == half]
            if pooling := Pooling.of(replace(model, grid=grid), self.distances, years):
                poolings[f"{self.main} {half} "] = pooling
        return _PooledHalves(poolings) if poolings else None

    @cached_property
    def stacked(self) -> tuple[str, ...]:
        names = [f"roughness {year}" for year in np.unique(self.years)]
        simple = [f"counted {name}" for name in (*LOCAL_LAGS, "beyond")]
        for half in (0, 1):
            names += [f"{self.main} {half} {n}" for n in (*simple, "gaussian", "gaussian beyond")]
            for size, models in self.models.items():
                fitted = *models[half].layers, *LOCAL_LAGS, "fitted beyond"
                names += [f"{size} {half} {name}" for name in fitted]
        for prefix, pooling in self.second_pass.poolings.items() if self.second_pass else ():
            names += [prefix + name for name in pooling.covariates]
        return tuple(names)

    @cached_property
    def layers(self) -> tuple[str, ...]:
        pooled = self.second_pass.layers if self.second_pass else ()
        return tuple(dict.fromkeys(self.stacked + pooled))

    @property
    def facts(self) -> object:
        models = [model.facts for pair in self.models.values() for model in pair]
        return models, self.years.tolist(), self.distances

    def run(self, tile: Tile, values: np.ndarray) -> TileResult:
        planes: Layers = {}
        sample: Layers = {}
        values = without_codes(values)
        if np.isfinite(values).any():
            cells, windows = self._centred(values.shape, self.main)
            for year, plane in roughness(values[cells], windows, self.timeline, self.years).items():
                planes[f"roughness {year}"] = plane
            for half in (0, 1):
                self._map_half(half, tile, values[..., self.years % 2 == half], planes, sample)
        empty = np.full((tile.rows.size, tile.columns.size), np.nan)
        stack = np.array([planes.get(name, empty) for name in self.stacked], np.float32)
        return TileResult(stack, sample=sample)

    def _centred(self, shape: tuple[int, ...], size: int) -> tuple[tuple[slice, slice], Windows]:
        """The cells to keep, so that windows of this size have the centres of the largest windows,
        and those windows."""
        spare = max(self.models) - size
        rows, columns = (slice(spare // 2, spare // 2 + cells - spare) for cells in shape[:2])
        return (rows, columns), Windows((shape[0] - spare, shape[1] - spare), size, self.stride)

    def _map_half(
        self, half: int, tile: Tile, values: np.ndarray, planes: Layers, sample: Layers
    ) -> None:
        """Add one half's layers to `planes`, and what pooling needs of it to `sample`."""
        model, prefix = self.models[self.main][half], f"{self.main} {half} "
        settings, support = model.settings, model.estimator.metadata.support
        centres = self.centres.y[tile.rows.windows], self.centres.x[tile.columns.windows]
        ground = Ground.at(model.grid, *centres)
        local_lags = LOCAL_LAGS if max(self.models) >= _LOCAL_BLOCK else {}
        data = prepare(values, settings, model.timeline, support, uncensored=True)
        for size, models in self.models.items():
            cropped = data.crop(*self._centred(values.shape, size)[0])
            estimates = estimate_windows(models[half], cropped, ground, tile.inside)
            estimates |= _predicted_chi(models[half], estimates, ground, local_lags)
            planes |= _with_prefix(f"{size} {half} ", estimates)

        layers = _without_prefix(prefix, planes)
        for name, lag in local_lags.items():
            block, windows = self._centred(values.shape, _LOCAL_BLOCK)
            layers[f"counted {name}"] = empirical_chi(data.crop(*block), windows, (lag,))
        cells, windows = self._centred(values.shape, self.main)
        levels = settings.tau, beyond(settings.tau)
        rarer = prepare(values, replace(settings, tau=levels[1]), model.timeline, support)
        layers["counted beyond"] = empirical_chi(rarer.crop(*cells), windows, ())
        data = data.crop(*cells)
        layers["gaussian"], layers["gaussian beyond"] = _gaussian_in_windows(data, windows, levels)
        if self.second_pass:
            pooling = self.second_pass.poolings[prefix]
            layers |= pooling.measure(data, ground, layers)
            sample |= _with_prefix(prefix, pooling.sample(tile, data, layers))
        planes |= _with_prefix(prefix, layers)


def _predicted_chi(
    model: WindowModel, estimates: Layers, ground: Ground, lags: Mapping[str, tuple[int, int]]
) -> Layers:
    """Each window's chi at these lags and at the rarer level, if its process has a formula."""
    about, tau = model.estimator.metadata, model.settings.tau
    if not (process := with_chi(about.process, about.prior)):
        return {}
    parameters = {name: estimates[name] for name in about.prior}
    nugget = estimates["nugget"] if about.has_nugget else 0.0
    predictor = Predictor(process, parameters, ground, model.window, nugget)
    if "chi_fitted" in about.further:
        predictor = predictor.through(estimates["chi_fitted"], tau)
    local = {name: predictor.chi(lag, tau) for name, lag in lags.items()}
    return local | {"fitted beyond": predictor.half_a_window(beyond(tau))}


@dataclass(frozen=True)
class _PooledHalves:
    """The second pass: each half's pooled layers, and the simple methods' chi at each distance."""

    poolings: Mapping[str, Pooling]
    """By the prefix of each half's layers and samples."""

    @property
    def layers(self) -> tuple[str, ...]:
        return tuple(
            prefix + name
            for prefix, pooling in self.poolings.items()
            for name in (*pooling.layers, *_ring_names(pooling))
        )

    def fit(self, samples: Sequence[Sample]) -> dict[str, Any]:
        fitted = {}
        for prefix, pooling in self.poolings.items():
            half_samples = [_without_prefix(prefix, sample) for sample in samples]
            rings, tau = pooling.rings(half_samples), pooling.model.settings.tau
            simple = [_simple_on_ring(rings, km, tau) for km in pooling.distances] if rings else []
            fitted[prefix] = pooling.fit(half_samples), simple
        return fitted

    def apply(
        self, fitted: dict[str, Any], rows: slice, columns: slice, layers: Mapping[str, np.ndarray]
    ) -> Layers:
        planes: Layers = {}
        for prefix, pooling in self.poolings.items():
            pooled, simple = fitted[prefix]
            half = dict(pooling.apply(pooled, rows, columns, _without_prefix(prefix, layers)))
            if simple:
                on_rings = pooling.at_windows(np.concatenate(simple), rows, columns)
                half.update(zip(_ring_names(pooling), on_rings, strict=True))
            planes |= _with_prefix(prefix, half)
        return planes


def _with_prefix(prefix: str, arrays: Mapping[str, np.ndarray]) -> Layers:
    return {prefix + name: array for name, array in arrays.items()}


def _without_prefix(prefix: str, arrays: Mapping[str, np.ndarray]) -> Layers:
    return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}


def _ring_names(pooling: Pooling) -> list[str]:
    return [f"{method} {km}" for km in pooling.distances for method in ("counted", "gaussian")]


def _simple_on_ring(rings: Rings, km: int, tau: float) -> np.ndarray:
    """Chi as counted, and by the Gaussian copula, between cells this far apart."""
    pairs, normal = rings.pairs(km), rings.normal
    correlations = [_correlation(normal[a], normal[b]) for a, b in pairs.pieces(normal.shape[1])]
    chi = gaussian_chi(np.nan_to_num(np.concatenate(correlations)), tau)
    distance, gaussian = rings.means(pairs, pairs.km, chi)
    planes = np.stack([rings.counted(pairs).value, gaussian])
    return np.where(np.abs(distance / km - 1) < _RING_TOLERANCE, planes, np.nan)


def _gaussian_in_windows(
    data: Exceedances, windows: Windows, levels: Sequence[float]
) -> np.ndarray:
    """Chi by the Gaussian copula at each level, over the pairs that `chi_empirical` counts."""
    assert data.normal is not None
    by_lag = []
    for lag in half_window_lags(windows.size):
        correlation = _correlation(*along(data.normal, lag))
        known = windows.mean_of(np.isfinite(correlation))
        sums = [windows.mean_of(np.nan_to_num(gaussian_chi(correlation, tau))) for tau in levels]
        by_lag.append(sums / np.where(known > 0, known, np.nan))
    return np.mean(by_lag, axis=0)


def _correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of pairs of series of `Exceedances.normal`, over the steps that both have; else NaN."""
    known = (first > 0) & (second > 0)
    a, b = (np.subtract(codes, NORMAL_ZERO, dtype=np.float32) * known for codes in (first, second))
    ab, aa, bb = (np.einsum("...t,...t->...", *pair) for pair in ((a, b), (a, a), (b, b)))
    return ab / np.sqrt(np.where(aa * bb > 0, aa * bb, np.nan))
