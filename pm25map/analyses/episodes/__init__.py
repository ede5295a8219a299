"""List the episodes that really happened, worst first.

Patches above --threshold, or above a --quantile of the anomalies, are followed from step to
step. Each episode has its dates, peak, nearest city, area, severity, return period and outline.
"""

from dataclasses import KW_ONLY, dataclass
from pathlib import Path

from pm25map.analyses.common.analysis import Format, Question, table_file
from pm25map.analyses.common.options import PeopleOptions
from pm25map.argument_types import Shapes
from pm25map.errors import InputError
from pm25map.layers import ENDS, Layer
from pm25map.options import named, option

USUAL_QUANTILE = 0.95
COLUMNS = {
    "rank": Layer("Rank by severity, from the worst"),
    "start": Layer("Date of the first step"),
    "end": Layer("Date of the last step"),
    "duration_days": Layer("Length of all its steps", "days"),
    "peak": Layer("Highest value", "{units}"),
    "peak_date": Layer("Date of the highest value"),
    "peak_lon": Layer("Longitude of the highest value"),
    "peak_lat": Layer("Latitude of the highest value"),
    "city": Layer("Nearest city of 100,000 people or more to the highest value"),
    "city_km": Layer("Distance from the highest value to that city", "km"),
    "regions": Layer("Regions that hold most of its area, in that order"),
    "area_km2": Layer("Largest area above the threshold at once", "km²"),
    "people": Layer("Most people above the threshold at once"),
    "severity": Layer("Excess over the threshold, summed", "{units} x {weights} x days"),
    "return_period": Layer(
        "Mean time between episodes at least as severe, at the current rate", "years"
    ),
    **{f"return_period{end}": Layer(f"Return period, {ENDS[end]}", "years") for end in ENDS},
    "return_period_observed": Layer(
        "Return period over the whole record, ignoring any trend", "years"
    ),
    "beyond_record": Layer("Nothing in the record is worse, so it may be far rarer"),
    "cut_short": Layer("It may have begun earlier or ended later, where there are no values"),
}


@dataclass(frozen=True)
class EpisodeOptions(PeopleOptions):
    threshold: float | str | None = option(
        None,
        "amount",
        "A cell joins an episode above this: in the data's units, or with units, as 35ug/m3.",
        "X",
    )
    _: KW_ONLY
    quantile: float | None = option(
        None,
        "number",
        "In place of a threshold, a cell joins above this quantile of its own values, after its "
        f"season and trend are removed. If neither is given, it is {USUAL_QUANTILE}.",
        "P",
        limits=(0.5, 0.9999),
    )
    end_threshold: float | str | None = option(
        None,
        "amount",
        "A cell stays in an episode until it falls to this concentration, or quantile. By default "
        "0.9 times the threshold, or the quantile that is exceeded twice as often.",
        "X",
    )
    min_area: float | None = option(
        None,
        "number",
        "The smallest area of a patch of high values. By default four cells.",
        "KM2",
        limits=(0, 1e9),
    )
    min_overlap: float = option(
        0.25,
        "number",
        "A patch continues an episode of the step before if their overlap is at least this share "
        "of the smaller one.",
        "F",
        limits=(0, 1),
    )
    top: int = option(20, "whole", "How many episodes to list.", "N", limits=(1, 1_000_000))
    polygons: Shapes | None = option(
        None, "path", "Regions by which to name the episodes. They do not limit the search.", "FILE"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.threshold is not None and self.quantile is not None:
            raise InputError(
                f"{named('threshold')} and {named('quantile')} each say what is high: give one."
            )


def _files(path: Path, _: EpisodeOptions) -> list[Path]:
    is_geopackage = table_file(path).suffix.lower() == ".gpkg"
    return [path, path.with_suffix(".csv")] if is_geopackage else [path]


QUESTION = Question(
    "episodes",
    __doc__,
    EpisodeOptions,
    title="Which were the worst episodes?",
    layers=COLUMNS,
    output=Format("TABLE.gpkg", "A GeoPackage, with a CSV file; or NAME.csv.", _files),
)
