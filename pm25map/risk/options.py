"""The options of levels, footprints and exposure. Each is a flag, a key and an argument."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import cast

from pm25map.argument_types import Place, Shapes
from pm25map.errors import InputError
from pm25map.files import PathLike
from pm25map.margins.options import Preparation
from pm25map.options import check_values, like, option

MOST_EVENTS = 1_000_000


@dataclass(frozen=True, kw_only=True)
class MarginOptions:
    max_missing: float = like(Preparation, "max_missing")

    def __post_init__(self) -> None:
        check_values(self)


@dataclass(frozen=True, kw_only=True)
class LevelOptions(MarginOptions):
    return_period: float | Sequence[float] = option(
        (10.0,),
        "number",
        "The years in which one step passes a level, on average. May be repeated.",
        "YEARS",
        repeat=True,
        limits=(1, 10_000),
    )
    threshold: float | None = option(
        None, "number", "Also map the steps a year above this, in the data's units.", "X"
    )
    year: int | None = option(
        None,
        "whole",
        "The year whose place on the trend is taken. By default the record's last whole one.",
        "YEAR",
        limits=(1, 9998),
    )
    extrapolate: bool = option(
        False, "switch", "Continue the trend to a year outside the record, in place of holding it."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < len(self.periods) <= 20:
            raise InputError("--return-period takes 1 to 20 numbers of years: give so many.")
        object.__setattr__(self, "return_period", tuple(sorted(set(self.periods))))

    @property
    def periods(self) -> tuple[float, ...]:
        """The return periods, which `check_values` has made a tuple."""
        return cast(tuple[float, ...], self.return_period)


@dataclass(frozen=True)
class FootprintOptions(Preparation):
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
    deseasonalize: bool = like(Preparation, "deseasonalize", True, opposite="no-deseasonalize")
    detrend: bool = like(Preparation, "detrend", True, opposite="no-detrend")


@dataclass(frozen=True)
class ExposureOptions(LevelOptions):
    threshold: float = option(
        None, "number", "The concentration to pass, in the data's units.", "X", required=True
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
        "People per cell, or per km2 of land. By default what the file's units or name say.",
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
            raise InputError("--population-kind describes --population: add that, or drop it.")
