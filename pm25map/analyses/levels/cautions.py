"""Notices about questions that the record can hardly answer."""

from pm25map.analyses.levels.options import LevelOptions
from pm25map.notices import notice
from pm25map.options import named
from pm25map.record.calendar import Calendar

_FAR = 3  # times the record's length
NOT_LEGAL = "Legal limits for PM2.5 are for daily or annual means, and none is monthly"


def year_asked(calendar: Calendar, options: LevelOptions) -> int:
    """The year that the options mean, with notices on it and on their other questions."""
    year = calendar.last_whole if options.year is None else options.year
    calendar.note_beyond([year], options.extrapolate)
    if (longest := options.periods[-1]) > _FAR * calendar.length:
        notice(
            f"A return period of {longest:g} years is far past this record of "
            f"{calendar.length:.0f}: the answer rests on the fitted tail alone, and may be off by "
            "more than its interval."
        )
    if options.threshold is not None and calendar.cadence == "monthly":
        notice(f"{NOT_LEGAL}: a month above {options.threshold:g} is not a breach of one.")
    return year


def note_threshold(threshold: float, above: float, values: float, units: str) -> None:
    """`above` of so many values of the record passed the threshold."""
    if above in (0, values):
        finding = "Every value" if above else "No value"
        notice(
            f"{finding} of the record is above {named('threshold', threshold)}, so the answer "
            "rests on the fitted tail alone: check that it is in the data's units "
            f"({units or 'not stated'})."
        )
