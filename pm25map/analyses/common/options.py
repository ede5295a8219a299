"""Options that several analyses share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

from pm25map.argument_types import PathLike, Shapes
from pm25map.engine.options import Cluster
from pm25map.errors import InputError
from pm25map.options import check_values, like, named, option
from pm25map.record.options import Preparation, max_missing_by_record
from pm25map.report.options import FigureOptions

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, kw_only=True)
class Output:
    output: PathLike | None = option(None, "path", "A file to write the result to as well.")
    overwrite: bool = option(False, "switch", "Replace files that exist.")
    progress: bool = option(False, "switch", "Show a progress bar.")


@dataclass(frozen=True, kw_only=True)
class Run(Output, Cluster):
    """What a function in Python takes beside its question's options."""


@dataclass(frozen=True, kw_only=True)
class Picture:
    figure: bool = option(
        True, "switch", "Draw the result beside the output, as NAME.png.", opposite="no-figure"
    )
    title: str | None = like(FigureOptions, "title", inherited=False)
    credit: str | None = like(FigureOptions, "credit")


@dataclass(frozen=True, kw_only=True)
class MarginOptions:
    max_missing: float = like(Preparation, "max_missing")

    def __post_init__(self) -> None:
        check_values(self)


@dataclass(frozen=True, kw_only=True)
class LevelOptions(MarginOptions):
    max_missing: float = max_missing_by_record()
    return_period: float | Sequence[float] = option(
        (10.0,),
        "number",
        "The years in which one step passes a level, on average. May be repeated.",
        "YEARS",
        repeat=True,
        limits=(1, 10_000),
    )
    threshold: float | str | None = option(
        None,
        "amount",
        "Also map the steps a year above this: in the data's units, or with its own, as 35ug/m3.",
        "X",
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
            raise InputError(
                f"{named('return_period')} takes 1 to 20 numbers of years: give so many."
            )
        object.__setattr__(self, "return_period", tuple(sorted(set(self.periods))))

    @property
    def periods(self) -> tuple[float, ...]:
        """The return periods, which `check_values` has made a tuple."""
        return cast(tuple[float, ...], self.return_period)


@dataclass(frozen=True, kw_only=True)
class PeopleOptions:
    population: "PathLike | xr.DataArray | xr.Dataset | None" = option(
        None, "path", "A raster of people, on any grid. By default cells count by area.", "FILE"
    )
    population_kind: str | None = option(
        None,
        "name",
        "People per cell, or per km2 of land. By default what the file's units say, or counts.",
        choices=("counts", "density"),
    )

    def __post_init__(self) -> None:
        check_values(self)
        if self.population_kind and self.population is None:
            raise InputError(
                f"{named('population_kind')} describes {named('population')}: add that, or drop it."
            )


@dataclass(frozen=True, kw_only=True)
class RegionOptions(PeopleOptions):
    polygons: Shapes | None = option(
        None, "path", "Regions, each of which gets a row. By default the whole selection.", "FILE"
    )
