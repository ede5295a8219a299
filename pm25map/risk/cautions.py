"""Notices about questions that the record can hardly answer."""

from pm25map.margins.years import Years
from pm25map.notices import notice
from pm25map.risk.options import LevelOptions

_FAR = 3  # times the record's length
NOT_LEGAL = "Legal limits for PM2.5 are for daily or annual means, and none is monthly"


def year_asked(years: Years, options: LevelOptions) -> int:
    """The year that the options mean, with notices on it and on their other questions."""
    year = years.last_whole if options.year is None else options.year
    years.note_beyond([year], options.extrapolate)
    if (longest := options.periods[-1]) > _FAR * years.length:
        notice(
            f"A return period of {longest:g} years is far past this record of {years.length:.0f}: "
            "the answer rests on the fitted tail alone, and may be off by more than its interval."
        )
    if options.threshold is not None and years.cadence == "monthly":
        notice(f"{NOT_LEGAL}: a month above {options.threshold:g} is not a breach of one.")
    return year


def note_threshold(threshold: float, above: float, values: float, units: str) -> None:
    """`above` of so many values of the record passed the threshold."""
    if above in (0, values):
        finding = "Every value" if above else "No value"
        notice(
            f"{finding} of the record is above --threshold {threshold:g}, so the answer rests on "
            f"the fitted tail alone: check that it is in the data's units "
            f"({units or 'not stated'})."
        )
