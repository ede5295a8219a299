"""Label, write and open maps and results of monitors, and tidy them after xarray's operations."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pm25map.argument_types import PathLike
from pm25map.engine.plan import Plan, TileJob
from pm25map.errors import InputError
from pm25map.io.files import Traced, atomic, check_name, files_behind
from pm25map.io.results.streaming import disk_errors, stream_netcdf, stream_zarr
from pm25map.layers import MAP_FORMAT, NO_ESTIMATE, SITES_FORMAT, Flag, kind_of, labels_of
from pm25map.monitors.arrays import has_sites, site_coords
from pm25map.raster import crs
from pm25map.raster.grid import JITTER, Grid
from pm25map.raster.location import format_of, open_zarr
from pm25map.raster.netcdf import has_text_variables, load_copy

MapLike = xr.Dataset | PathLike

_OF_MAPS = {"Conventions": "CF-1.11", "pm25map_format": MAP_FORMAT}
_OF_SITES = {"Conventions": "CF-1.11", "pm25map_format": SITES_FORMAT}
_AXES = (("lat", "lon"), ("y", "x"), ("latitude", "longitude"))
_MOST_FLAGS_IN_MEMORY = 10_000_000


def label_map(arrays: Mapping[str, Any], grid: Grid, attrs: Mapping[str, Any]) -> xr.Dataset:
    """Make a CF dataset of 2-D arrays, with rows from south to north."""
    variables = {}
    for name, values in arrays.items():
        stored = values.astype(np.int16 if name == "flag" else np.float32, copy=False)
        variables[name] = grid.dims, stored, labels_of(name, kind_of(attrs))
    return xr.Dataset(variables, grid.coords(), {**attrs, **_OF_MAPS})


def label_sites(arrays: Mapping[str, Any], sites: Any, attrs: Mapping[str, Any]) -> xr.Dataset:
    """Make a CF dataset of arrays that have a value for each of the monitors `sites`."""
    variables = {
        name: ("site", np.asarray(values, np.float32), labels_of(name, kind_of(attrs)))
        for name, values in arrays.items()
    }
    return xr.Dataset(variables, site_coords(sites), {**attrs, **_OF_SITES})


def label_stack(plan: Plan[TileJob], stack: Any) -> xr.Dataset:
    """The map of a plan's layers, from their arrays in the job's order."""
    return label_map(dict(zip(plan.job.layers, stack, strict=True)), plan.centres, plan.attrs)


def write_map(ds: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> Path:
    """Write a map as compressed NetCDF, or as Zarr if the name ends in .zarr.

    A lazy map is computed piece by piece. The file appears whole, or not at all.

    Parameters
    ----------
    ds
        A map, also after `where`, `sel` or dropping variables.
    path
        The file or store to write.
    overwrite
        Replace files that exist. An input is never replaced.

    Returns
    -------
    Path
        What was written.

    Examples
    --------
    >>> pm25map.write_map(result.where(result["flag"] == 0), "sound.nc").name
    'sound.nc'
    """
    check_name(path, "NetCDF", "Zarr")
    as_zarr, reads = Path(path).suffix.lower() == ".zarr", files_behind(ds)
    ds = _tidy(ds, sites=True).drop_encoding()
    ds.attrs = storable(ds.attrs | _OF_SITES if has_sites(ds) else _OF_MAPS | ds.attrs)
    for variable in ds.variables.values():
        variable.attrs = storable(variable.attrs)
    with atomic(path, overwrite, reads) as temporary:
        if not has_sites(ds):
            stream = stream_zarr if as_zarr else stream_netcdf
            stream(_for_gdal(ds), Grid.of(ds).dims, temporary)
        elif as_zarr:
            ds.compute().to_zarr(temporary, zarr_format=2, consolidated=True)
        else:
            with disk_errors():
                ds.compute().to_netcdf(temporary, engine="netcdf4")
    return Path(path)


def _for_gdal(ds: xr.Dataset) -> xr.Dataset:
    """With the coordinates and attributes from which GDAL places a map."""
    grid = Grid.of(ds)
    ds = ds.assign_coords(grid.coords())
    for name in layer_names(ds):
        ds[name].attrs["grid_mapping"] = "spatial_ref"
    if min(grid.shape) == 1:
        # GDAL ignores the coordinates of a lone row or column, and takes the first row as the top.
        ds = ds.isel({grid.dims[0]: slice(None, None, -1)})
        ds["spatial_ref"].attrs["GeoTransform"] = " ".join(map(repr, grid.geotransform))
    return ds


def open_map(path: PathLike) -> xr.Dataset:
    """Open a map that pm25map wrote. Values are read when they are used.

    Parameters
    ----------
    path
        A NetCDF file or a Zarr store, from this or any earlier release.

    Returns
    -------
    Dataset
        The map. It holds the file open until it is closed.

    Examples
    --------
    >>> with pm25map.open_map(pm25map.write_map(result, "map.nc")) as stored:
    ...     print(stored.attrs["window"], stored["mean_range"].units)
    16 km
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"{path} does not exist: check the path.")
    foreign = f"{path} is not a map made by pm25map: give the output of `pm25map map`."
    kind = format_of(path)
    if kind not in ("NetCDF", "Zarr"):
        raise InputError(foreign)
    try:
        if kind == "Zarr":
            ds = open_zarr(path)
        elif has_text_variables(path):  # such a result is small, and is read whole
            ds = load_copy(path)
        else:
            ds = xr.open_dataset(path, engine=xr.backends.NetCDF4BackendEntrypoint)
    except (OSError, RuntimeError, ValueError, KeyError) as error:
        raise InputError(f"{path} is truncated or damaged: copy or make it again.") from error
    version = ds.attrs.get("pm25map_format")
    if str(version) == str(SITES_FORMAT) and has_sites(ds):
        return ds
    if str(version) != str(MAP_FORMAT) or "spatial_ref" not in ds.variables:
        ds.close()
        if version is None or str(version) == str(MAP_FORMAT):
            raise InputError(foreign)
        raise InputError(
            f"{path} has map format {version}, but this pm25map reads format {MAP_FORMAT}: "
            "use the version that made it, or make the map again."
        )
    for variable in ds.variables.values():
        variable.attrs.pop("_CRS", None)  # Zarr has it for GDAL alone, and NetCDF cannot hold it
    if ds["spatial_ref"].attrs.pop("GeoTransform", None):  # it was stored north-up, for GDAL
        upright = ds.sortby("lat" if "lat" in ds.dims else "y")
        upright.set_close(ds.close)
        return upright
    return ds


