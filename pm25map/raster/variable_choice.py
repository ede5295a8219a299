"""Which variable of a file is meant. Among several, none is chosen silently."""

from pm25map.errors import InputError
from pm25map.notices import listing
from pm25map.options import named
from pm25map.raster.bands import NAMES, STACK
from pm25map.raster.dimensions import kind_of
from pm25map.raster.entries import NotInFileError
from pm25map.raster.grids.coordinates import Coordinates, space_coordinates
from pm25map.raster.grids.placement import no_grid, space_dims
from pm25map.raster.variables import Header, short_name


def choose_variable(header: Header, var: str | None, remedy: str) -> tuple[str, str]:
    """The variable's path in the header, and the name by which --var picks it or its bands."""
    steps = _gridded(header)
    if not steps:
        raise no_grid(header)
    shorts = [short_name(path) for path in steps]
    names = {
        path: short if shorts.count(short) == 1 else f"/{path}"
        for path, short in zip(steps, shorts, strict=True)
    }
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
        held = listing((names[path] for path in paths), 60)
        raise InputError(f"it holds several variables ({held}): {remedy}.")
    return paths[0], names[paths[0]]


def _gridded(header: Header) -> dict[str, int]:
    """The variables that lie on a grid, and their steps: 0 if no dimension may be time."""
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
