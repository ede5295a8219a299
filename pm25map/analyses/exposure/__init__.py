"""Say how much area, or how many people, pass a limit at once.

The table has a row for the selection, or for each of --polygons. It gives the share above
--threshold for each return period, how often each share is reached, and the same as counted.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

from pm25map.analyses.common.analysis import Format, Question, table_file
from pm25map.analyses.common.options import (
    LevelOptions,
    MarginOptions,
    RegionOptions,
)
from pm25map.layers import Layer
from pm25map.options import like, option

MOST_EVENTS = 1_000_000
VARIABLES = {
    "total": Layer("All of the region that is counted", "{unit}"),
    "covered": Layer("Share of the region that is counted"),
    "history": Layer("Share above the threshold"),
    "share": Layer("Share above the threshold at once"),
    "amount": Layer("Above the threshold at once", "{unit}"),
    "steps_per_year": Layer(
        "{steps} a year with at least this share above the threshold", "year-1"
    ),
}


@dataclass(frozen=True)
class ExposureOptions(RegionOptions, LevelOptions):
    threshold: float | str = option(
        None,
        "amount",
        "The concentration to pass: in the data's units, or with its own, as 35ug/m3.",
        "X",
        required=True,
    )
    _: KW_ONLY
    max_missing: float = like(MarginOptions, "max_missing")
    return_period: float | Sequence[float] = like(
        LevelOptions, "return_period", (1.0, 2.0, 5.0, 10.0, 20.0)
    )
    events: int = option(
        0,
        "whole",
        "Also write so many simulated steps beside the output, as NAME-events.nc.",
        "N",
        limits=(0, MOST_EVENTS),
    )
    seed: int = option(0, "whole", "Seed of the simulations.", "S", limits=(0, 2**31 - 1))

    def __post_init__(self) -> None:
        LevelOptions.__post_init__(self)
        RegionOptions.__post_init__(self)


def exposure_files(table: Path, options: ExposureOptions) -> list[Path]:
    """The table, and any simulated steps beside it."""
    events = [table.with_name(f"{table.stem}-events.nc")] if options.events else []
    return [table_file(table), *events]


QUESTION = Question(
    "exposure",
    __doc__,
    ExposureOptions,
    title="How many are exposed at once?",
    layers=VARIABLES,
    output=Format("TABLE.csv", "A CSV file, or a GeoPackage as NAME.gpkg.", exposure_files),
)
