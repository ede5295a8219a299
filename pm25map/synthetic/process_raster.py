"""Simulate a process or a fitted model on a grid, labelled with its true parameters."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from pm25map.argument_types import Place
from pm25map.errors import InputError, notice
from pm25map.io.results.maps import MapLike
from pm25map.layers import DOUBTFUL, flag_words
from pm25map.models.windows.windows import Ground
from pm25map.options import named
from pm25map.processes.base import BuiltIn, Lattice, Parameters, Prior
from pm25map.processes.catalogue import built_in
from pm25map.processes.gaussian import add_nugget
from pm25map.raster import crs
from pm25map.raster.grid import Axis, Grid
from pm25map.record.places import coordinates_of
from pm25map.synthetic.fitted_window import FittedWindow
from pm25map.version import __version__

SIMULATION_FORMAT = 1
MAX_CELLS = 4096
MAX_STEPS = 50_000
MAX_VALUES = 20_000_000
_NOTABLE_CHANGE = 0.05  # in the cells' width, between the centre and an edge


def _check_size(size: tuple[int, int], steps: int) -> None:
    cells = math.prod(size)
    if min(size) < 2 or cells > MAX_CELLS:
        raise InputError(
            f"{size[0]} x {size[1]} cells cannot be simulated: give two or more each way, "
            f"and at most {MAX_CELLS:,} in all."
        )
    most = min(MAX_STEPS, MAX_VALUES // cells)
    if not 1 <= steps <= most:
        raise InputError(
            f"{steps:,} steps of {cells:,} cells cannot be simulated: give 1 to {most:,} steps, "
            "and another seed for more."
        )


def _centred_grid(size: tuple[int, int], centre: tuple[float, float], resolution: float) -> Grid:
    """`size` is rows and columns, `centre` latitude and longitude, `resolution` in degrees."""
    if not 1e-5 <= resolution <= 5:
        raise InputError(f"The resolution is {resolution:g} degrees: give 0.00001 to 5.")
    if not abs(centre[0]) + size[0] * resolution / 2 <= 89:
        raise InputError("The grid reaches a pole: give a latitude nearer to the equator.")
    if not (abs(centre[1]) <= 360 and size[1] * resolution <= 180):
        raise InputError("Give a longitude within 360 degrees, and a grid up to 180 degrees wide.")
    rows, columns = (
        Axis(middle - (cells - 1) / 2 * resolution, resolution, cells)
        for middle, cells in zip(centre, size, strict=True)
    )
    return Grid(rows, columns.wrapped())


def _resized(grid: Grid, size: tuple[int, int]) -> Grid:
    """Crop or extend a grid to this size, around its centre."""
    rows, columns = (
        axis.part((axis.size - cells) // 2, cells)
        for axis, cells in zip((grid.rows, grid.columns), size, strict=True)
    )
    return Grid(rows, columns, grid.wkt)


def simulate_raster(
    process: BuiltIn | Mapping[str, Any] | MapLike,
    parameters: Parameters | None = None,
    *,
    size: tuple[int, int] | None = None,
    steps: int | None = None,
    at: Place | None = None,
    resolution: float | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Simulate a built-in process, or the model that was fitted to a window.

    A fitted model is drawn with its nugget, on the cells and in the CRS of its window. It is the
    process with the printed parameters, and is not averaged over the families.

    Parameters
    ----------
    process
        From `get_process`. Or the result of `fit_window`, or a map, or the file of either.
    parameters
        With the range in km. Those that are left out are the fitted ones, or else are drawn from
        the process's prior.
    size
        Rows and columns: by default those of the fitted window, or 16 x 16.
    steps
        The number of independent fields: by default that of the fitted record, or 276.
    at
        For a map, the place whose window is simulated. For a process, the longitude and latitude
        of the grid's centre, by default (0, 0).
    resolution
        For a process, a cell's side in degrees; by default 0.1.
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
    >>> fit = pm25map.fit_window(raster, at=(-131.8, 2.2))
    >>> pm25map.simulate_raster(fit, steps=1000, seed=1)["u"].shape
    (1000, 16, 16)
    """
    given = dict(parameters or {})
    if not isinstance(process, BuiltIn):
        if resolution is not None:
            raise InputError(f"A fitted model keeps its own cells: drop {named('resolution')}.")
        return _simulate_fitted(FittedWindow.of(process, at), given, size, steps, seed)
    size, steps = size or (16, 16), 276 if steps is None else steps
    _check_size(size, steps)
    lon, lat = (0, 0) if at is None else coordinates_of(at, crs.WGS84)
    grid = _centred_grid(size, (lat, lon), 0.1 if resolution is None else resolution)
    if unknown := given.keys() & {"stretch", "rotation"} - process.prior.keys():
        raise InputError(f"An isotropic process has no {min(unknown)}: leave one out.")
    ground = Ground.at_centre(grid)
    rng = np.random.default_rng(seed)
    truth = process.draw(rng)
    truth = {**truth, "range": truth["range"] * ground.height.item(), **given}
    u = _draw(process, truth, grid, ground, steps, rng)
    drawn = {name: bounds for name, bounds in process.prior.items() if name not in given}
    return _labelled(u, grid, np.arange(steps), process.name, truth, drawn, seed)


