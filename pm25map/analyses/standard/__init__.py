"""Say where a limit was met in each year, and how likely it is to be exceeded in the next.

The intervals come from hindcasts of the record itself. NAME-years.csv has a row for each year and
each site, or each of --polygons. The result is not a legal finding.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Any, Literal

from pm25map.analyses.common.analysis import MAP, Question
from pm25map.analyses.common.options import RegionOptions
from pm25map.layers import STANDARD_LAYERS
from pm25map.options import option


@dataclass(frozen=True)
class Completeness:
    """The rule for a complete year. Every rule also needs at least one value in each quarter."""

    words: str
    """The rule as it is told to a reader, after "A year needs"."""
    share: float = 0
    """The least share of the year's sampling days."""
    quarter_share: float = 0
    """The least share of each quarter's sampling days, after rounding to a whole percent."""
    days: int = 0
    """The fewest days in the year."""
    month_days: int = 0
    """The fewest days in each month. February needs two fewer."""
    longest_gap: int | None = None
    """The most days in a row without a value."""
    schedules: Literal["cycles", "any"] | None = None
    """Whether sampling days may be every third or sixth day ("cycles"), or also every second day
    or fixed weekdays ("any"). By default every day is a sampling day."""
    balanced: bool = False
    """Whether a year is left out if its gaps fall so unevenly over the seasons that they bias its
    mean. A law that says exactly what a year needs is followed without this test."""


USUAL = Completeness(
    "75% of its sampling days, half of each quarter's, and no gaps that bias its mean by 5%",
    share=0.75,
    quarter_share=0.5,
    schedules="any",
    balanced=True,
)
"""The rule for a season, and for a limit whose law gives no rule."""


@dataclass(frozen=True)
class Standard:
    """A limit and the rules that go with it. docs/standards.md gives the source of each rule."""

    level: float
    """In µg/m³, for a named standard."""
    source: str = ""
    completeness: Completeness = USUAL
    form: str = "annual mean"
    rank: Callable[[Any], Any] | None = None
    """For a daily form: maps a year's number of samples to the rank, from the highest, of the day
    that must not pass the level. A fractional rank is interpolated between two days."""
    never_twice_running: bool = False
    """Whether two consecutive days of monitoring above the level break the standard."""
    years: int = 1
    """The number of years over which the yearly figures are averaged."""
    rounding: float = 0
    """The figure is rounded to a multiple of this, halves upwards, before it is compared."""
    samples_to_fail: int | None = None
    """An incomplete year above the level still counts if each quarter has this many samples."""
    hours: int | None = None
    """The number of hours that a valid day needs, if the law sets one."""
    short_day_level: float | None = None
    """A day with fewer hours is valid if it reaches this with zeros for the missing hours."""
    appendix_n: bool = False
    """Whether the US conventions hold: only reference and equivalent methods count, the annual
    mean is the mean of the quarters' means, and the rank follows the creditable samples."""

    @property
    def is_annual_mean(self) -> bool:
        return self.rank is None and self.years == 1

    def in_units_of(self, micrograms: float) -> "Standard":
        """The same standard for data whose unit equals this number of µg/m³."""
        return replace(
            self,
            level=self.level / micrograms,
            rounding=self.rounding / micrograms,
            short_day_level=self.short_day_level and self.short_day_level / micrograms,
        )


def _pair(name: str, annual: Standard, level: float, **daily: Any) -> dict[str, Standard]:
    """An annual standard, and its daily form."""
    return {name: annual, f"{name}-daily": replace(annual, level=level, **daily)}


def _who(name: str, what: str, annual: float, daily: float) -> dict[str, Standard]:
    standard = Standard(annual, f"WHO's global air quality guidelines of 2021, {what}")
    return _pair(name, standard, daily, form="99th percentile of days", rank=lambda n: n // 100 + 1)


def _china(
    name: str, source: str, annual: float, daily: float, rounding: float
) -> dict[str, Standard]:
    rule = Completeness(
        "324 days of 20 hours, and 27 a month (25 in February)", days=324, month_days=27
    )
    standard = Standard(annual, f"China's {source}", rule, rounding=rounding, hours=20)
    form = "95th percentile of days"
    return _pair(name, standard, daily, form=form, rank=lambda n: 1 + 0.05 * (n - 1))


_EU = Standard(
    25,
    "the EU's Directive 2008/50/EC",
    Completeness("85% of its days", share=0.85),
    rounding=1,
    hours=18,
)
STANDARDS = {
    **_who("who", "guideline level", 5, 15),
    **_who("who-it1", "interim target 1", 35, 75),
    **_who("who-it2", "interim target 2", 25, 50),
    **_who("who-it3", "interim target 3", 15, 37.5),
    **_who("who-it4", "interim target 4", 10, 25),
    **_pair(
        "india",
        Standard(
            40,
            "India's National Ambient Air Quality Standards of 2009",
            Completeness(
                "104 days, with no gap over 45 days and no gaps that bias its mean by 5%",
                days=104,
                longest_gap=45,
                balanced=True,
            ),
        ),
        60,
        form="level kept on 98% of days and never passed on two days of monitoring in a row",
        rank=lambda n: n // 50 + 1,
        never_twice_running=True,
    ),
    **_china("china", "GB 3095-2026, grade II, from March 2026 to 2030", 30, 60, rounding=0.1),
    **_china("china-2012", "GB 3095-2012, grade II", 35, 75, rounding=1),
    **_china("china-2031", "GB 3095-2026, grade II, from 2031", 25, 50, rounding=0.1),
    **_pair(
        "us",
        Standard(
            9,
            "the US primary standard of 2024, 40 CFR Part 50, Appendix N",
            Completeness(
                "75% of each quarter's sampling days", quarter_share=0.75, schedules="cycles"
            ),
            "three-year mean",
            years=3,
            rounding=0.1,
            samples_to_fail=11,
            hours=18,
            short_day_level=35.5,
            appendix_n=True,
        ),
        35,
        form="three-year mean of the 98th percentile of days",
        rank=lambda n: (n + 49) // 50,
        rounding=1,
        samples_to_fail=0,
    ),
    "eu": _EU,
    **_pair(
        "eu-2030",
        replace(_EU, level=10, source="Directive (EU) 2024/2881, from 2030"),
        25,
        form="19th highest day",
        rank=lambda n: 0 * n + 19,
        samples_to_fail=0,
    ),
}


@dataclass(frozen=True)
class StandardOptions(RegionOptions):
    limit: float | str = option(
        None,
        "amount",
        "A limit for the annual mean, in the data's units or as 35ug/m3. Or a standard: "
        f"{', '.join(name for name in STANDARDS if not name.endswith('-daily'))}. All but eu have "
        "a daily form too, such as us-daily.",
        "X|NAME",
        required=True,
        names=tuple(STANDARDS),
    )
    _: KW_ONLY
    confidence: float = option(
        0.9, "number", "The chance with which the cut must meet the limit.", "P", limits=(0.5, 0.99)
    )


def _files(path: Path, options: StandardOptions) -> list[Path]:
    """The map, and the table of regions or sites by year."""
    return [*MAP.files(path, options), path.with_name(f"{path.stem}-years.csv")]


QUESTION = Question(
    "standard",
    __doc__,
    StandardOptions,
    title="Will the limit be met?",
    layers=STANDARD_LAYERS,
    output=replace(MAP, files=_files),
    takes_monitors=True,
)
