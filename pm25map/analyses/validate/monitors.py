"""The scorecard of monitors: their footprints and their levels, on years that were not fitted."""

from dataclasses import fields

import numpy as np

from pm25map.analyses.common.analysis import Result
from pm25map.analyses.common.held_out import site_halves
from pm25map.analyses.validate.collecting import held_out_scores
from pm25map.analyses.validate.scorecard import SITE_SCORECARD_FORMAT, Scorecard
from pm25map.analyses.validate.verdict import verdict
from pm25map.errors import InputError
from pm25map.models.windows.options import ReachOptions
from pm25map.options import named, naming_flags
from pm25map.record.options import Preparation
from pm25map.record.record import Record
from pm25map.version import __version__


def check(record: Record, options: ReachOptions) -> list[np.ndarray]:
    """The ranks of each half."""
    for own in fields(options):
        if own.name not in vars(Preparation()) and getattr(options, own.name) != own.default:
            raise InputError(f"{named(own.name)} is for maps on a grid, not for monitors: drop it.")
    return record.once(site_halves, options.preparation)


def compute(record: Record, options: ReachOptions) -> Result:
    halves = check(record, options)
    scores = held_out_scores(record, options, "levels", "levels_next_year", "regulatory")
    if not (scores["levels"] or scores["footprints_by_distance"]):
        raise InputError(
            "No two sites have enough steps in common in both halves, and none is long enough for "
            "levels: give longer records that overlap."
        )
    card = Scorecard(
        pm25map_scorecard_format=SITE_SCORECARD_FORMAT,
        pm25map_version=__version__,
        inputs=str(record.data.attrs.get("inputs", "an array")),
        options=vars(options.preparation),
        shows=options.shows,
        halves="alternate years" if record.has_years else "alternate blocks of steps",
        steps=[u.shape[1] for u in halves],
        sites=record.shape[0],
        **scores,
    )
    with naming_flags():  # as in the file
        card["verdict"] = verdict(card)
    return Result(card)
