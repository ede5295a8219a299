"""Work out which dimension of a variable is which, whatever its format and names."""

from dataclasses import dataclass

from pm25map.raster.bands import with_long_names
from pm25map.raster.dimensions import TimeAxis, find_time_axis
from pm25map.raster.grids.coordinates import space_coordinates
from pm25map.raster.grids.models import with_ioapi_time
from pm25map.raster.grids.placement import Placement, no_grid, place, space_dims
from pm25map.raster.limits import check_axes, check_size
from pm25map.raster.selection import Selection
from pm25map.raster.variables import Header, Variable


@dataclass(frozen=True, eq=False)
class Layout:
    space: Placement
    time: TimeAxis

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should hear of, if this variable is used."""
        return self.space.notes + self.time.notes + self.time.stamps.notes


def find_layout(
    data: Variable, header: Header, choice: Selection, band: str | None, too_large: str | None
) -> Layout:
    """Understand `data`, given the other variables of its file or its coordinates.

    `band` names a series of bands to keep. If all of the grid is to be read, `too_large` is the
    remedy for one that is over the limits.
    """
    check_axes(data.sizes)
    coordinates = space_coordinates(header.variables)
    dims = space_dims(data, header, coordinates)
    if dims is None:
        raise no_grid(header)
    if too_large:
        check_size(1, data.sizes[dims[0]], data.sizes[dims[1]], too_large)
    header = with_long_names(data, with_ioapi_time(data, header))
    time = find_time_axis(data, header.variables, dims, choice, band)
    return Layout(place(data, header, coordinates, choice), time)
