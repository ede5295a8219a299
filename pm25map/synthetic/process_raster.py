"""Simulate a process on a latitude-longitude grid, and write it with its true parameters."""

import json
import math
from pathlib import Path

import numpy as np
import xarray as xr

from pm25map import __version__
from pm25map.errors import InputError
from pm25map.files import PathLike, atomic
from pm25map.notices import notice
from pm25map.processes.base import Lattice, Parameters, Process
from pm25map.processes.limits import check_parameters
from pm25map.raster.grids.axes import Axis
from pm25map.raster.grids.grid import Grid

SIMULATION_FORMAT = 1
MAX_CELLS, MAX_STEPS, MAX_VALUES = 4096, 50_000, 20_000_000
_NOTABLE_CHANGE = 0.05  # in the cells' width, between the centre and an edge


def centred_grid(size: tuple[int, int], centre: tuple[float, float], resolution: float) -> Grid:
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


def central_cell(grid: Grid) -> tuple[float, float]:
    """The height in km, and the width over the height, of a cell at the grid's centre."""
    height, width = grid.cell_size_km(grid.y.mean(keepdims=True), grid.x.mean(keepdims=True))
    return height.item(), (width / height).item()


def simulate_raster(
    process: Process, given: Parameters, grid: Grid, steps: int, seed: int
) -> xr.Dataset:
    """One stationary field per step. `given` has its range in km; the prior gives what it lacks."""
    cells = math.prod(grid.shape)
    if not 1 <= steps <= min(MAX_STEPS, MAX_VALUES // cells):
        raise InputError(
            f"{steps:,} steps of {cells:,} cells cannot be simulated: "
            f"give 1 to {min(MAX_STEPS, MAX_VALUES // cells):,} steps."
        )
    height, aspect = central_cell(grid)
    rng = np.random.default_rng(seed)
    truth = process.draw(rng)
    truth = {**truth, "range": truth["range"] * height, **given}
    parameters = {**truth, "range": truth["range"] / height}
    check_parameters(process.name, parameters)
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
    with atomic(path, overwrite) as temporary:
        try:
            simulated.to_netcdf(temporary, engine="netcdf4")
        except RuntimeError as error:  # how the netCDF library reports a full disk
            raise OSError(str(error)) from error
    return Path(path)
