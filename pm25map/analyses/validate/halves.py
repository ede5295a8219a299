"""The per-tile job that maps alternate years apart, with several window sizes on shared centres."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pm25map.analyses.common.held_out import beyond
from pm25map.analyses.validate import correlation_map
from pm25map.analyses.validate.pooled_halves import PooledHalves, prefixed, under
from pm25map.engine.plan import Tile, TileJob, TileResult
from pm25map.io.raster.grid import Grid
from pm25map.io.raster.values import without_codes
from pm25map.models.pooling.second_pass import Pooling
from pm25map.models.windows.chi import Predictor, empirical_chi
from pm25map.models.windows.eras import roughness
from pm25map.models.windows.estimates import estimate_windows
from pm25map.models.windows.model import WindowModel
from pm25map.models.windows.windows import Ground, Windows
from pm25map.processes.catalogue import with_chi
from pm25map.record.preparation import prepare
from pm25map.record.ranks import Exceedances
from pm25map.record.timeline import Timeline

Layers = dict[str, np.ndarray]

BLOCK = 8
"""Window sizes are compared on the central block of so many cells each way..."""
LOCAL_LAGS = ((0, 2), (2, 0), (0, 4), (4, 0))
"""...by their chi at these lags."""
RARE = "chi beyond"
"""The layer of chi at the level `beyond` tau, as a map gives it for a return period."""
_GAUSSIAN = ("gaussian", "gaussian beyond")


@dataclass(frozen=True)
class HalvesJob(TileJob):
    """Its layers are named "SIZE HALF NAME", "HALF NAME" or "roughness YEAR"."""

    jobs: Mapping[int, tuple[WindowModel, WindowModel]]
    """By window size, the map of each half."""
    main: int
    """The size that is examined in full."""
    years: np.ndarray
    """The year of each step."""
    timeline: Timeline
    centres: Grid
    distances: tuple[int, ...]

    @property
    def largest(self) -> int:
        return max(self.jobs)

    @property
    def stride(self) -> int:
        return self.jobs[self.main][0].settings.stride

    @property
    def requirement(self) -> Callable[[], None] | None:
        return self.jobs[self.main][0].requirement

    @cached_property
    def second_pass(self) -> PooledHalves | None:
        edge, spare, poolings = *self._rim(self.main), {}
        for half, model in enumerate(self.jobs[self.main]):
            whole = model.grid
            rows, columns = (
                one.part(edge, one.size - spare) for one in (whole.rows, whole.columns)
            )
            inner = replace(model, grid=Grid(rows, columns, whole.wkt))
            if pooling := Pooling.of(inner, self.distances, self.years[self.years % 2 == half]):
                poolings[f"{self.main} {half} "] = pooling
        return PooledHalves(poolings) if poolings else None

    @cached_property
    def stacked(self) -> tuple[str, ...]:
        names = [f"roughness {year}" for year in np.unique(self.years)]
        local = [f"local {number}" for number in range(len(LOCAL_LAGS))]
        for half in (0, 1):
            names += [f"{half} {name}" for name in (*local, "counted beyond", *_GAUSSIAN)]
            for size, jobs in self.jobs.items():
                names += [
                    f"{size} {half} {n}" for n in (*jobs[half].layers, *local, "fitted beyond")
                ]
        for prefix, pooling in self.second_pass.poolings.items() if self.second_pass else ():
            names += [prefix + name for name in pooling.covariates]
        return tuple(names)

    @cached_property
    def layers(self) -> tuple[str, ...]:
        pooled = self.second_pass.layers if self.second_pass else ()
        return tuple(dict.fromkeys(self.stacked + pooled))

    @property
    def facts(self) -> object:
        models = [job.facts for jobs in self.jobs.values() for job in jobs]
        return models, self.years.tolist(), self.distances

    def run(self, tile: Tile, values: np.ndarray) -> TileResult:
        stack = np.full((len(self.stacked), tile.rows.size, tile.columns.size), np.nan, np.float32)
        sample: Layers = {}
        values = without_codes(values)
        if np.isfinite(values).any():
            centres = self.centres.y[tile.rows.windows], self.centres.x[tile.columns.windows]
            ground = Ground.at(self.jobs[self.main][0].grid, *centres)
            found = self._roughness(values)
            for half in (0, 1):
                own, data = self._half(
                    half, values[..., self.years % 2 == half], ground, tile.inside
                )
                found |= own
                if self.second_pass:
                    pooling = self.second_pass.poolings[prefix := f"{self.main} {half} "]
                    layers = under(prefix, own)
                    layers |= pooling.measure(data, ground, layers)
                    found |= prefixed(prefix, layers)
                    sample |= prefixed(prefix, pooling.sample(tile, data, layers))
            for plane, name in zip(stack, self.stacked, strict=True):
                plane[:] = found.get(name, np.nan)
        return TileResult(stack, sample=sample)

    def _rim(self, size: int) -> tuple[int, int]:
        """The cells that a smaller size lacks before its first window, and in all."""
        return (self.largest - size) // 2, self.largest - size

    def _middle(self, shape: tuple[int, ...], size: int) -> tuple[tuple[slice, slice], Windows]:
        """The cells, and the windows, of a smaller size on the centres of the largest."""
        edge, spare = self._rim(size)
        rows, columns = (slice(edge, edge + cells - spare) for cells in shape[:2])
        return (rows, columns), Windows((shape[0] - spare, shape[1] - spare), size, self.stride)

    def _counted(self, data: Exceedances, size: int, *lags: tuple[int, int]) -> np.ndarray:
        cells, windows = self._middle(data.land.shape, size)
        return empirical_chi(data.crop(*cells), windows, lags)

    def _half(
        self, half: int, values: np.ndarray, ground: Ground, inside: np.ndarray | None
    ) -> tuple[Layers, Exceedances]:
        """Its layers, and the cells of its main map."""
        main = self.jobs[self.main][half]
        settings, support, higher = (
            main.settings,
            main.estimator.metadata.support,
            beyond(main.settings.tau),
        )
        data = prepare(values, settings, main.timeline, support, uncensored=True)
        rarer = prepare(values, replace(settings, tau=higher), main.timeline, support)
        found = {f"{half} counted beyond": self._counted(rarer, self.main)}
        cells, windows = self._middle(values.shape, self.main)
        own = data.crop(*cells)
        assert own.normal is not None
        gaussian = correlation_map.in_windows(own.normal, windows, (settings.tau, higher))
        found |= prefixed(f"{half} ", dict(zip(_GAUSSIAN, gaussian, strict=True)))
        compared = self.largest >= BLOCK
        for number, lag in enumerate(LOCAL_LAGS * compared):
            found[f"{half} local {number}"] = self._counted(data, BLOCK, lag)
        for size, jobs in self.jobs.items():
            cells, _ = self._middle(values.shape, size)
            layers = estimate_windows(jobs[half], data.crop(*cells), ground, inside)
            about = jobs[half].estimator.metadata
            if process := with_chi(about.process, about.prior):
                parameters = {name: layers[name] for name in about.prior}
                nugget = layers["nugget"] if about.has_nugget else 0.0
                predictor = Predictor(process, parameters, ground, size, nugget)
                if "chi_fitted" in about.further:
                    predictor = predictor.through(layers["chi_fitted"], settings.tau)
                layers["fitted beyond"] = predictor.half_a_window(higher)
                for number, lag in enumerate(LOCAL_LAGS * compared):
                    layers[f"local {number}"] = predictor.chi(lag, settings.tau)
            found |= prefixed(f"{size} {half} ", layers)
        return found, own

    def _roughness(self, values: np.ndarray) -> Layers:
        cells, windows = self._middle(values.shape, self.main)
        yearly = roughness(values[cells], windows, self.timeline, self.years)
        return {f"roughness {year}": plane for year, plane in yearly.items()}
