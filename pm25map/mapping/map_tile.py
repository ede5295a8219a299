"""Map one tile that is in memory. Knows nothing of Dask or files."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

import numpy as np
import torch

from pm25map.estimator.devices import choose_device
from pm25map.estimator.sweep import Sweep
from pm25map.estimator.windows import Windows
from pm25map.layers import NO_ESTIMATE, Flag, split_name
from pm25map.mapping import diagnostics
from pm25map.mapping.job import Job, TileResult
from pm25map.mapping.resampling import resample_counts
from pm25map.mapping.tiles import Span
from pm25map.margins import anomalies as seasons
from pm25map.margins.ranks import Exceedances, enough_values
from pm25map.raster.grids.grid import MAX_SHEAR_DEGREES

_counts = lru_cache(maxsize=1)(resample_counts)


@contextmanager
def _one_thread() -> Iterator[None]:
    """Tiles run side by side, and torch's own threads would multiply with them."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@_one_thread()
def map_tile(
    job: Job, values: np.ndarray, rows: Span, columns: Span, inside: np.ndarray | None
) -> TileResult:
    """Every layer of the tile, from its cells' values shaped (rows, columns, steps)."""
    options, estimator = job.options, job.estimator
    support = estimator.metadata.support
    windows = Windows(values.shape, options.window, options.stride)
    max_missing = min(options.max_missing, support.max_missing)
    has_data = enough_values(np.isfinite(values), max_missing)
    if options.deseasonalize and job.phase is not None:
        values = seasons.deseasonalize(np.where(has_data[..., None], values, np.nan), job.phase)
    data = estimator._censor(values, options.tau, max_missing)

    centres = job.centres.y[rows.windows], job.centres.x[columns.windows]
    (height, width), (up, right) = job.grid.cell_size_km(*centres), job.grid.bearings(*centres)
    aspect, square = width / height, np.abs((right - up) % 360 - 90) <= MAX_SHEAR_DEGREES
    flag = Flag.NOT_ENOUGH_LAND * (windows.mean_of(data.land) < options.min_land - 1e-9)
    flag |= Flag.UNSUPPORTED_CELL_SHAPE * ~(estimator._serves_aspect(aspect) & square)
    if inside is not None:
        flag |= Flag.OUTSIDE_REGION * ~inside
    wanted = flag & NO_ESTIMATE == 0

    stack = np.full((len(job.layers), *windows.shape), np.nan, np.float32)
    if wanted.any():
        layers = _estimate(job, data, windows, np.where(wanted, aspect, 1.0), wanted)
        ties = windows.ratio(data.ties, data.land)
        too_rounded = ties > support.max_ties
        if options.deseasonalize and "smoothness" in layers:
            too_rounded |= seasons.hides_smoothness(ties, layers["smoothness"])
        doubts = Flag.TOO_MANY_TIES * too_rounded
        doubts |= Flag.AT_PRIOR_BOUND * diagnostics.at_prior_bound(layers, estimator.metadata)
        doubts |= Flag.MISFIT * (layers.get("misfit", np.zeros(1)) > 1)
        flag |= doubts * wanted
        if "azimuth" in layers:
            layers["azimuth"] = (layers["azimuth"] + up) % 180  # from true north, not the grid's
        for plane, name in zip(stack, job.layers[:-1], strict=False):
            scale = height if split_name(name)[0] == "range" else 1
            plane[wanted] = (layers[name] * scale)[wanted]
    stack[-1] = flag
    flat = (has_data & ~data.land)[: rows.own, : columns.own]
    return TileResult(stack, int(flat.sum()))


def _estimate(
    job: Job, data: Exceedances, windows: Windows, aspect: np.ndarray, wanted: np.ndarray
) -> dict[str, np.ndarray]:
    options, metadata = job.options, job.estimator.metadata
    counts = None
    if options.bootstrap:
        steps = data.score.shape[-1]
        counts = torch.from_numpy(_counts(steps, options.bootstrap, options.block, options.seed))
    network = job.estimator._network(choose_device(job.device))
    layers = Sweep(network, metadata, options.stride, counts)(data, aspect, wanted)
    fitted = diagnostics.fitted_chi(layers, metadata, aspect, options.tau)
    if fitted is not None:
        layers["chi_fitted"] = fitted
    layers["chi_empirical"] = diagnostics.empirical_chi(data, windows)
    return layers | seasons.time_structure(data, job.phase, windows)
