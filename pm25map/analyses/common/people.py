"""The options that weigh cells by the people in them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from pm25map.argument_types import PathLike
from pm25map.errors import InputError
from pm25map.options import check_values, named, option

if TYPE_CHECKING:
    from pm25map.io.raster.grids.grid import Grid
    from pm25map.io.raster.population import Population


@dataclass(frozen=True, kw_only=True)
class PeopleOptions:
    population: PathLike | None = option(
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

    def people_on(self, grid: "Grid") -> "Population | None":
        from pm25map.io.raster.population import Population

        given = self.population
        return None if given is None else Population(given, self.population_kind, grid)
