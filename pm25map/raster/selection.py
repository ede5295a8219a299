"""The options that say which data to read."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pm25map.argument_types import Box, Shapes
from pm25map.errors import InputError
from pm25map.options import check_values, named, option


@dataclass(frozen=True, kw_only=True)
class Selection:
    var: str | None = option(
        None, "name", "Variable or band to read, if the files hold several.", "NAME"
    )
    bbox: Box | None = option(
        None,
        "number",
        "Keep the cells whose centres lie in this box: west, south, east and north, in the "
        "grid's own units.",
        "W S E N",
        count=4,
        example="four numbers: [west, south, east, north]",
    )
    time: Sequence[object] | slice | None = option(
        None,
        "date",
        "Keep these dates, inclusive; 2020-12 stands for that whole month.",
        "START END",
        count=2,
        example='two dates, such as ["1998-01", "2020-12"]',
    )
    season: str | Sequence[object] | None = option(
        None,
        "date",
        "Keep these months of each year, inclusive, such as Oct Feb or 10 2.",
        "FIRST LAST",
        count=2,
        example='the first and the last month, such as ["Oct", "Feb"]',
    )
    mask: Shapes | None = option(
        None,
        "path",
        "Land, as a raster or polygons, for products that have values over the sea.",
        "FILE",
    )
    coarsen: int = option(
        1, "whole", "Average N x N cells first, after masking.", "N", limits=(1, 1_000_000)
    )
    select: str | Sequence[str] | Mapping[str, object] | None = option(
        None,
        "name",
        "Keep one level, member or other entry, by its coordinate. Where the dimension has "
        "none, count from 1. May be repeated.",
        "DIM=VALUE",
        repeat=True,
    )
    crs: Any = option(
        None, "name", "The CRS of files that have none: EPSG:5070, a PROJ string or WKT.", "CRS"
    )
    dates: Sequence[object] | None = option(
        None,
        "date",
        "Dates for steps that have none: the first, and a step such as 1month, 1day or 6h.",
        "START STEP",
        count=2,
        example='the first date and the step, such as ["2010-01", "1month"]',
    )
    date_format: str | None = option(
        None,
        "name",
        "How the names of files or bands write the date, such as %d_%m_%Y.",
        "FORMAT",
    )
    units: str | None = option(
        None,
        "name",
        "The values' units, such as ug/m3 or kg/m3, where the files state none or wrong ones.",
        "UNITS",
    )

    def __post_init__(self) -> None:
        check_values(self)
        if self.dates is not None and (not _is_list(self.dates) or len(self.dates) != 2):
            raise InputError(f"{named('dates')} takes a start and a step, such as 2010-01 1month.")
        plain = {
            "select": tuple(f"{dim}={value}" for dim, value in self.entries.items()) or None,
            "crs": None if self.crs is None else str(self.crs),
            "dates": None if self.dates is None else tuple(map(str, self.dates)),
            "date_format": None if self.date_format is None else str(self.date_format),
            "units": None if self.units is None else str(self.units),
        }
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    @property
    def period(self) -> Sequence[object] | None:
        """The start and the end that `time` asks for."""
        return None if self.time is None else ends_of(self.time)

    @property
    def entries(self) -> dict[str, str]:
        """What `select` asks for, by dimension."""
        given: Any = self.select or ()
        if isinstance(given, Mapping):
            given = [f"{dim}={value}" for dim, value in given.items()]
        entries: dict[str, str] = {}
        for text in given if _is_list(given) else [given]:
            dim, _, value = (part.strip() for part in str(text).partition("="))
            if not dim or not value or dim.lower() in map(str.lower, entries):
                raise InputError(
                    f"{named('select')} {text!r} cannot be used: give DIM=VALUE, once for each "
                    "dimension."
                )
            entries[dim] = value
        return entries


def ends_of(period: Any, name: str = "time") -> Any:
    """Turn a slice of time into its start and end, either of which may be None. A pair is returned
    unchanged.
    """
    if not isinstance(period, slice):
        return period
    if period.step is not None:
        raise InputError(
            f"{named(name)} cannot skip steps: give a slice with only a start and an end."
        )
    return period.start, period.stop


def _is_list(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)
