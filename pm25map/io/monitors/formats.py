"""Tell the files of monitors from those of rasters, without reading them."""

import zipfile
from pathlib import Path, PurePath

import netCDF4

from pm25map.errors import InputError
from pm25map.io.monitors.rows import WORKBOOKS
from pm25map.io.raster.formats.location import Inputs, expand, format_of

_SUFFIXES = (".csv", ".tsv", ".dat", ".csv.gz", ".parquet", ".pq", *WORKBOOKS)


def is_table(path: PurePath) -> bool:
    return path.name.lower().endswith(_SUFFIXES) and not path.name.startswith((".", "~$"))


def holds_time_series(path: Path) -> bool:
    try:
        with netCDF4.Dataset(path) as file:
            if file.get_variables_by_attributes(cf_role="timeseries_id"):
                return True
            feature = str(getattr(file, "featureType", "")).lower()
            return feature == "timeseries" or bool({"site", "station"} & {*file.dimensions})
    except OSError:
        return False


def _holds_monitors(path: Path) -> bool:
    if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = [PurePath(name) for name in archive.namelist()]
        return any(map(is_table, names)) and not {".nc", ".tif"} & {name.suffix for name in names}
    if is_table(path) or path.suffix.lower() == ".txt":
        return True
    return format_of(path) == "NetCDF" and holds_time_series(path)


def tables_in_folder(folder: Path) -> list[Path]:
    """At any depth, as OpenAQ's archive has a folder for each site, year and month."""
    files = (path for path in folder.rglob("[!.]*") if path.is_file())
    tables = [path for path in files if path.suffix.lower() != ".txt" and _holds_monitors(path)]
    if not tables:
        raise InputError(f"{folder} holds no tables or time series: check the path, or name files.")
    return tables


def hold_monitors(inputs: Inputs) -> bool:
    """A folder that has rasters is taken as a raster."""
    try:
        return _holds_monitors(expand(inputs)[0])
    except InputError as no_raster:
        try:
            return bool(expand(inputs, tables_in_folder))
        except InputError:
            raise no_raster from None
