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
from pm25map.analyses import NAMES, analysis_named, question_named

_NAME = "pm25"
_OF_RASTERS = ("standardize", "describe_raster", "map_to_file", "fit_margins", "plot_field")
_OF_RESULTS = (
    *("describe_map", "write_map", "export_map", "write_geotiffs", "polygon_table", "point_table"),
    *("plot_map", "plot_intervals", "plot_ellipses", "plot_chi", "plot_exposure", "explore"),
    *("plot_airsheds", "plot_change", "plot_footprint", "plot_levels", "plot_standard"),
    *("plot_parameters", "airshed_polygons", "simulate_raster", "summarize"),
)
_ANALYSES = {question_named(name).function_name or name: name for name in NAMES}


class Accessor:
    """The functions of pm25map, with this array or Dataset as their first argument."""

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data = data

    def __dir__(self) -> list[str]:
        return [*_OF_RASTERS, *_OF_RESULTS, *_ANALYSES]

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in dir(self):
            raise AttributeError(f".{_NAME} has no method {name!r}: dir() lists those it has.")
        if name in _ANALYSES:
            return MethodType(analysis_named(_ANALYSES[name]).function, self._data)
        return MethodType(getattr(pm25map, name), self._data)


def _accessor(data: xr.DataArray | xr.Dataset) -> Accessor | xr.DataArray:
    names = data.variables if isinstance(data, xr.Dataset) else data.coords
    return data[_NAME] if _NAME in names else Accessor(data)


# xarray's register_dataset_accessor would hide a variable of this name, which is a common one, or
# else cache it, and go on giving the old values after `data["pm25"] = ...`.
for _kind in (xr.DataArray, xr.Dataset):
    setattr(_kind, _NAME, property(_accessor, doc=Accessor.__doc__))
