"""The clean form of a raster, which everything after reading relies on.

Dimensions are ("time", "lat", "lon") or ("time", "y", "x"). Both space axes ascend in even steps.
Values are floats with NaN for missing. `spatial_ref` holds the CRS, and `time` the sorted dates
where there are any.
"""

from typing import Any

import numpy as np
import xarray as xr

from pm25map.errors import InputError
from pm25map.raster.dates.calendars import Date, to_coordinate
from pm25map.raster.dates.sequence import date_order
from pm25map.raster.grids.axes import exact_axis
from pm25map.raster.grids.grid import Grid
from pm25map.raster.layout import Layout, find_layout
from pm25map.raster.values import DESCRIPTIONS, ENCODINGS, Packing, fill_gaps, report_fills
from pm25map.raster.variables import Variable, naming


def standardize(da: xr.DataArray) -> xr.DataArray:
    """Put any DataArray into the clean form. Lazy data stay lazy, and clean data as they are."""
    if not isinstance(da, xr.DataArray):
        raise InputError(
            f"A raster must be a DataArray, not a {type(da).__name__}: "
            "pick one variable, or read files with open_raster."
        )
    label = f"The array {da.name}" if da.name else "The array"
    if da.chunks is None and not da.variable._in_memory:
        da = da.chunk("auto")
    data = Variable.of(da.variable)
    with naming(label):
        coords = {str(name): Variable.of(coord.variable) for name, coord in da.coords.items()}
        layout = find_layout(data, coords)
        packing = Packing.of(data)
    order = np.arange(layout.steps)
    if layout.dates:
        order = np.array(date_order(layout.dates, [label.lower()] * layout.steps))
    if _is_clean(da, layout) and (np.diff(order) == 1).all():
        return da

    values = _arrange(da, layout, order)
    if da.chunks is None:
        values = _decode(values, packing, label)
    else:
        meta = np.empty((0,) * values.ndim, packing.dtype)
        values = values.map_blocks(_decode, packing, label, meta=meta)
    dates = [layout.dates[i] for i in order] if layout.dates else None
    attrs = {k: v for k, v in da.attrs.items() if k in (*DESCRIPTIONS, "inputs", "selection")}
    return label_raster(fill_gaps(values), layout.grid, dates, da.name, attrs)


def label_raster(
    values: Any, grid: Grid, dates: list[Date] | None, name: Any, attrs: dict[str, Any]
) -> xr.DataArray:
    """Attach the coordinates of the clean form to (steps, rows, columns) values."""
    coords: dict[str, Any] = grid.coords()
    if dates:
        coords["time"] = ("time", to_coordinate(dates), {"standard_name": "time", "axis": "T"})
    da = xr.DataArray(values, coords, ("time", *grid.dims), attrs=attrs)
    da.name = name
    da.encoding["grid_mapping"] = "spatial_ref"
    return da


def _is_clean(da: xr.DataArray, layout: Layout) -> bool:
    dims = layout.grid.dims
    if da.dims != ("time", *dims) or (layout.y, layout.x) != dims:
        return False
    dated = "time" in da.coords and isinstance(da["time"].values[0], np.datetime64 | Date)
    return (
        {*da.coords} == {*dims, "spatial_ref", *["time"] * dated}
        and da["spatial_ref"].attrs.get("crs_wkt") == layout.grid.wkt
        and da.dtype in (np.float32, np.float64)
        and not any(name in da.attrs for name in ENCODINGS)
        and all(exact_axis(da[dim].values, da[dim].attrs.get("step")) for dim in dims)
    )


def _arrange(da: xr.DataArray, layout: Layout, order: np.ndarray) -> Any:
    """The raw values as (versions, steps, rows, columns)."""
    dims = [layout.versions or "_versions", layout.time or "_time", layout.y, layout.x]
    variable = da.variable.isel({dim: 0 for dim in da.dims if dim not in dims})
    values = variable.set_dims(dims).transpose(*dims).data
    for axis, index in enumerate((order, layout.rows, layout.columns), start=1):
        key: Any = index
        for direction in (1, -1):
            if np.array_equal(index, np.arange(values.shape[axis])[::direction]):
                key = slice(None, None, direction)
        values = values[(*[slice(None)] * axis, key)]
    return values


def _decode(raw: np.ndarray, packing: Packing, label: str) -> np.ndarray:
    values, found = packing.decode(raw, packing.dtype)
    report_fills(found, label)
    return values
