"""`fit`: one window, by the estimator of maps or by a likelihood; or a network of monitors."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from pm25map.analyses.common.analysis import Analysis, Result
from pm25map.analyses.common.attributes import subject_of
from pm25map.analyses.common.running import answer
from pm25map.analyses.fit import QUESTION, REPORT_HEADER, FitOptions, monitors
from pm25map.analyses.fit.summary import NOT_CONVERGED, summarize
from pm25map.errors import REGRID, EstimatorError, InputError, notice
from pm25map.layers import Flag, flag_words
from pm25map.models.likelihood.fit import fit_likelihood
from pm25map.models.windows.doubts import mark_interpolated
from pm25map.models.windows.estimates import estimate_windows
from pm25map.models.windows.estimator import Estimator
from pm25map.models.windows.model import WindowModel, choose_estimator
from pm25map.models.windows.options import DEFAULT_WINDOW, MapOptions
from pm25map.models.windows.windows import Ground
from pm25map.options import named, pick, takes_options
from pm25map.processes.base import Prior
from pm25map.processes.catalogue import get_process
from pm25map.raster.arrays import RasterLike
from pm25map.raster.grid import Grid
from pm25map.raster.interpolation import is_interpolated
from pm25map.record.options import Preparation
from pm25map.record.places import nearest_window, records_of, window_at
from pm25map.record.preparation import Limits, prepare
from pm25map.record.ranks import Exceedances, censor_exact
from pm25map.record.record import Record
from pm25map.record.timeline import Timeline
from pm25map.report.advice import REASONS, advice

_MAX_VALUES = 20_000_000
_NOTABLE_TIES = 0.025

Report = dict[str, Any]


def _compute(record: Record, options: FitOptions) -> Result:
    estimator = None
    if options.estimator is not None:
        estimator = choose_estimator(options.estimator, None, options.prior)
    window = _window_to_fit(record.data, options, estimator)
    grid = Grid.of(window)
    ground = Ground.at_centre(grid)
    if not ground.rectangular.item():
        raise InputError(f"The cells here are too far from rectangular: {REGRID}.")
    interpolated = is_interpolated(record.data)
    if options.method == "neural":
        fitted = _neural(window, ground, options, estimator, interpolated)
    else:
        fitted = _likelihood(window, ground, options, interpolated)
    report = {
        **REPORT_HEADER,
        "method": options.method,
        "grid": str(grid),
        "grid_axes": asdict(grid),
        **subject_of(record),
        "steps": len(window),
        **pick(vars(options), Preparation),
        "margins": options.margins,
        "cell_height_km": ground.height.item(),
        "cell_width_km": (ground.height * ground.aspect).item(),
        **fitted,
    }
    return Result(report)


def _window_to_fit(
    raster: xr.DataArray, options: FitOptions, estimator: Estimator | None
) -> xr.DataArray:
    if options.at is not None or options.window:
        size = options.window or (estimator.metadata.window if estimator else DEFAULT_WINDOW)
        centres = Grid.of(raster).windows(size)
        middle = centres.x.mean(), centres.y.mean()
        place = nearest_window(centres, middle if options.at is None else options.at)
        raster = window_at(raster, centres, *place, size)
    if raster.size > _MAX_VALUES:
        raise InputError(
            f"The selection holds {raster.size:,} values and one fit takes {_MAX_VALUES:,}: pick a "
            f"window with {named('at')} and {named('window')}, or a period with {named('time')}."
        )
    return raster


def _neural(
    window: xr.DataArray,
    ground: Ground,
    options: FitOptions,
    estimator: Estimator | None,
    interpolated: bool,
) -> Report:
    _, rows, columns = window.shape
    if rows != columns or (estimator and estimator.metadata.window != rows):
        takes = f"{estimator.metadata.window} cells a side" if estimator else "a square"
        raise InputError(
            f"The data have {rows} x {columns} cells and the estimator takes {takes}: "
            f"pick such a window with {named('at')} and {named('window')}."
        )
    preparation = pick(vars(options), Preparation)
    record = Record(window)
    map_options = MapOptions(rows, estimator=estimator, prior=options.prior, **preparation)
    model = WindowModel.of(record, map_options).with_rare_levels(record, options)
    metadata = model.estimator.metadata
    if metadata.margins == "exact" and options.margins == "ranks":
        raise EstimatorError(
            "This estimator was trained on exact margins and would be biased by ranks: use one "
            "trained on ranks or, if the values are known to be uniform, "
            f"{named('margins', 'uniform')}."
        )
    settings = replace(model.settings, min_land=metadata.support.min_land)
    model = replace(model, settings=settings, interpolated=interpolated)
    data = _censor(records_of(window), options, model.timeline, metadata.support, metadata.margins)
    layers = {name: value.item() for name, value in estimate_windows(model, data, ground).items()}
    flag = Flag(layers.pop("flag"))
    if Flag.NOT_ENOUGH_LAND in flag:
        raise InputError(
            f"Only {data.land.mean():.0%} of these cells have an exceedance and few enough gaps, "
            f"and the estimator needs {metadata.support.min_land:.0%}: choose another place."
        )
    if Flag.UNSUPPORTED_CELL_SHAPE in flag:
        raise EstimatorError(
            f"Cells are {ground.aspect.item():.3g} times as wide as high, which the estimator does "
            f"not support: train one with `pm25map train --aspect`, or {REGRID}."
        )
    for bit in flag:
        notice(f"Doubt these estimates: they {REASONS[bit]}.")
    for line in advice({**vars(model.settings), "steps": len(window)}, layers):
        notice(line)
    estimates = {name: layers[name] for name in model.layers if name != "flag"}
    return _fit_entries(metadata.process, metadata.prior, estimates, flag) | {
        "margins": "ranks" if metadata.margins == "ranks" else "uniform",
        "estimator_checksum": model.estimator.checksum,
    }


def _likelihood(
    window: xr.DataArray, ground: Ground, options: FitOptions, interpolated: bool
) -> Report:
    process = get_process(
        options.process or "hw", options.prior or "map", anisotropic=options.anisotropic
    )
    values = records_of(window)
    timeline = Timeline.of(window)
    timeline.check(options)
    data = _censor(values, options, timeline, None, "exact")
    u = data.uniform() if options.margins == "ranks" else np.where(data.valid, values, np.nan)
    tuning = {"seed": options.seed or 0, "cutoff": options.cutoff, "points": options.points}
    given: dict[str, Any] = {name: value for name, value in tuning.items() if value is not None}
    fitted = fit_likelihood(
        u.transpose(2, 0, 1), process, tau=options.tau, aspect=ground.aspect.item(), **given
    )
    if options.margins == "ranks":
        notice(
            "A likelihood takes ranks for exact margins, which biases it where neighbouring cells "
            "are strongly dependent. An estimator that was trained on ranks has no such bias."
        )
    if (ties := data.ties[data.land].mean()) > _NOTABLE_TIES:
        notice(
            f"{ties:.0%} of the exceedances are tied to a higher one, and a likelihood takes no "
            "account of ties: prefer a neural estimator."
        )
    if not fitted["converged"].item():
        notice(NOT_CONVERGED)
    in_cells = {str(name): array.values for name, array in fitted.drop_vars("at_bound").items()}
    flag = Flag(mark_interpolated(monitors.flag_bounds(in_cells, process.prior), interpolated))
    if Flag.INTERPOLATED in flag:
        notice(f"Doubt these estimates: they {REASONS[Flag.INTERPOLATED]}.")
    estimates = {name: value.item() for name, value in ground.convert(in_cells).items()}
    if fitted.attrs["likelihood"] == "pairwise":
        estimates["pairwise_log_likelihood"] = estimates.pop("log_likelihood")
    return _fit_entries(process.name, process.prior, estimates, flag) | {
        "likelihood": fitted.attrs["likelihood"],
        "options": {name: str(value) for name, value in given.items()},
    }


def _fit_entries(process: str, prior: Prior, estimates: dict[str, float], flag: Flag) -> Report:
    return {
        "process": process,
        "prior_in_cell_heights": dict(prior),
        "estimates": estimates,
        "flag": int(flag),
        "flag_meanings": flag_words(flag),
    }


def _censor(
    values: np.ndarray, options: FitOptions, timeline: Timeline, limits: Limits | None, margins: str
) -> Exceedances:
    """`margins` are those that the method expects: "exact", or "ranks". A method that expects
    ranks gets them even if the values are uniform already."""
    data = prepare(values, options, timeline, limits)
    if not data.enough.any():
        raise InputError(
            f"No cell here has values at {1 - options.max_missing:.0%} of its steps: "
            "choose another place."
        )
    if options.margins == "uniform":
        _check_uniform(values[data.enough], options.tau)
        if margins == "exact":
            return censor_exact(np.where(data.enough[..., None], values, np.nan), options.tau)
    if not data.land.any():
        raise InputError(
            f"No rank exceeds tau = {options.tau:g}: give a longer or less tied record, or a "
            "lower tau."
        )
    return data


def _check_uniform(cells: np.ndarray, tau: float) -> None:
    """Refuse values that cannot be uniform. The binomial interval for the share above tau is that
    of a single cell, since the cells may be fully dependent."""
    values = cells[np.isfinite(cells)]
    steps = cells.shape[-1]
    low, high, share = values.min(), values.max(), (values > tau).mean()
    fewest, most = stats.binom.interval(1 - 1e-6, steps, 1 - tau)
    if low < 0 or high > 1 or not fewest <= share * steps <= most:
        raise InputError(
            f"The values run from {low:g} to {high:g} and {share:.0%} exceed tau = {tau:g}, "
            f"so they are not uniform between 0 and 1: use {named('margins', 'ranks')}."
        )


@takes_options(FitOptions)
def fit_window(raster: RasterLike, options: FitOptions) -> dict[str, Any]:
    """Fit one process to a whole small raster, to one window of a larger one, or to monitors.

    A neural fit gives the estimates and the flag that a map has for that window. The window needs
    only as much land as the estimator was trained with. Doubts and advice come as warnings.

    Monitors get the Huser-Wadsworth model with a nugget, from an estimator for irregular sites.
    They take only `deseasonalize`, `detrend`, `tau` and `max_missing`.

    Parameters
    ----------
    raster
        Steps on a regular grid: from `open_raster`, or a DataArray or Dataset of your own. Or
        8 to 700 monitors, from `open_monitors`.
    {options}

    Returns
    -------
    dict
        What `pm25map fit` writes as JSON. Its "estimates" are in km and from true north. For
        monitors they have `axis_ratio` and `azimuth` only if the sites' layout can determine
        them, and "dependence" has chi by distance, counted and fitted, which `plot_fit` draws.

    Examples
    --------
    >>> fit = pm25map.fit_window(raster, at=(-131.8, 2.2))
    >>> estimates = fit["estimates"]
    >>> estimates["mean_range_lower"] < estimates["mean_range"] < estimates["mean_range_upper"]
    True
    """
    return answer(ANALYSIS, raster, options)


def _draw(result: Any, **words: Any) -> Any:
    from pm25map.analyses.fit.figure import plot_fit  # matplotlib is slow to import

    return plot_fit(result, **words)


ANALYSIS = Analysis(
    QUESTION,
    fit_window,
    compute=_compute,
    for_monitors={"check": monitors.usable_sites, "compute": monitors.compute, "figure": _draw},
    summarize=summarize,
)
