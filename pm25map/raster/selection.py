"""The options that say which data to read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pm25map.options import check_values, option


@dataclass(frozen=True, kw_only=True)
class Selection:
    var: str | None = option(None, "name", "Variable to read, if the files hold several.", "NAME")
    bbox: Sequence[float] | None = option(
        None,
        "number",
        "Keep the cells whose centres lie in this box: west, south, east and north, in the "
        "grid's own units.",
        "W S E N",
        count=4,
        example="four numbers: [west, south, east, north]",
    )
    time: Sequence[object] | None = option(
        None,
        "date",
        "Keep these dates, inclusive; 2020-12 stands for that whole month.",
        "START END",
        count=2,
        example='two dates, such as ["1998-01", "2020-12"]',
    )
    mask: Any = option(
        None,
        "path",
        "Land, as a raster or polygons, for products that have values over the sea.",
        "FILE",
    )
    coarsen: int = option(
        1, "whole", "Average N x N cells first, after masking.", "N", limits=(1, 1_000_000)
    )

    def __post_init__(self) -> None:
        check_values(self)
