"""Say where a limit was met each year, and the chance for the next.

The intervals come from the record's own hindcasts. NAME-years.csv has a row for each year and
each site, or each of --polygons. A product's cell is no legal finding.
"""

from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path

from pm25map.analyses.common.analysis import MAP, Question
from pm25map.analyses.common.options import RegionOptions
from pm25map.analyses.standard.standards import STANDARDS
from pm25map.layers import STANDARD_LAYERS, Layer
from pm25map.options import option

YEARLY = {
    "annual_mean_observed": Layer("{mean}", "{units}"),
    "design_value_observed": Layer("{form}", "{units}"),
    "days_above": Layer("Days with values above {amount}"),
    "above": Layer("1 where the limit is passed, 0 where it is met"),
    "coverage": Layer("Share of the days that have values"),
}
OF_REGIONS = {
    "total": Layer("All of the region that is counted", "{weights}"),
    "covered": Layer("Share of the region that has a finding"),
    "forecast_covered": Layer("Share of the region that has a chance for {year}"),
    "above_observed": Layer("Above the limit", "{weights}"),
    "above": Layer("Expected above the limit in {year}", "{weights}"),
}
"""With region_ before their names, beside the regions' own `STANDARD_LAYERS` and observed means."""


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
        0.9, "number", "With which the cut is to meet the limit.", "P", limits=(0.5, 0.99)
    )


def standard_files(path: Path, options: StandardOptions) -> list[Path]:
    """The map, and the table of regions or sites by year."""
    return [*MAP.files(path, options), path.with_name(f"{path.stem}-years.csv")]


QUESTION = Question(
    "standard",
    __doc__,
    StandardOptions,
    title="Will the limit be met?",
    layers=STANDARD_LAYERS,
    output=replace(MAP, files=standard_files),
    takes_monitors=True,
)
