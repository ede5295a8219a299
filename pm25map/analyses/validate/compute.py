"""Check the answers of a user's own data against the years that they have not seen."""

import math
from dataclasses import replace

import numpy as np

from pm25map.analyses.common.analysis import Result
from pm25map.analyses.common.held_out import MOST_VALUES_IN_MEMORY, beyond
from pm25map.analyses.validate import measures
from pm25map.analyses.validate.collecting import held_out_scores
from pm25map.analyses.validate.halves import RARE, HalvesJob
from pm25map.analyses.validate.scorecard import SCORECARD_FORMAT, Scorecard
from pm25map.analyses.validate.verdict import best_window, verdict
from pm25map.engine.plan import Plan, tile_size
from pm25map.errors import EstimatorError, InputError
from pm25map.models.mapping import plan_map
from pm25map.models.windows.estimator import shipped_sizes
from pm25map.models.windows.metadata import check_record
from pm25map.models.windows.model import WindowModel
from pm25map.models.windows.options import ReachOptions
from pm25map.options import named, naming_flags
from pm25map.record.record import Record
from pm25map.version import __version__

_MOST_WINDOWS = 8000


def compute(record: Record, options: ReachOptions) -> Result:
    plan = plan_halves(record, options)
    job = plan.job
    if record.data.size <= MOST_VALUES_IN_MEMORY and not record.engine.has_cluster:
        record.load()
    ((stack, _),) = record.engine.gather(record.data, [plan], "Maps")
    layers = dict(zip(job.layers, stack, strict=True))
    settings, estimator = job.jobs[job.main][0].settings, job.jobs[job.main][0].estimator
    stride = settings.stride
    main, about = measures.Halves(layers, stride, job.main), estimator.metadata
    if not len(main):
        raise InputError(
            f"No window of {job.main} x {job.main} cells has an estimate in both halves: try a "
            f"smaller {named('window')}, {named('min_land', 0.5)}, or another area."
        )
    sizes = [s for s in measures.size_scores(layers, job) if s["local_chi_error"] is not None]
    structure = [name for name in ("seasonality", "trend") if name in job.jobs[job.main][0].layers]
    card = Scorecard(
        pm25map_scorecard_format=SCORECARD_FORMAT,
        pm25map_version=__version__,
        inputs=str(record.data.attrs.get("inputs", "an array")),
        estimator_sha256=estimator.checksum,
        options=vars(settings),
        shows=settings.shows,
        halves="alternate years" if record.has_years else "alternate blocks of steps",
        steps=[int((record.years % 2 == half).sum()) for half in (0, 1)],
        windows=len(main),
        separate_windows=round(len(main) * min(stride / job.main, 1) ** 2),
        **{name: float(main.of(name).mean()) for name in structure},
        layers=measures.layer_scores(main, about, options.distances),
        chi=measures.chi_scores(main, options.tau),
        reach=measures.reach_scores(main, options.distances if job.second_pass else ()),
        flags=measures.flag_scores(main, about),
        roughness_by_year=measures.roughness_by_year(main, job),
        sizes=sizes,
        best_window=best_window(sizes) or job.main,
        **held_out_scores(
            record, options, "levels", "levels_next_year", "footprints", "exposure", "regulatory"
        ),
    )
    with naming_flags():  # as in the file
        card["verdict"] = verdict(card)
    return Result(card)


def records_of_halves(record: Record, _: ReachOptions) -> list[Record]:
    halves = (np.flatnonzero(record.years % 2 == half) for half in (0, 1))
    return [record[steps] for steps in halves if len(steps)]


def plan_halves(record: Record, options: ReachOptions) -> Plan[HalvesJob]:
    whole, years = plan_map(record, options).job.model, record.years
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
    rarities = {RARE: 1 - beyond(options.tau)} if whole.estimator.metadata.has_families else {}
    halves = [record[half] for half in steps]
    for size in sorted({main, *others}):
        sized = replace(options, window=size, stride=stride)
        sized = sized if size == main else replace(sized, bootstrap=0, block=1)
        first, second = (replace(WindowModel.of(half, sized), rarities=rarities) for half in halves)
        jobs[size] = first, second
    centres = whole.grid.windows(max(jobs), stride)
    job = HalvesJob(jobs, main, years, whole.timeline, centres, options.distances)
    tile = options.tile or tile_size(record.data.shape, job.largest, stride, None, span=128)
    cut = {"window": job.largest, "stride": stride, "tile": tile}
    return Plan.over(job, record.grid, len(record), {}, **cut, region=options.region)
