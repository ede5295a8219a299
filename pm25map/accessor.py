"""``import pm25map.accessor`` gives every DataArray and Dataset the attribute ``pm25``.

Its methods are the public functions that take a raster or a map first, under the same names.
A Dataset that holds a variable named ``pm25`` keeps that meaning of ``data.pm25``, so its methods
are at ``data["pm25"].pm25``.

Examples
--------
>>> import pm25map.accessor
>>> recent = raster.sel(time=slice("2011", None)).pm25.map_dependence(stride=8).compute()
>>> figure = recent.pm25.plot_map("chi_fitted")
"""

from collections.abc import Callable
from types import MethodType
from typing import Any

import xarray as xr

import pm25map
from pm25map.analyses import ANALYSES
from pm25map.analyses.common.running import function_of

_NAME = "pm25"
_OF_RASTERS = ("standardize", "describe_raster", "map_to_file", "fit_margins", "plot_field")
_OF_RESULTS = (
    *("describe_map", "write_map", "export_map", "write_geotiffs", "polygon_table", "point_table"),
    *("plot_map", "plot_intervals", "plot_ellipses", "plot_chi", "plot_exposure", "explore"),
    *("airshed_polygons", "simulate_raster"),
)
_ANALYSES = {one.function.__name__ if one.function else name: one for name, one in ANALYSES.items()}
_FIGURES = {
    one.figure.__name__: one.figure for one in ANALYSES.values() if one.figure and one.output.is_map
}


def _function(name: str) -> Callable[..., Any]:
    if name in dir(pm25map):
        return getattr(pm25map, name)
    return function_of(_ANALYSES[name]) if name in _ANALYSES else _FIGURES[name]


class Accessor:
    """The functions of pm25map, with this array or Dataset as their first argument."""

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data = data

    def __dir__(self) -> list[str]:
        return [*_OF_RASTERS, *_OF_RESULTS, *_ANALYSES, *_FIGURES]

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in dir(self):
            raise AttributeError(f".{_NAME} has no method {name!r}: dir() lists those it has.")
        return MethodType(_function(name), self._data)


def _accessor(data: xr.DataArray | xr.Dataset) -> Accessor | xr.DataArray:
    own = data.variables if isinstance(data, xr.Dataset) else data.coords
    return data[_NAME] if _NAME in own else Accessor(data)


# xarray's register_dataset_accessor would hide a variable of this name, which is a common one, or
# else cache it, and go on giving the old values after `data["pm25"] = ...`.
for _kind in (xr.DataArray, xr.Dataset):
    setattr(_kind, _NAME, property(_accessor, doc=Accessor.__doc__))
