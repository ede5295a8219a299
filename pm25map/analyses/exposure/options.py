"""The options of exposure, its variables and its files."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

from pm25map.analyses.levels.options import LevelOptions
from pm25map.argument_types import Shapes
from pm25map.errors import InputError
from pm25map.files import PathLike
from pm25map.layers import Layer
from pm25map.options import like, named, option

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
class ExposureOptions(LevelOptions):
    threshold: float | str = option(
        None,
        "amount",
        "The concentration to pass: in the data's units, or with its own, as 35ug/m3.",
        "X",
        required=True,
    )
    _: KW_ONLY
    return_period: float | Sequence[float] = like(
        LevelOptions, "return_period", (1.0, 2.0, 5.0, 10.0, 20.0)
    )
    polygons: Shapes | None = option(
        None, "path", "Regions, each of which gets a row. By default the whole selection.", "FILE"
    )
    population: PathLike | None = option(
        None, "path", "A raster of people, on any grid. By default cells count by area.", "FILE"
    )
    population_kind: str | None = option(
        None,
        "name",
        "People per cell, or per km2 of land. By default what the file's units say, or counts.",
        choices=("counts", "density"),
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
        super().__post_init__()
        if self.population_kind and self.population is None:
            raise InputError(
                f"{named('population_kind')} describes {named('population')}: add that, or drop it."
            )


def exposure_files(table: Path, options: ExposureOptions) -> list[Path]:
    """The table, and any simulated steps beside it."""
    if table.suffix.lower() not in (".csv", ".gpkg"):
        raise InputError(f"{table} is no kind of table: end the name in .csv or .gpkg.")
    return [table, *[table.with_name(f"{table.stem}-events.nc")] * bool(options.events)]
