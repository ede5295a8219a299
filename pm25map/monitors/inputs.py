"""Tell the files of monitors from those of rasters, and open either kind."""

import zipfile
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path, PurePath
from typing import Any

import pandas as pd
import xarray as xr

from pm25map.errors import InputError
from pm25map.monitors.layouts import is_table
from pm25map.monitors.options import MonitorOptions, MonitorSelection
from pm25map.options import named, pick, takes_options
from pm25map.raster.location import Inputs, expand, format_of
from pm25map.raster.netcdf import holds_time_series
from pm25map.raster.reading import open_raster
from pm25map.raster.selection import Selection


def _read_monitors(
    source: Inputs | pd.DataFrame, options: MonitorSelection, need_places: bool = True
) -> xr.DataArray:
    from pm25map.monitors.reading import read_monitors  # Arrow and geopandas are slow to load

    tables = source if isinstance(source, pd.DataFrame) else expand(source, _tables_in_folder)
    return read_monitors(tables, options, need_places)


def are_monitors(inputs: Inputs, given: Mapping[str, Any]) -> bool:
    """Whether the inputs are monitors. A folder that has rasters is taken as a raster."""
    if given.get("sites") is not None:
        return True
    try:
        return _holds_monitors(expand(inputs)[0])
    except InputError as no_raster:
        try:
            return bool(expand(inputs, _tables_in_folder))
        except InputError:
            raise no_raster from None


def open_inputs(inputs: Inputs, given: Mapping[str, Any], need_places: bool = True) -> xr.DataArray:
    """Open a raster or monitors, using those of the given options that select or read data."""
    if not are_monitors(inputs, given):
        for name, value in pick(given, MonitorOptions).items():
            if value and name != "min_coverage":
                raise InputError(f"{named(name)} is for monitors, not for a raster: drop it.")
        return open_raster(inputs, **pick(given, Selection))
    options = pick(given, MonitorSelection)
    for field in fields(Selection):
        is_given = given.get(field.name, field.default) not in (field.default, ())
        if is_given and field.name not in options:
            raise InputError(f"{named(field.name)} is for rasters, not for monitors: drop it.")
    return _read_monitors(inputs, MonitorSelection(**options), need_places)


def _holds_monitors(path: Path) -> bool:
    if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = [PurePath(name) for name in archive.namelist()]
        return any(map(is_table, names)) and not {".nc", ".tif"} & {name.suffix for name in names}
    if is_table(path) or path.suffix.lower() == ".txt":
        return True
    return format_of(path) == "NetCDF" and holds_time_series(path)


def _tables_in_folder(folder: Path) -> list[Path]:
    """The tables at any depth, since OpenAQ's archive has a folder per site, year and month."""
    files = (path for path in folder.rglob("[!.]*") if path.is_file())
    tables = [path for path in files if path.suffix.lower() != ".txt" and _holds_monitors(path)]
    if not tables:
        raise InputError(f"{folder} holds no tables or time series: check the path, or name files.")
    return tables


@takes_options(MonitorSelection)
def open_monitors(path: Inputs | pd.DataFrame, options: MonitorSelection) -> xr.DataArray:
    """Open measurements at stations as a (time, site) array.

    The layouts of the large networks are recognised by their headings. Any other table, wide or
    long, is read where its columns are unambiguous. Hours are averaged to days, and so are the
    instruments of one site. Repeated codes, stuck runs and lone spikes are left out.

    Parameters
    ----------
    path
        CSV, Parquet, a workbook or CF time series in NetCDF: a file, a ZIP file, a folder or a
        glob, or several of them. Or a DataFrame.
    {options}

    Returns
    -------
    DataArray
        Floats with NaN for missing, and masses in µg/m³. `site` holds the ids, with `lon` and `lat`
        beside them. The attribute `layout` gives the role of each column, and `comment` counts what
        was left out, as a warning does.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("daily.csv").write_text("date,A,B\\n2020-01-01,12,9\\n2020-01-02,15,")
    >>> _ = Path("stations.csv").write_text("id,lon,lat\\nA,77.2,28.6\\nB,77.1,28.7")
    >>> pm25map.open_monitors("daily.csv", "stations.csv").sel(site="A").values.tolist()
    [12.0, 15.0]
    """
    return _read_monitors(path, options)
