"""`validate`: score the map on alternate years, and collect the other analyses' held-out scores."""

from dataclasses import dataclass, fields
from typing import Any

from pm25map.analyses import NAMES, analysis_named, question_named
from pm25map.analyses.common.analysis import Analysis, Result
from pm25map.analyses.common.held_out import Figures, site_halves, split_by_year
from pm25map.analyses.common.options import Output
from pm25map.analyses.common.running import answer
from pm25map.analyses.validate import QUESTION, ValidationOptions
from pm25map.analyses.validate.halves import plan_halves
from pm25map.analyses.validate.scores import map_scores
from pm25map.analyses.validate.summary import Scorecard, summarize
from pm25map.engine.options import Cluster
from pm25map.errors import InputError
from pm25map.options import like, named, naming_flags, takes_options
from pm25map.raster.arrays import RasterLike
from pm25map.record.options import Preparation
from pm25map.record.record import Record
from pm25map.version import __version__

SCORECARD_FORMAT = 1
SITE_SCORECARD_FORMAT = 2
"""That of a scorecard of monitors, which has `sites` and no scores of a map."""


def _compute(record: Record, options: ValidationOptions) -> Result:
    plan = plan_halves(record, options)
    if not record.engine.has_cluster:
        record.load_if_small()
    ((stack, _),) = record.engine.gather(record.data, [plan], "Maps")
    scores = map_scores(dict(zip(plan.job.layers, stack, strict=True)), plan.job)
    keys = "levels", "levels_next_year", "footprints", "exposure", "regulatory"
    # The scores cache halves that use this run's engine, so they get a record of their own.
    scores |= _held_out_scores(record[:], options, *keys)
    return _scorecard(record, options, scores)


def _check_monitors(record: Record, options: ValidationOptions) -> None:
    for field in fields(options):
        if field.name not in vars(Preparation()) and getattr(options, field.name) != field.default:
            raise InputError(f"{named(field.name)} is for maps on a grid, not monitors: drop it.")
    record.once(site_halves, options.preparation)


def _compute_monitors(record: Record, options: ValidationOptions) -> Result:
    scores = _held_out_scores(record, options, "levels", "levels_next_year", "regulatory")
    if not (scores["levels"] or scores["footprints_by_distance"]):
        raise InputError(
            "No two sites have enough steps in common in both halves, and none is long enough for "
            "levels: give longer records that overlap."
        )
    network = {"options": vars(options.preparation), "sites": record.shape[0]}
    return _scorecard(record, options, network | scores)


def _held_out_scores(record: Record, options: Preparation, *keys: str) -> Figures:
    """The scores that the other analyses declare. Lists that several of them give are joined.

    These `keys` come first. They stay empty if their analysis refuses the record, and "not_tested"
    then has its reason.
    """
    scores: Figures = {key: [] for key in keys} | {"not_tested": {}}
    for name in reversed(NAMES):  # the order of stored scorecards: standard, episodes, airsheds
        applies = question_named(name).takes_monitors or not record.has_sites
        if applies and (held_out := analysis_named(name).held_out):
            try:
                for key, entry in held_out(record, options).items():
                    scores[key] = scores[key] + entry if key in scores else entry
            except InputError as error:
                scores["not_tested"][name] = str(error)
    return scores


def _scorecard(record: Record, options: ValidationOptions, scores: Figures) -> Result:
    card = Scorecard(
        pm25map_scorecard_format=SITE_SCORECARD_FORMAT if record.has_sites else SCORECARD_FORMAT,
        pm25map_version=__version__,
        inputs=str(record.data.attrs.get("inputs", "an array")),
        shows=options.shows,
        halves="alternate years" if record.has_years else "alternate blocks of steps",
        steps=[*map(len, split_by_year(record))],
        **scores,
    )
    with naming_flags():  # the file is the same from Python and from the command
        summary = summarize(card)
    card["verdict"] = [str(summary.verdict), *map(str, summary.notes)]
    return Result(card)


@dataclass(frozen=True, kw_only=True)
class _ValidationArguments(ValidationOptions, Cluster):
    progress: bool = like(Output, "progress")


@takes_options(_ValidationArguments)
def validate(raster: RasterLike, options: _ValidationArguments) -> Scorecard:
    """Test whether the results hold in years that they were not fitted to.

    Odd and even years are mapped separately. The scorecard says how well each layer repeats,
    whether the halves' intervals agree, how well chi predicts the other half, whether some years
    are rougher than the rest, and which window size is best. It also compares each of the other
    analyses with a simple method. Print it, or draw it with `plot_scorecard`.

    With a stride of 1, windows are taken half a window apart, or further on a large raster.
    Monitors have no map, so they take none of the options of windows.

    Parameters
    ----------
    raster
        Steps on a regular grid: from `open_raster`, or a DataArray or Dataset of your own. Or
        monitors.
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
    return answer(ANALYSIS, raster, options)


def _draw(result: Any, **words: Any) -> Any:
    from pm25map.analyses.validate.figure import plot_scorecard  # matplotlib is slow to import

    return plot_scorecard(result, **words)


ANALYSIS = Analysis(
    QUESTION,
    validate,
    parts=lambda record, _: split_by_year(record),
    check=plan_halves,
    compute=_compute,
    figure=_draw,
    for_monitors={"check": _check_monitors, "compute": _compute_monitors},
    summarize=summarize,
)
