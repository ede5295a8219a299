"""The year and the concentrations that options ask for, with notices where they look unsafe."""

from pm25map.analyses.common.options import LevelOptions
from pm25map.errors import InputError, notice, significant
from pm25map.io.results.legends import spell_amount
from pm25map.options import named
from pm25map.record.record import Record
from pm25map.units import in_micrograms, split_amount

_FAR = 3  # times the record's length
_PLAUSIBLE = (1e-3, 1e4)  # µg/m³
NOT_LEGAL = "Legal limits for PM2.5 are for daily or annual means, and none is monthly"


def year_asked(record: Record, options: LevelOptions) -> int:
    """The year that the options mean, with notices on it and on their return periods."""
    calendar = record.calendar
    year = calendar.last_whole if options.year is None else options.year
    calendar.note_beyond([year], options.extrapolate)
    calendar.note_steps(year)
    if (longest := options.periods[-1]) > _FAR * calendar.length:
        notice(
            f"A return period of {longest:g} years is far past this record of "
            f"{calendar.length:.0f}: the answer rests on the fitted tail alone, and may be off by "
            "more than its interval."
        )
    return year


def amount_asked(record: Record, given: float | str, name: str) -> float:
    """The option of this name, in the data's units."""
    value, units = (isinstance(given, str) and split_amount(given)) or (float(given), "")
    factor = in_micrograms(record.units)
    if units and not factor:
        raise InputError(
            f"{named(name, given)} cannot be converted to the data's units "
            f"({record.units or 'not stated'}): give a bare number in those, or open the data "
            f"with their units, as in {named('units', 'kg/m3')}."
        )
    if units and factor:
        value = significant(value * (in_micrograms(units) or 1) / factor, 12)
    elif factor and value > 0 and not _PLAUSIBLE[0] <= value * factor <= _PLAUSIBLE[1]:
        meant = f"{value:g}{'ug' if value * factor > 1 else 'kg'}/m3"
        notice(
            f"The data are in {record.units}, so {named(name, value)} is "
            f"{spell_amount(value, record.units)}: if that is not meant, give it with its units, "
            f"as in {named(name, meant)}."
        )
    return value


def threshold_asked(record: Record, given: float | str) -> float:
    """A threshold for single steps, in the data's units."""
    value = amount_asked(record, given, "threshold")
    if record.calendar.cadence == "monthly":
        amount = spell_amount(value, record.units)
        notice(f"{NOT_LEGAL}: a month above {amount} is not a breach of one.")
    return value


def note_threshold(threshold: float, above: float, values: float, units: str) -> None:
    """Warn if none, or all, of the record's `values` are `above` the threshold."""
    if above in (0, values):
        finding = "Every value" if above else "No value"
        notice(
            f"{finding} of the record is above {named('threshold', threshold)}, so the answer "
            "rests on the fitted tail alone: check that it is in the data's units "
            f"({units or 'not stated'})."
        )
