"""Test whether the results hold in years that they were not fitted to.

Odd and even years are mapped separately, with the options of `map`, and each half is scored
against the other. That shows which layers and which window your data support. The other analyses
are each compared with a simple method.
"""

from dataclasses import dataclass

from pm25map.analyses.common.analysis import Format, Question, json_files
from pm25map.models.windows.options import ReachOptions
from pm25map.record.options import RAW_VALUES, max_missing_by_record


@dataclass(frozen=True, kw_only=True)
class ValidationOptions(ReachOptions):
    max_missing: float = max_missing_by_record()


QUESTION = Question(
    "validate",
    __doc__,
    ValidationOptions,
    title="Does it hold in other years?",
    output=Format("FILE.json", "The scorecard's figures.", json_files, "scorecard.json", False),
    format_1_defaults=RAW_VALUES,
    takes_monitors=True,
    stored_as="scorecard",
)