def _simulate_fitted(
    window: FittedWindow,
    given: dict[str, float],
    size: tuple[int, int] | None,
    steps: int | None,
    seed: int,
) -> xr.Dataset:
    name = window.attrs["process"]
    nugget = given.pop("nugget", window.nugget)
    if (kind := built_in(name)) is None:
        raise InputError(f"The process {name!r} is not built in: call its own `simulate`.")
    if not 0 <= nugget <= 1:
        raise InputError(f"The nugget is {nugget:g}: give a share of the variance, from 0 to 1.")
    size, steps = size or window.grid.shape, window.attrs["steps"] if steps is None else steps
    _check_size(size, steps)
    grid = _resized(window.grid, size)
    truth = window.parameters | given
    rng = np.random.default_rng(seed)
    u = _draw(kind({}), truth, grid, Ground.at_centre(window.grid), steps, rng)
    if nugget:
        u = special.ndtr(add_nugget(special.ndtri(u), nugget, rng))
    if doubts := flag_words(window.flag & DOUBTFUL):
        notice(f"Doubt these fields, since the fit is flagged: {', '.join(doubts)}.")
    if window.caveat:
        notice(window.caveat)
    # Return periods in the simulation then mean what they do in the record.
    unit = {"monthly": "M", "annual": "Y"}.get(window.attrs.get("cadence", ""), "D")
    dates = np.array("2000", f"datetime64[{unit}]") + np.arange(steps)
    days = (dates - np.datetime64("2000-01-01")).astype(int)
    return _labelled(u, grid, days, name, truth | {"nugget": nugget}, {}, seed)


def _draw(
    process: BuiltIn,
    truth: Parameters,
    grid: Grid,
    ground: Ground,
    steps: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Simulate with the cell shape of `ground` everywhere. The range of `truth` is in km."""
    height, aspect = ground.height.item(), ground.aspect.item()
    parameters = {**truth, **({"range": truth["range"] / height} if "range" in truth else {})}
    process.check(parameters)
    heights, widths = grid.cell_size_km(grid.y, grid.x)
    if (change := np.abs(widths / heights / aspect - 1).max()) > _NOTABLE_CHANGE:
        notice(
            f"All cells are simulated with the shape of the central one, but their widths differ "
            f"from it by up to {change:.0%}: the truth holds only near the central latitude."
        )
    return process.simulate(parameters, Lattice(*grid.shape, aspect), steps, rng)


def _labelled(
    u: np.ndarray,
    grid: Grid,
    days: np.ndarray,
    process: str,
    truth: Parameters,
    drawn: Prior,
    seed: int,
) -> xr.Dataset:
    labels = {
        "long_name": f"Simulated {process} process on uniform margins",
        "units": "1",
        "grid_mapping": "spatial_ref",
    }
    time = {"standard_name": "time", "units": "days since 2000-01-01", "calendar": "standard"}
    time |= {"axis": "T", "units_metadata": "leap_seconds: none"}
    return xr.Dataset(
        {"u": (("time", *grid.dims), u, labels)},
        {**grid.coords(), "time": ("time", days.astype(np.int32), time)},
        {
            "Conventions": "CF-1.11",
            "title": f"Simulated data: the {process} process",
            "source": f"pm25map {__version__}",
            "history": "Made by pm25map simulate",
            "comment": "Not observations. Steps are independent and their dates are placeholders. "
            "true_range is in km and true_rotation in radians.",
            "pm25map_simulation_format": SIMULATION_FORMAT,
            "process": process,
            "seed": str(seed),
            "drawn_from_prior": json.dumps(drawn),
            **{f"true_{name}": value for name, value in truth.items()},
        },
    )
