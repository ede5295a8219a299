"""Check a map of the user's own data against the years that it has not seen."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from tqdm.dask import TqdmCallback

from pm25map import __version__
from pm25map.errors import EstimatorError, InputError
from pm25map.estimator.storage import shipped_sizes
from pm25map.estimator.support import check_record
from pm25map.mapping.job import MapJob, plan_map
from pm25map.mapping.options import Cluster, MapOptions
from pm25map.mapping.tiling.cluster import connect
from pm25map.mapping.tiling.graph import lazy_result
from pm25map.mapping.tiling.plan import Plan
from pm25map.mapping.tiling.tiles import tile_size
from pm25map.options import option, takes_options
from pm25map.raster.arrays import standardize
from pm25map.raster.dates.sequence import dates_of
from pm25map.validation import measures
from pm25map.validation.halves import HalvesJob
from pm25map.validation.verdict import best_window, verdict

SCORECARD_FORMAT = 1
_MOST_WINDOWS = 8000
_BLOCKS = 20  # stand for the years of a record that has too few, or no dates
_FEWEST_YEARS = 4


class Scorecard(dict[str, Any]):
    """The figures of `validate`, as its JSON file holds them. It prints as tables and words."""

    def __str__(self) -> str:
        def cell(value: float | None, form: str, width: int) -> str:
            return f"{'' if value is None else format(value, form):>{width}}"

        size, steps = self["options"]["window"], " and ".join(f"{n:,}" for n in self["steps"])
        lines = [
            f"{self['windows']:,} windows of {size} x {size} cells, {self['shows']}, in "
            f"{self['halves']} ({steps} steps).",
            "",
            "Layer            repeats   rms z   intervals agree",
        ]
        for name, s in self["layers"].items():
            agree = cell(s.get("rms_z"), ".2f", 8) + cell(s.get("intervals_agree"), ".0%", 18)
            lines.append(f"{name:<16}{cell(s['repeats'], '.2f', 8)}{agree}".rstrip())
        lines += ["", "Error in the other half's chi   model   counting   model's bias"] * bool(
            self["chi"]
        )
        for s in self["chi"]:
            errors = cell(s["model_error"], ".3f", 8) + cell(s["counting_error"], ".3f", 11)
            level = f"at the {s['level']:g} quantile"
            lines.append(f"{level:<29}{errors}{s['model_bias']:>+15.3f}")
        lines += ["", "Window   error in local chi   chi repeats   doubtful"] * bool(self["sizes"])
        for s in self["sizes"]:
            scores = cell(s["local_chi_error"], ".4f", 21) + cell(s["chi_repeats"], ".2f", 14)
            lines.append(f"{s['window']:<6}{scores}{s['share_doubtful']:>11.0%}")
        return "\n".join([*lines, "", *self["verdict"]])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


@dataclass(frozen=True, kw_only=True)
class _Options(MapOptions, Cluster):
    progress: bool = option(False, "switch", "Show a progress bar.")


@takes_options(_Options)
def validate(raster: xr.DataArray, options: _Options) -> Scorecard:
    """Map odd and even years apart, and score each half against the other.

    The scorecard says how well each layer repeats, whether the halves' intervals agree, how well
    fitted chi predicts the other years against plain counting, how rough each year is, and how
    the shipped window sizes compare. Print it, or draw it with `plot_scorecard`.

    Parameters
    ----------
    raster
        Steps on a regular grid, from `open_raster` or of your own.
    {options}

    With a stride of 1, windows are taken half a window apart, or further on a large raster.
    """
    raster = standardize(raster)
    whole = plan_map(raster, options).job
    years, halves = _years(raster)
    job = _halves_job(raster, whole, options, years)
    stride, size = job.jobs[job.main][0].settings.stride, job.largest
    tile = options.tile or tile_size(raster.shape, size, stride, None, span=128)
    plan: Plan[HalvesJob] = Plan.over(
        job,
        whole.grid,
        len(raster),
        {},
        window=size,
        stride=stride,
        tile=tile,
        region=options.region,
    )
    with (
        connect(options.workers, options.scheduler) as client,
        client.as_current() if client else nullcontext(),
        TqdmCallback(desc="Validating", disable=not options.progress or client is not None),
    ):
        result = lazy_result(raster, plan, None).compute(scheduler=client)
    layers = {str(name): variable.values for name, variable in result.items()}
    main, about = measures.Halves(layers, job.main), whole.estimator.metadata
    if not len(main):
        raise InputError(
            f"No window of {job.main} x {job.main} cells has an estimate in both halves: try a "
            "smaller --window, --min-land 0.5, or another area."
        )
    sizes = [s for s in measures.size_scores(layers, job) if s["local_chi_error"] is not None]
    structure = [name for name in ("seasonality", "trend") if name in job.jobs[job.main][0].layers]
    card = Scorecard(
        pm25map_scorecard_format=SCORECARD_FORMAT,
        pm25map_version=__version__,
        inputs=str(raster.attrs.get("inputs", "an array")),
        estimator_sha256=whole.estimator.checksum,
        options=vars(whole.settings) | {"stride": stride},
        shows=whole.settings.shows,
        halves=halves,
        steps=[int((years % 2 == half).sum()) for half in (0, 1)],
        windows=len(main),
        separate_windows=round(len(main) * min(stride / job.main, 1) ** 2),
        **{name: float(main.of(name).mean()) for name in structure},
        layers=measures.layer_scores(main, about, bool(options.bootstrap)),
        chi=measures.chi_scores(main, options.tau),
        flags=measures.flag_scores(main, about),
        roughness_by_year=measures.roughness_by_year(main, job),
        sizes=sizes,
        best_window=best_window(sizes) or job.main,
    )
    card["verdict"] = verdict(card)
    return card


def _years(raster: xr.DataArray) -> tuple[np.ndarray, str]:
    """Each step's year, or else its block's number, and what the halves then are."""
    years = np.array([date.year for date in dates_of(raster) or []], int)
    if len(np.unique(years)) >= _FEWEST_YEARS:
        return years, "alternate years"
    return 1 + np.arange(len(raster)) * _BLOCKS // len(raster), "alternate blocks of steps"


def _halves_job(
    raster: xr.DataArray, whole: MapJob, options: MapOptions, years: np.ndarray
) -> HalvesJob:
    steps = [np.flatnonzero(years % 2 == half) for half in (0, 1)]
    try:
        check_record(whole.estimator.metadata, min(map(len, steps)), options.tau)
    except EstimatorError as error:
        raise InputError(
            f"The halves have {len(steps[0])} and {len(steps[1])} steps, and each needs "
            f"{whole.estimator.metadata.support.steps[0]}: give a longer record."
        ) from error
    main, side = whole.window, min(whole.grid.shape)
    others = [] if options.estimator else [g for g in shipped_sizes() if g <= max(side / 2, main)]
    stride = options.stride
    if stride == 1:
        sparse = math.ceil(math.sqrt(math.prod(whole.grid.shape) / _MOST_WINDOWS))
        stride = max(min(main // 2, side // 8), sparse, 1)
    jobs = {}
    for size in sorted({main, *others}):
        own = replace(options, window=size, stride=stride)
        own = own if size == main else replace(own, bootstrap=0, block=1)
        jobs[size] = MapJob.of(raster[steps[0]], own), MapJob.of(raster[steps[1]], own)
    return HalvesJob(jobs, main, years, whole.timeline, whole.grid.windows(max(jobs), stride))
