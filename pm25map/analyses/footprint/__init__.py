"""Map the chance that each cell is extreme when one place is.

Extremes are those for the season and the decade, unless --no-deseasonalize or --no-detrend.
"""

from dataclasses import KW_ONLY, dataclass

from pm25map.analyses.common.analysis import Question
from pm25map.argument_types import Place
from pm25map.layers import FOOTPRINT_LAYERS
from pm25map.options import option
from pm25map.record.options import AnomalyOptions, max_missing_by_record


@dataclass(frozen=True)
class FootprintOptions(AnomalyOptions):
    at: Place = option(
        None,
        "number",
        "The place: longitude and latitude or, on a projected grid, x and y.",
        "LON LAT",
        count=2,
        example="two numbers: [longitude, latitude]",
        required=True,
    )
    _: KW_ONLY
    tau: float = option(
        0.9, "number", "A cell is extreme above this quantile of its own.", "T", limits=(0.5, 0.999)
    )
    return_period: float | None = option(
        None,
        "number",
        "In place of tau: a cell is extreme above the level that it passes once in so many years, "
        "which may be more than the record has.",
        "YEARS",
        limits=(1, 10_000),
        inherited=False,
    )
    max_missing: float = max_missing_by_record()


QUESTION = Question(
    "footprint",
    __doc__,
    FootprintOptions,
    title="Who shares a place's extremes?",
    layers=FOOTPRINT_LAYERS,
    takes_monitors=True,
)
