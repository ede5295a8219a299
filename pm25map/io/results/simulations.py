"""Write a simulated raster."""

import xarray as xr

from pm25map.argument_types import PathLike
from pm25map.io.files import atomic, check_name
from pm25map.io.results.streaming import disk_errors


def write_simulation(simulated: xr.Dataset, path: PathLike, overwrite: bool) -> None:
    """Write NetCDF in double precision, since single precision would tie the largest values."""
    check_name(path, "NetCDF")
    with atomic(path, overwrite) as temporary, disk_errors():
        simulated.to_netcdf(temporary, engine="netcdf4")
