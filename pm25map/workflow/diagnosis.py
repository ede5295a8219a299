"""Check an installation: its versions, and each device's maps against the CPU's."""

import platform
import time
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version

import numpy as np
import torch
import xarray as xr

from pm25map import map_dependence
from pm25map.models.windows.devices import (
    TOLERANCE,
    choose_device,
    first_line,
    gpus,
    largest_difference,
)
from pm25map.processes.base import Lattice
from pm25map.processes.catalogue import get_process
from pm25map.version import __version__

_LIBRARIES = ("numpy", "numba", "scipy", "xarray", "dask", "netCDF4", "rasterio", "pyproj")
_CELLS, _STEPS, _RESAMPLES = 64, 240, 200
_SIMULATED = 24  # cells along a side; the field is reflected to fill the raster
_TRUTH = {"range": 8.0, "smoothness": 1.0, "delta": 0.3, "stretch": 1.5, "rotation": -0.7}

Layers = dict[str, np.ndarray]


@dataclass(frozen=True)
class Finding:
    device: str
    text: str
    sound: bool


def versions() -> dict[str, str]:
    built = f"CUDA {torch.version.cuda}" if torch.version.cuda else "no CUDA"
    return {
        "pm25map": __version__,
        "Python": f"{platform.python_version()} on {platform.platform()}",
        "torch": f"{torch.__version__}, built with {built}",
        **{name: _version_of(name) for name in _LIBRARIES},
    }


def _version_of(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"


def examine_devices() -> list[Finding]:
    """Map the same simulated rasters on the CPU, and then on every GPU that torch sees."""
    rasters = _rasters()
    expected, seconds = _timed_maps(rasters, "cpu")
    windows = int(np.isfinite(expected["smoothness"]).sum())
    work = f"{windows:,} windows of {_STEPS} steps with {_RESAMPLES} resamples in {seconds:.2f} s"
    findings = [Finding("cpu", work, sound=True)]
    return findings + [_examine(gpu, rasters, expected, seconds) for gpu in gpus()]


def _examine(gpu: str, rasters: list[xr.DataArray], expected: Layers, on_cpu: float) -> Finding:
    name = "Unknown card"
    try:
        name = torch.cuda.get_device_name(gpu)
        layers, seconds = _timed_maps(rasters, choose_device(gpu))
    except Exception as error:  # whatever it is, it is the finding, and other GPUs may work
        return Finding(gpu, f"{name} FAILS. {first_line(error)}", sound=False)
    difference, layer = largest_difference(layers, expected)
    sound = difference <= TOLERANCE
    text = (
        f"{name} {'agrees with' if sound else 'DIFFERS from'} the CPU: the largest difference is "
        f"{difference:.1e}, in {layer}, and {TOLERANCE:.0e} is allowed. It took {seconds:.2f} s, "
        f"{seconds / on_cpu:.2f} times as long"
    )
    return Finding(gpu, text, sound)


def _rasters() -> list[xr.DataArray]:
    """A complete raster, one with a coast, and one with gaps too."""
    lattice, rng = Lattice(_SIMULATED, _SIMULATED), np.random.default_rng(0)
    field = get_process().simulate(_TRUTH, lattice, _STEPS, rng)
    more = (0, _CELLS - _SIMULATED)
    complete = np.pad(field, ((0, 0), more, more), "reflect")
    cells = np.arange(_CELLS)
    coast = np.where(cells[:, None] + cells < _CELLS // 3, np.nan, complete)
    gaps = np.where(rng.random(coast.shape) < 0.02, np.nan, coast)
    coords = {
        "time": xr.date_range("2000-01-01", periods=_STEPS, freq="MS"),
        "lat": 20 + 0.1 * cells,
        "lon": 70 + 0.1 * cells,
    }
    return [xr.DataArray(values, coords, tuple(coords)) for values in (complete, coast, gaps)]


def _timed_maps(rasters: list[xr.DataArray], device: str) -> tuple[Layers, float]:
    """The maps' layers, stacked, and the seconds that they took once the device had started."""

    def mapped(raster: xr.DataArray) -> xr.Dataset:
        lazy = map_dependence(raster, min_land=0.5, bootstrap=_RESAMPLES, device=device)
        return lazy.compute(scheduler="threads")

    mapped(rasters[0][:, :_SIMULATED, :_SIMULATED])
    began = time.perf_counter()
    maps = [mapped(raster) for raster in rasters]
    seconds = time.perf_counter() - began
    return {str(name): np.stack([one[name].values for one in maps]) for name in maps[0]}, seconds
