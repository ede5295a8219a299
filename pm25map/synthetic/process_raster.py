"""Simulate a process on a latitude-longitude grid, and write it with its true parameters."""

import json
import math
from pathlib import Path

import numpy as np
import xarray as xr

from pm25map.errors import InputError
from pm25map.files import PathLike, atomic, check_name
from pm25map.models.windows.ground import Ground
from pm25map.notices import notice
from pm25map.outputs.streaming import disk_errors
from pm25map.processes.base import Lattice, Parameters
from pm25map.processes.built_in import BuiltIn
from pm25map.raster.grids.axes import Axis
from pm25map.raster.grids.grid import Grid
from pm25map.version import __version__

SIMULATION_FORMAT = 1
MAX_CELLS, MAX_STEPS, MAX_VALUES = 4096, 50_000, 20_000_000
_NOTABLE_CHANGE = 0.05  # in the cells' width, between the centre and an edge


def _centred_grid(size: tuple[int, int], centre: tuple[float, float], resolution: float) -> Grid:
    """`size` is rows and columns, `centre` latitude and longitude, `resolution` in degrees."""
    if min(size) < 2 or math.prod(size) > MAX_CELLS:
        raise InputError(
            f"{size[0]} x {size[1]} cells cannot be simulated: give two or more each way, "
            f"and at most {MAX_CELLS:,} in all."
        )
    if not 1e-5 <= resolution <= 5:
        raise InputError(f"The resolution is {resolution:g} degrees: give 0.00001 to 5.")
    if not abs(centre[0]) + size[0] * resolution / 2 <= 89:
        raise InputError("The grid reaches a pole: give a latitude nearer to the equator.")
    if not (abs(centre[1]) <= 360 and size[1] * resolution <= 180):
        raise InputError("The longitude is beyond 360, or the grid over 180 degrees wide: mend it.")
    rows, columns = (
        Axis(middle - (cells - 1) / 2 * resolution, resolution, cells)
        for middle, cells in zip(centre, size, strict=True)
    )
    return Grid(rows, columns.wrapped())


def simulate_raster(
    process: BuiltIn,
    parameters: Parameters | None = None,
    *,
    size: tuple[int, int] = (16, 16),
    steps: int = 276,
    at: tuple[float, float] = (0, 0),
    resolution: float = 0.1,
    seed: int = 0,
) -> xr.Dataset:
    """Simulate a built-in process on a grid of longitudes and latitudes.

    Parameters
    ----------
    process
        From `get_process`.
    parameters
        With the range in km. Those that are left out are drawn from the process's prior.
    size
        Rows and columns.
    steps
        The number of independent fields.
    at
        The longitude and latitude of the grid's centre.
    resolution
        A cell's side, in degrees.
    seed
        The same seed gives the same values.

    Returns
    -------
    Dataset
        What `pm25map simulate` writes: `u`, a stationary field per step on uniform margins, and the
        truth in the attributes `true_range` and so on.

    Examples
    --------
    >>> field = pm25map.simulate_raster(pm25map.get_process("gp"), {"range": 60}, size=(4, 5))
    >>> field["u"].shape, float(field.attrs["true_range"])
    ((276, 4, 5), 60.0)
    """
    given, grid = dict(parameters or {}), _centred_grid(size, (at[1], at[0]), resolution)
    if unknown := given.keys() & {"stretch", "rotation"} - process.prior.keys():
        raise InputError(f"An isotropic process has no {min(unknown)}: leave one out.")
    cells = math.prod(grid.shape)
    if not 1 <= steps <= min(MAX_STEPS, MAX_VALUES // cells):
        raise InputError(
            f"{steps:,} steps of {cells:,} cells cannot be simulated: "
            f"give 1 to {min(MAX_STEPS, MAX_VALUES // cells):,} steps."
        )
    ground = Ground.at_centre(grid)
    height, aspect = ground.height.item(), ground.aspect.item()
    rng = np.random.default_rng(seed)
    truth = process.draw(rng)
    truth = {**truth, "range": truth["range"] * height, **given}
    parameters = {**truth, "range": truth["range"] / height}
    process.check(parameters)
    change = np.abs(np.cos(np.radians(grid.y)) / aspect - 1).max()
    if change > _NOTABLE_CHANGE:
        notice(
            f"All cells are simulated with the shape of the central one, but their widths differ "
            f"from it by up to {change:.0%}: the truth holds only near the central latitude."
        )
    u = process.simulate(parameters, Lattice(*grid.shape, aspect), steps, rng)
    labels = {
        "long_name": f"Simulated {process.name} process on uniform margins",
        "units": "1",
        "grid_mapping": "spatial_ref",
    }
    days = {"standard_name": "time", "units": "days since 2000-01-01", "calendar": "standard"}
    days |= {"axis": "T", "units_metadata": "leap_seconds: none"}
    return xr.Dataset(
        {"u": (("time", *grid.dims), u, labels)},
        {**grid.coords(), "time": ("time", np.arange(steps, dtype=np.int32), days)},
        {
            "Conventions": "CF-1.11",
            "title": f"Simulated data: the {process.name} process",
            "source": f"pm25map {__version__}",
            "history": "Made by pm25map simulate",
            "comment": "Not observations. Steps are independent and their dates are placeholders. "
            "true_range is in km and true_rotation in radians.",
            "pm25map_simulation_format": SIMULATION_FORMAT,
            "process": process.name,
            "seed": str(seed),
            "drawn_from_prior": json.dumps(
                {name: bounds for name, bounds in process.prior.items() if name not in given}
            ),
            **{f"true_{name}": value for name, value in truth.items()},
        },
    )


def write_simulation(simulated: xr.Dataset, path: PathLike, overwrite: bool) -> Path:
    """Write NetCDF in double precision, since single precision would tie the largest values."""
    check_name(path, "NetCDF")
    with atomic(path, overwrite) as temporary, disk_errors():
        simulated.to_netcdf(temporary, engine="netcdf4")
    return Path(path)
