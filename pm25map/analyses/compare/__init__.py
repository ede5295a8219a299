"""Map how dependence differs between two periods, with a test.

It takes the options of `map`. A change may come from how the product was made, so the figure also
shows how rough the product is in each year.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from pm25map.analyses.common.analysis import Question
from pm25map.layers import CHANGE_LAYERS
from pm25map.models.windows.options import MapOptions
from pm25map.options import option
from pm25map.record.options import RAW_VALUES


@dataclass(frozen=True)
class Periods:
    periods: Sequence[object] = option(
        None,
        "date",
        "The first period's start and end, and then the second's; 2009 stands for that whole year.",
        "A B C D",
        count=4,
        example="four dates, such as [1998, 2009, 2010, 2022]",
        required=True,
    )


@dataclass(frozen=True, kw_only=True)
class ChangeOptions(MapOptions, Periods):
    permutations: int = option(
        1999, "whole", "How often the years are shuffled for the test.", "N", limits=(99, 99_999)
    )
    false_discoveries: float = option(
        0.05,
        "number",
        "The false discovery rate: the share of windows marked as changed that may be chance.",
        "Q",
        limits=(0.0001, 0.5),
    )


QUESTION = Question(
    "compare",
    __doc__,
    ChangeOptions,
    title="Has their reach changed?",
    layers=CHANGE_LAYERS,
    stored_as="change",
    format_1_defaults=RAW_VALUES,
)
