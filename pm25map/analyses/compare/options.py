"""The options of a comparison between two periods."""

from collections.abc import Sequence
from dataclasses import dataclass

from pm25map.models.windows.options import MapOptions
from pm25map.options import option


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
        "The share of the windows marked as changed that may be so by chance.",
        "Q",
        limits=(0.0001, 0.5),
    )
