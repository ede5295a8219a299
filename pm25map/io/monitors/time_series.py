"""CF time series in NetCDF, in any of their forms, as long tables."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from pm25map.errors import InputError, listing
from pm25map.io.monitors.arrays import DETAILS
from pm25map.io.monitors.formats import holds_time_series
from pm25map.io.monitors.layouts import PM25, has_role, pollutant_of
from pm25map.io.monitors.tables import RawTable, of_arrow
from pm25map.io.raster.formats.netcdf import load_copy
from pm25map.io.raster.values.packing import Packing
from pm25map.io.raster.variables import Variable
from pm25map.options import named

_STANDARD_NAME = "mass_concentration_of_pm2p5_ambient_aerosol"


def of_netcdf(path: Path, var: str | None, notes: Counter[str]) -> RawTable:
    ds = load_copy(path, decode_timedelta=False)
    every = {str(name): variable for name, variable in ds.variables.items()}

    def find(standard: str, *names: str) -> xr.Variable | None:
        marked = (v for v in every.values() if v.attrs.get("standard_name") == standard)
        return next(marked, next((v for n, v in every.items() if n.lower() in names), None))

    time = find("time", "time", "date")
    if time is None or time.dtype.kind != "M" or not holds_time_series(path):
        raise InputError(
            f"{path.name} holds no time series at stations in the standard calendar: give CF "
            "time series, or open it as a raster."
        )
    times = {"start": time}
    if (bounds := every.pop(time.attrs.get("bounds", ""), None)) is not None:
        times = {"start": bounds[..., 0], "end": bounds[..., 1]}
    ids = [v for v in every.values() if v.attrs.get("cf_role") == "timeseries_id"]
    ids += [v for name, v in every.items() if has_role(name, "site") and v.dtype.kind != "f"]
    name, values = _measurements(every, time, path.name, var)
    columns = {"site": next(iter(ids), None), "name": find("platform_name", "name", "station_name")}
    columns |= {
        "lon": find("longitude", "lon", "longitude"),
        "lat": find("latitude", "lat", "latitude"),
    }
    if not ids and columns["lon"] is not None and columns["lon"].ndim == 1:
        columns["site"] = columns["lon"].copy(data=np.arange(columns["lon"].size))
    for flags in map(every.get, values.attrs.get("ancillary_variables", "").split()):
        if flags is not None and {"flag_values", "flag_meanings"} <= {*flags.attrs}:
            codes, words = np.atleast_1d(flags.attrs["flag_values"]), flags.attrs["flag_meanings"]
            meaning = np.vectorize(dict(zip(codes.tolist(), words.split(), strict=False)).get, "O")
            columns["flag"] = flags.copy(data=meaning(flags.values, ""))
    columns["units"] = xr.Variable((), str(values.attrs.get("units", "")))
    is_pm25 = values.attrs.get("standard_name", "").startswith(_STANDARD_NAME)
    columns["pollutant"] = xr.Variable((), var or (PM25 if is_pm25 else name))
    if (reference := every.get("reference")) is not None and reference.dtype == bool:
        columns["source"] = reference.copy(data=np.where(reference, "", "AirNow or 88502"))
    table = {k: _spread(v, values, every) for k, v in (columns | times).items() if v is not None}
    numbers, causes = Packing.of(Variable.of(values)).decode(values.values, np.dtype("f4"))
    notes.update(
        {f"values are missing {cause.text}": n for cause, n in causes.items() if cause.note}
    )
    return of_arrow(path.name, pa.table(table | {"value": numbers.ravel()}))


def _measurements(
    every: dict[str, xr.Variable], time: xr.Variable, file: str, var: str | None
) -> tuple[str, xr.Variable]:
    series = {
        name: variable
        for name, variable in every.items()
        if variable.dtype.kind in "fiu" and {*time.dims} <= {*variable.dims} and variable.ndim <= 2
        if not {"flag_meanings", "instance_dimension"} & {*variable.attrs} and name not in DETAILS
    }
    chosen = [name for name in series if pollutant_of(name) == pollutant_of(var or PM25)]
    if not (chosen or var):
        standard = {
            name: variable.attrs.get("standard_name", "") for name, variable in series.items()
        }
        chosen = [name for name in series if standard[name].startswith(_STANDARD_NAME)] or [*series]
    if len(chosen) != 1:
        raise InputError(f"{file} holds {listing(series)}: choose one with {named('var')}.")
    return chosen[0], series[chosen[0]]


def _spread(variable: xr.Variable, values: xr.Variable, every: dict[str, xr.Variable]) -> Any:
    """An entry for each value. Ragged arrays count each station's values, or index them."""
    places = xr.Variable(
        variable.dims, np.arange(variable.size, dtype="i4").reshape(variable.shape)
    )
    for link in every.values() if not {*variable.dims} <= {*values.dims} else ():
        if link.attrs.get("sample_dimension") in values.dims:
            places = xr.Variable(values.dims, np.repeat(places.values, link.values))
        elif link.attrs.get("instance_dimension") in variable.dims:
            places = places[link.astype(int)]
    entries = variable.values.ravel()
    entries = np.char.decode(entries, errors="replace") if entries.dtype.kind == "S" else entries
    indices = places.set_dims(dict(values.sizes)).values.ravel()
    in_utc = pa.timestamp("ns", "UTC") if entries.dtype.kind == "M" else None
    entries = entries.astype("M8[ns]") if in_utc else entries
    return pa.DictionaryArray.from_arrays(indices, pa.array(entries, in_utc, from_pandas=True))
