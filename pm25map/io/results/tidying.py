"""Bring a map back to its own form, after whatever xarray has been asked to do with it."""

import numpy as np
import xarray as xr

from pm25map.errors import InputError
from pm25map.io.raster.grids import crs
from pm25map.io.raster.grids.grid import JITTER
from pm25map.layers import NO_ESTIMATE, Flag, labels_of

_ALL_FLAGS = sum(Flag)
_MOST_WINDOWS = 10_000_000
_AXES = (("lat", "lon"), ("y", "x"), ("latitude", "longitude"))


def tidy_map(ds: xr.Dataset) -> xr.Dataset:
    """Ascending, evenly spaced axes and a whole-number flag. A lazy map stays lazy.

    A window that was masked, clipped or dropped gets the flag OUTSIDE_REGION, so it is never
    called sound.
    """
    if isinstance(ds, xr.DataArray):
        raise InputError("This is one layer: pass the whole map, or `layer.to_dataset()`.")
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"A {type(ds).__name__} is no map: give a Dataset, or a map's file.")
    if "site" in ds.dims:
        raise InputError(
            "This needs a map on a grid, and this result has a value for each monitor: export it "
            "as a table, or draw it as points."
        )
    ds, wkt = ds.copy(), crs.WGS84
    if "spatial_ref" in ds.variables:  # `where` spreads it over the grid if it is no coordinate
        attrs = {k: v for k, v in ds["spatial_ref"].attrs.items() if k != "GeoTransform"}
        ds = ds.drop_vars("spatial_ref").assign_coords(spatial_ref=((), np.int32(0), attrs))
        wkt = attrs.get("crs_wkt", wkt)
    found = next((names for names in _AXES if set(names) <= set(ds.coords)), None)
    if found is None or (found == _AXES[1] and wkt == crs.WGS84 and "spatial_ref" not in ds.coords):
        raise InputError("The data lack their grid coordinates or CRS: pass the whole map.")
    dims = _AXES[0] if crs.is_geographic(wkt) else _AXES[1]
    if found != dims:
        ds = ds.rename(dict(zip(found, dims, strict=True)))
    for dim in dims:
        ds = _even_axis(ds if dim in ds.dims else ds.expand_dims(dim), dim)
    ds = ds.transpose(..., *dims)
    if "flag" in ds and not _is_huge_and_stored(ds["flag"]):
        ds["flag"] = _whole_flags(ds["flag"])
        if not any(variable.chunks for variable in ds.values()):
            ds["flag"].values[is_blank(ds)] = Flag.OUTSIDE_REGION
    return ds


def is_blank(ds: xr.Dataset) -> np.ndarray:
    """The windows whose flag promises an estimate, but that have no value in any layer.

    Clipping leaves those, since it fills a whole-number flag with zero.
    """
    flag = ds["flag"]
    blank = flag.values & NO_ESTIMATE.value == 0
    layers = [v for v in ds.values() if v.dims == flag.dims and v.dtype.kind == "f"]
    for layer in layers:
        if blank.any():  # so one layer is read, unless the map was clipped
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
    return stored and flag.size > _MOST_WINDOWS


def _whole_flags(flag: xr.DataArray) -> xr.DataArray:
    """What arithmetic has made of a flag, such as a mean or a fill value, is no flag either."""
    known = (flag >= 0) & (flag <= _ALL_FLAGS) & (flag == flag.round())
    whole = flag.where(known, Flag.OUTSIDE_REGION.value).astype(np.int16)
    whole.attrs, whole.encoding = labels_of("flag"), {}
    return whole
