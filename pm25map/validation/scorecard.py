"""Check a map of the user's own data against the years that it has not seen."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pm25map import __version__
from pm25map.errors import EstimatorError, InputError
from pm25map.estimator.storage import shipped_sizes
from pm25map.estimator.support import check_record
from pm25map.mapping.job import MapJob, plan_map
from pm25map.mapping.options import Cluster, MapOptions
from pm25map.mapping.tiling.gathering import gather
from pm25map.mapping.tiling.plan import Plan
from pm25map.mapping.tiling.tiles import tile_size
from pm25map.margins.years import years_or_blocks
from pm25map.options import option, takes_options
from pm25map.raster.arrays import RasterLike, standardize
from pm25map.risk.region import sound_delta
from pm25map.validation import measures, regional
from pm25map.validation.halves import HalvesJob
from pm25map.validation.levels import level_scores
from pm25map.validation.printing import tables
from pm25map.validation.verdict import best_window, verdict
from pm25map.wording import worded

SCORECARD_FORMAT = 1
_MOST_WINDOWS = 8000


class Scorecard(dict[str, Any]):
    """The figures of `validate`, as its JSON file holds them. It prints as tables and words."""

    def __str__(self) -> str:
        return worded("\n".join([*tables(self), "", *self["verdict"]]))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


@dataclass(frozen=True, kw_only=True)
class _Options(MapOptions, Cluster):
    progress: bool = option(False, "switch", "Show a progress bar.")


@takes_options(_Options)
def validate(raster: RasterLike, options: _Options) -> Scorecard:
    """Map odd and even years apart, and score each half against the other.

    The scorecard says how well each layer repeats, whether the halves' intervals agree, how well
    fitted chi predicts the other years against plain counting, how rough each year is, and how
    the shipped window sizes compare. It scores levels, footprints and exposure too, each beside
    simpler methods. Print it, or draw it with `plot_scorecard`.

    With a stride of 1, windows are taken half a window apart, or further on a large raster.

    Parameters
    ----------
    raster
        Steps on a regular grid: from `open_raster`, or a DataArray or Dataset of your own.
    {options}

    Returns
    -------
    Scorecard
        A dictionary with the content of the JSON file of `pm25map validate`.

    Examples
    --------
    >>> card = pm25map.validate(raster[:, :8, :8], 4, stride=2)
    >>> card["halves"], card["steps"]
    ('alternate years', [120, 120])
    """
    raster = standardize(raster)
    whole = plan_map(raster, options).job
    years, dated = years_or_blocks(raster)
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
    stack, _ = gather(raster, plan, options, "Mapping the halves" * options.progress)
    layers = dict(zip(job.layers, stack, strict=True))
    main, about = measures.Halves(layers, job.main), whole.estimator.metadata
    if not len(main):
        raise InputError(
            f"No window of {job.main} x {job.main} cells has an estimate in both halves: try a "
            "smaller --window, --min-land 0.5, or another area."
        )
    sizes = [s for s in measures.size_scores(layers, job) if s["local_chi_error"] is not None]
    structure = [name for name in ("seasonality", "trend") if name in job.jobs[job.main][0].layers]
    sample = _sample(raster, job, layers)
    card = Scorecard(
        pm25map_scorecard_format=SCORECARD_FORMAT,
        pm25map_version=__version__,
        inputs=str(raster.attrs.get("inputs", "an array")),
        estimator_sha256=whole.estimator.checksum,
        options=vars(whole.settings) | {"stride": stride},
        shows=whole.settings.shows,
        halves="alternate years" if dated else "alternate blocks of steps",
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
        levels=level_scores(raster, options.max_missing, options, "Levels" * options.progress),
        footprints=regional.footprint_scores(sample, options.tau),
        exposure=regional.exposure_scores(sample, options.tau),
    )
    card["verdict"] = verdict(card)
    return card


def _sample(raster: xr.DataArray, job: HalvesJob, layers: dict[str, np.ndarray]) -> regional.Sample:
    halves = []
    for half, own in enumerate(job.jobs[job.main]):
        flag = layers[f"{job.main} {half} flag"]
        delta = sound_delta(layers.get(f"{job.main} {half} delta", np.nan * flag), flag)
        halves.append((np.flatnonzero(job.years % 2 == half), own, delta))
    return regional.Sample.of(raster, halves, job.centres)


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