@contextmanager
def using_map(source: MapLike, sites: bool = False) -> Iterator[xr.Dataset]:
    """A map opened from a path and closed afterwards, or a Dataset, tidied and computed.

    A result of monitors is refused, unless the caller can use `sites`.
    """
    if isinstance(source, str | os.PathLike):
        with open_map(source) as ds:
            yield _tidy(ds, sites)
    else:
        ds = _tidy(source, sites)
        yield _tidy(ds.compute(), sites) if any(v.chunks for v in ds.values()) else ds


def layer_names(ds: xr.Dataset) -> list[str]:
    """The variables that hold one value per window, or per site."""
    dims = {"site"} if has_sites(ds) else {*Grid.of(ds).dims}
    return [str(name) for name, variable in ds.data_vars.items() if {*variable.dims} == dims]


def has_estimate(ds: xr.Dataset) -> np.ndarray:
    """Which windows of a tidy map have an estimate. Without a flag, those that have a value."""
    if "flag" in ds:
        return (ds["flag"].values & NO_ESTIMATE.value == 0) & ~_is_blank(ds)
    return np.any([ds[name].notnull().values for name in layer_names(ds)], axis=0)


def storable(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes in types that NetCDF can hold, which excludes None, booleans and dicts."""
    stored = {}
    for name, value in attrs.items():
        if isinstance(value, bool | np.bool_):
            value = int(value)
        elif isinstance(value, dict):
            value = json.dumps(value, default=str)
        elif isinstance(value, os.PathLike | Traced):
            value = str(os.fspath(value))
        if value is not None:
            stored[name] = value
    return stored


def _tidy(ds: xr.Dataset, sites: bool) -> xr.Dataset:
    """A result in its usual form. It may be one of monitors if the caller can use `sites`."""
    if isinstance(ds, xr.DataArray):
        raise InputError("This is one layer: pass the whole map, or `layer.to_dataset()`.")
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"A {type(ds).__name__} is no map: give a Dataset, or a map's file.")
    if sites and has_sites(ds):
        ds = ds.set_coords([name for name in ("lon", "lat", "name") if name in ds])
        return ds.drop_vars("spatial_ref", errors="ignore").assign_coords(site_coords(ds))
    if "site" in ds.dims:
        raise InputError(
            "This needs a map on a grid, and this result has a value for each monitor: export it "
            "as a table, or draw it as points."
        )
    return _tidy_map(ds)


def _tidy_map(ds: xr.Dataset) -> xr.Dataset:
    """With ascending, evenly spaced axes and a whole-number flag. A lazy map stays lazy.

    A window that was masked, clipped or dropped gets the flag OUTSIDE_REGION, so that it is never
    called sound.
    """
    ds, wkt = ds.copy(), crs.WGS84
    if "spatial_ref" in ds.variables:  # unless it is a coordinate, `where` broadcasts it
        attrs = {k: v for k, v in ds["spatial_ref"].attrs.items() if k != "GeoTransform"}
        ds = ds.drop_vars("spatial_ref").assign_coords(spatial_ref=((), np.int32(0), attrs))
        wkt = attrs.get("crs_wkt", wkt)
    axes = next((names for names in _AXES if set(names) <= set(ds.coords)), None)
    if axes is None or (axes == ("y", "x") and "spatial_ref" not in ds.coords):
        raise InputError("The data lack their grid coordinates or CRS: pass the whole map.")
    dims = ("lat", "lon") if crs.is_geographic(wkt) else ("y", "x")
    if axes != dims:
        ds = ds.rename(dict(zip(axes, dims, strict=True)))
    for dim in dims:
        ds = _even_axis(ds if dim in ds.dims else ds.expand_dims(dim), dim)
    ds = ds.transpose(..., *dims)
    if "flag" in ds and not _is_huge_and_stored(ds["flag"]):
        ds["flag"] = _whole_flags(ds["flag"])
        if not any(variable.chunks for variable in ds.values()):
            ds["flag"].values[_is_blank(ds)] = Flag.OUTSIDE_REGION
    return ds


def _is_blank(ds: xr.Dataset) -> np.ndarray:
    """The windows whose flag promises an estimate, but that have no value in any layer.

    Clipping a map leaves such windows, because it fills a whole-number flag with zero.
    """
    flag = ds["flag"]
    blank = flag.values & NO_ESTIMATE.value == 0
    layers = [v for v in ds.values() if v.dims == flag.dims and v.dtype.kind == "f"]
    for layer in layers:
        if blank.any():  # so only one layer is read, unless the map was clipped
            blank &= np.isnan(layer[...].values)
    return blank & bool(layers)


def _even_axis(ds: xr.Dataset, dim: str) -> xr.Dataset:
    """Sort an axis, and put back the rows or columns that were dropped from within it."""
    if not ds.sizes[dim]:
        raise InputError(f"No window of the map is left along {dim}: select a larger part.")
    if not (np.diff(ds[dim].values) > 0).all():
        ds = ds.sortby(dim)
    values, gaps = ds[dim].values, np.diff(ds[dim].values)
    if not gaps.size or np.ptp(gaps) <= 2 * JITTER * gaps.min():
        return ds
    step = ds[dim].attrs.get("step", gaps.min())
    places = (values - values[0]) / step if gaps.min() > 0 else np.full(1, 0.5)
    if np.abs(places - places.round()).max() > JITTER:
        raise InputError(f"The map's {dim} is not evenly spaced: select a box, or use `where`.")
    full = values[0] + step * np.arange(round(places[-1]) + 1)
    full[places.round().astype(int)] = values
    return ds.reindex({dim: xr.Variable(dim, full, ds[dim].attrs)})


def _is_huge_and_stored(flag: xr.DataArray) -> bool:
    """Whether it is still in its file, untouched, and too large to be read at once."""
    stored = flag.dtype == np.int16 and not flag.variable._in_memory and not flag.chunks
    return stored and flag.size > _MOST_FLAGS_IN_MEMORY


def _whole_flags(flag: xr.DataArray) -> xr.DataArray:
    """Values that are not valid flags, such as means or fill values, become OUTSIDE_REGION."""
    known = (flag >= 0) & (flag <= sum(Flag)) & (flag == flag.round())
    whole = flag.where(known, Flag.OUTSIDE_REGION.value).astype(np.int16)
    whole.attrs, whole.encoding = labels_of("flag"), {}
    return whole
