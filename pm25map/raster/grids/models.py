"""Grids and dates that air-quality models keep in their own attributes: IOAPI (CMAQ) and WRF."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pm25map.errors import InputError
from pm25map.options import named
from pm25map.raster.grids import crs
from pm25map.raster.grids.coordinates import Pair
from pm25map.raster.variables import Header, Variable

_SPHERE = "+R=6370000 +units=m"  # both models' Earth
_IOAPI = {
    1: "+proj=longlat +datum=WGS84",
    2: "+proj=lcc +lat_1={P_ALP} +lat_2={P_BET} +lon_0={P_GAM} +lat_0={YCENT} " + _SPHERE,
    6: "+proj=stere +lat_0={POLE} +lat_ts={P_BET} +lon_0={P_GAM} " + _SPHERE,
    7: "+proj=merc +lat_ts={P_ALP} +lon_0={P_GAM} " + _SPHERE,
    9: "+proj=aea +lat_1={P_ALP} +lat_2={P_BET} +lon_0={P_GAM} +lat_0={YCENT} " + _SPHERE,
}
_WRF = {
    1: "+proj=lcc +lat_1={TRUELAT1} +lat_2={TRUELAT2} +lon_0={STAND_LON} +lat_0={MOAD_CEN_LAT} ",
    2: "+proj=stere +lat_0={POLE} +lat_ts={TRUELAT1} +lon_0={STAND_LON} ",
    3: "+proj=merc +lat_ts={TRUELAT1} +lon_0={CEN_LON} ",
}
_DIMS = {"IOAPI": ("ROW", "COL"), "WRF": ("south_north", "west_east")}


def model_of(data: Variable, header: Header) -> str | None:
    """IOAPI or WRF, if the data lie on that model's dimensions and its attributes are there."""
    for model, key in (("IOAPI", "GDTYP"), ("WRF", "MAP_PROJ")):
        if {*_DIMS[model]} <= {*data.dims} and key in header.attrs:
            return model
    return None


def model_crs(model: str, header: Header) -> str | None:
    """None for WRF's latitude-longitude grids, which may be rotated."""
    numbers = _Numbers(header.attrs)
    if model == "WRF":
        if numbers["MAP_PROJ"] not in _WRF:
            return None
        numbers["POLE"] = 90 if numbers["TRUELAT1"] > 0 else -90
        if abs(numbers.get("TRUELAT2", 99)) > 90:
            numbers["TRUELAT2"] = numbers["TRUELAT1"]
        return crs.from_text((_WRF[int(numbers["MAP_PROJ"])] + _SPHERE).format_map(numbers))
    if numbers["GDTYP"] not in _IOAPI:
        raise InputError(
            f"its IOAPI grid type {numbers['GDTYP']:g} is not read: regrid it to latitude and "
            "longitude."
        )
    numbers["POLE"] = 90 if numbers.get("P_ALP", 1) > 0 else -90
    return crs.from_text(_IOAPI[int(numbers["GDTYP"])].format_map(numbers))


def model_lines(model: str, data: Variable, header: Header, wkt: str) -> Pair:
    """The coordinates that the attributes imply."""
    numbers, dims = _Numbers(header.attrs), _DIMS[model]
    sizes = np.array([data.sizes[dim] for dim in dims])
    to_grid = crs.transformer(crs.WGS84, wkt).transform
    if model == "WRF":
        keys = "SOUTH-NORTH_GRID_DIMENSION", "WEST-EAST_GRID_DIMENSION"
        stated = [numbers.get(key, size + 1) - 1 for key, size in zip(keys, sizes, strict=True)]
        steps = np.array([numbers["DY"], numbers["DX"]])
        corner = np.array(to_grid(numbers["CEN_LON"], numbers["CEN_LAT"])[::-1]) - sizes * steps / 2
    else:
        stated = [numbers.get("NROWS", sizes[0]), numbers.get("NCOLS", sizes[1])]
        steps = np.array([numbers["YCELL"], numbers["XCELL"]])
        corner = np.array([numbers["YORIG"], numbers["XORIG"]])
        if not crs.is_geographic(wkt):
            corner += np.round(to_grid(numbers["XCENT"], numbers["YCENT"])[::-1], 3)
    if (sizes != stated).any():
        raise InputError(
            f"it has {sizes[0]} x {sizes[1]} cells, but its {model} attributes place "
            f"{stated[0]:g} x {stated[1]:g}: give the uncut file, with {named('bbox')}."
        )
    degrees = crs.is_geographic(wkt)
    units = "degrees" if degrees else "m"
    y, x = (
        Variable.holding((dim,), edge + step * (np.arange(size) + 0.5), units=units, step=step)
        for dim, edge, step, size in zip(dims, corner, steps, sizes, strict=True)
    )
    return Pair(y, x, degrees)


def with_ioapi_time(data: Variable, header: Header) -> Header:
    """Add the dates of TFLAG (YYYYDDD and HHMMSS), or else those that the attributes imply."""
    if "TSTEP" not in data.dims or "time" in header.variables:
        return header
    steps, flags = data.sizes["TSTEP"], header.variables.get("TFLAG")
    if flags and len(flags.dims) == 3 and flags.shape[::2] == (steps, 2) and flags.shape[1]:
        name, (days, clock) = "TFLAG", flags.read((slice(None), 0, slice(None))).T.astype(int)
        days = days + _days(clock)
    elif {"SDATE", "STIME", "TSTEP"} <= {*header.attrs}:
        name, numbers = "SDATE", _Numbers(header.attrs)
        elapsed = _days(numbers["STIME"]) + _days(numbers["TSTEP"]) * np.arange(steps)
        first = _from_1970(np.array([numbers["SDATE"]]))
        return _with_time(header, name, first + elapsed)
    else:
        return header
    return _with_time(header, name, _from_1970(days))


def _with_time(header: Header, name: str, days: np.ndarray) -> Header:
    time = Variable.holding(("TSTEP",), days, units="days since 1970-01-01", axis="T")
    return replace(header, variables={**header.variables, name: time})


def _from_1970(written: np.ndarray) -> np.ndarray:
    """Days, from YYYYDDD and a fraction. A file that is not about time has 0, which gives NaN."""
    years, days = np.divmod(written, 1000)
    new_year = (years - 1970).astype(int).astype("M8[Y]").astype("M8[D]").astype(float)
    return np.where((years >= 1000) & (days >= 1) & (days < 368), new_year + days - 1, np.nan)


def _days(hhmmss: Any) -> Any:
    return (hhmmss // 10_000 * 3600 + hhmmss // 100 % 100 * 60 + hhmmss % 100) / 86400


class _Numbers(dict[str, float]):
    """The attributes that are single numbers. To ask for another is to refuse the file."""

    def __init__(self, attrs: Mapping[str, Any]) -> None:
        for name, value in attrs.items():
            with suppress(ValueError, TypeError, IndexError):
                self[name] = float(str(np.ravel(value)[0]))  # a float32 33.1 means 33.1

    def __missing__(self, name: str) -> float:
        raise InputError(f"it lacks the model's attribute {name}: copy it from the model's output.")
