"""The options that say how tables of monitors are read."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from pm25map.argument_types import Box
from pm25map.errors import InputError
from pm25map.options import check_values, like, named, option
from pm25map.raster.selection import Selection

_ROLES = "site", "time", "clock", "end", "value", "pollutant", "instrument", "flag", "units"


@dataclass(frozen=True)
class MonitorOptions:
    sites: Any = option(
        None,
        "path",
        "For monitors: the list of stations, with their ids, longitudes and latitudes.",
        "FILE",
    )
    _: KW_ONLY
    step: str | None = option(
        None,
        "name",
        "For monitors: the step to average to. By default hours become days, and days and months "
        "stay as they are.",
        choices=("hour", "day", "month"),
    )
    min_coverage: float = option(
        0.75,
        "number",
        "For monitors: the share of an hour, a day or a month that its samples must cover.",
        "F",
        limits=(0, 1),
    )
    timezone: str | None = option(
        None,
        "name",
        "For monitors: the time zone that defines a day, such as Asia/Kolkata or +05:30. By "
        "default the clock of the files.",
        "ZONE",
    )
    column: str | Sequence[str] | Mapping[str, str] | None = option(
        None,
        "name",
        f"For monitors: name the column of a role, which is one of {', '.join(_ROLES)}. "
        "May be repeated.",
        "ROLE=HEADING",
        repeat=True,
    )
    time_marks: str | None = option(
        None,
        "name",
        "For monitors: whether a time marks the start or the end of its sample.",
        choices=("start", "end"),
    )
    valid_flags: str | None = option(
        None, "name", "For monitors: the flags of valid values, separated by commas.", "A,B"
    )
    encoding: str | None = option(
        None, "name", "For monitors: the encoding of tables that are not Unicode.", "cp1252"
    )
    keep_faults: bool = option(
        False, "switch", "For monitors: keep repeated codes, stuck runs and lone spikes."
    )

    def __post_init__(self) -> None:
        check_values(self)
        pairs = [self.column] if isinstance(self.column, str) else self.column or ()
        if isinstance(pairs, Mapping):
            pairs = [f"{role}={heading}" for role, heading in pairs.items()]
        object.__setattr__(self, "column", tuple(map(str, pairs)) or None)
        for pair in self.column or ():
            if "=" not in pair or pair.partition("=")[0] not in _ROLES:
                raise InputError(
                    f"{named('column', pair)} cannot be used: give ROLE=HEADING, where ROLE is one "
                    f"of {', '.join(_ROLES)}."
                )
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError as error:
            raise InputError(
                f"{named('encoding', self.encoding)} is not known: give one such as cp1252."
            ) from error


@dataclass(frozen=True, kw_only=True)
class MonitorSelection(MonitorOptions):
    """The options for monitors, and those options for rasters that also apply to monitors."""

    var: str | None = like(Selection, "var", help="The pollutant or its column; by default PM2.5.")
    bbox: Box | None = like(
        Selection, "bbox", help="Keep the sites in this box: west, south, east and north."
    )
    time: Sequence[object] | slice | None = like(Selection, "time")
    season: str | Sequence[object] | None = like(Selection, "season")
    date_format: str | None = like(
        Selection, "date_format", help="How the dates are written, such as %d/%m/%Y."
    )
    units: str | None = like(Selection, "units")
