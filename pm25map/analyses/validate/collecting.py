"""Collect the held-out scores that the other analyses declare."""

from contextlib import suppress

from pm25map.analyses import NAMES, analysis_named, question_named
from pm25map.analyses.common.held_out import Figures
from pm25map.errors import InputError
from pm25map.record.options import Preparation
from pm25map.record.record import Record


def held_out_scores(record: Record, options: Preparation, *expected: str) -> Figures:
    """An analysis that refuses the record has none. The `expected` lists are then empty."""
    scores: Figures = {name: [] for name in expected}
    for name in reversed(NAMES):
        applies = question_named(name).takes_monitors or not record.has_sites
        if applies and (held_out := analysis_named(name).held_out):
            with suppress(InputError):
                for key, entry in held_out(record, options).items():
                    scores[key] = scores[key] + entry if key in scores else entry
    return scores
