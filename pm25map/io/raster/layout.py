"""Choose a file's variable, and work out which of its dimensions is which, in any format."""

from collections import Counter
from dataclasses import dataclass

from pm25map.errors import InputError, listing
from pm25map.io.raster.bands import NAMES, STACK, with_long_names
from pm25map.io.raster.dimensions import NotInFileError, TimeAxis, find_time_axis, kind_of
from pm25map.io.raster.grids.coordinates import Coordinates, space_coordinates
from pm25map.io.raster.grids.georeferencing import with_ioapi_time
from pm25map.io.raster.grids.placement import Placement, no_grid, place, space_dims
from pm25map.io.raster.selection import Selection
from pm25map.io.raster.variables import Header, Variable, check_axes, check_size, short_name
from pm25map.options import named


def choose_variable(header: Header, var: str | None, remedy: str) -> tuple[str, str]:
    """The variable's path in the header, and the name by which --var picks it or its bands.

    Among several variables, none is chosen silently: the error then ends with `remedy`.
    """
    steps = _gridded(header)
    if not steps:
        raise no_grid(header)
    uses = Counter(map(short_name, steps))
    names = {path: f"/{path}" if uses[short_name(path)] > 1 else short_name(path) for path in steps}
    if var is None:
        # Fixed fields, such as a land mask beside a time series, cannot be what is meant.
        paths = [path for path in steps if steps[path] or max(steps.values()) < 2]
        if STACK in paths and NAMES in header.variables:
            members = header.variables[NAMES].attrs.get("members", ())
            paths = [path for path in paths if path not in members]
    else:
        spelt = {path: f"/{path}" if "/" in var else short_name(path) for path in steps}
        wanted = f"/{var.lstrip('/')}" if "/" in var else var
        paths = [path for path in steps if spelt[path] == wanted]
        paths = paths or [path for path in steps if spelt[path].lower() == wanted.lower()]
        if not paths and STACK in steps:
            return STACK, var
        if not paths:
            known = listing(names.values(), 60)
            raise NotInFileError(f"it has no variable {var}: {named('var')} can be {known}.")
    if len(paths) > 1:
        choices = listing((names[path] for path in paths), 60)
        raise InputError(f"it holds several variables ({choices}): {remedy}.")
    return paths[0], names[paths[0]]


def _gridded(header: Header) -> dict[str, int]:
    """The number of steps of each variable on a grid, or 0 if no dimension may be time."""
    views: dict[object, tuple[Header, Coordinates]] = {}
    kinds: dict[object, str] = {}
    bounds = {variable.text("bounds") for variable in header.variables.values()}
    steps = {}
    for path, data in header.variables.items():
        name = short_name(path)
        if len({*data.dims}) < max(len(data.dims), 2) or data.dtype.kind not in "biuf":
            continue
        key = path.removesuffix(name), data.dims
        if key not in views:
            view = header.seen_from(path)
            views[key] = view, space_coordinates(view.variables)
        view, coordinates = views[key]
        dims = None if name in {*coordinates, *bounds} else space_dims(data, view, coordinates)
        if dims:
            others = {dim: size for dim, size in data.sizes.items() if dim not in dims}
            for dim in (dim for dim in others if (key, dim) not in kinds):
                kinds[key, dim] = kind_of(dim, view.variables)
            steps[path] = max((n for d, n in others.items() if kinds[key, d] != "other"), default=0)
    return steps


@dataclass(frozen=True, eq=False)
class Layout:
    """Where a variable's cells and time steps are stored."""

    space: Placement
    time: TimeAxis

    @property
    def notes(self) -> tuple[str, ...]:
        """The notices to give if this variable is used."""
        return self.space.notes + self.time.notes + self.time.stamps.notes


def find_layout(
    data: Variable, header: Header, selection: Selection, band: str | None, too_large: str | None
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
    time = find_time_axis(data, header.variables, dims, selection, band)
    return Layout(place(data, header, coordinates, selection), time)
