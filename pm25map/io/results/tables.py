"""Tables that join a result to the user's places, and their files."""

import codecs
import errno
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import geopandas
import pandas as pd
import pyarrow
import xarray as xr
from pyarrow import csv, parquet

from pm25map.argument_types import PathLike
from pm25map.errors import OutputError
from pm25map.io.files import Traced, atomic
from pm25map.io.results.legends import also_shown, legends_of
from pm25map.io.results.maps import layer_names
from pm25map.monitors.arrays import has_sites
from pm25map.monitors.tables import distinct
from pm25map.raster.grid import Grid
from pm25map.version import __version__

_GEOPACKAGE = "1.2"  # QGIS 3.22 warns of 1.4, and we need nothing that came after 1.2
_KINDS_OF_PLACE = ("region", "district", "state", "province", "county", "city", "place")


def name_column(frame: geopandas.GeoDataFrame) -> Any:
    """The column of text that holds the rows' names, or None.

    One that is called "name" comes first. Otherwise a title such as "NAME_2" or "district" is
    preferred, unless its column only groups the rows, as a "region" often does.
    """
    distinct = {
        column: cells.astype(str)[cells.notna()].nunique()
        for column, cells in frame.items()
        if any(isinstance(cell, str) for cell in cells.to_numpy())
    }
    most = max(distinct.values(), default=0)

    def preference(column: Any) -> tuple[bool, bool, int, bool]:
        title = str(column).lower()
        titled = ("name" in title or title in _KINDS_OF_PLACE) and distinct[column] > most / 2
        return title == "name", titled, distinct[column], "name" in title

    return max(distinct, key=preference, default=None)


def with_columns(
    places: geopandas.GeoDataFrame, columns: Mapping[str, Any], *read: object
) -> geopandas.GeoDataFrame:
    """A result's columns, and then the user's own. One of the same name gets the suffix `_input`.

    If the result names no rows itself, the user's column of names stays in front. No output may
    replace the files behind `read`.
    """
    ours = {name.lower() for name in columns}
    taken = {name: f"{name}_input" for name in places.columns if str(name).lower() in ours}
    places = places.rename(columns=taken)
    leading = [*columns]
    if not ours & {"name", "site", *_KINDS_OF_PLACE} and (names := name_column(places)) is not None:
        leading.insert(0, names)
    table = places.assign(**columns)[[*leading, *places.columns.drop(leading, errors="ignore")]]
    table.attrs["source"] = Traced(f"pm25map {__version__}", *read)
    return table


def with_yearly_layers(ds: xr.Dataset) -> xr.Dataset:
    """For a table: each year of a variable by year and place becomes the layer NAME_YEAR, and
    concentrations are also given in µg/m³."""
    if "year" in ds.dims:
        places = {"site"} if has_sites(ds) else {*Grid.of(ds).dims}
        yearly = {
            f"{name}_{year}": variable.sel(year=year, drop=True).assign_attrs(
                long_name=f"{variable.attrs.get('long_name', name)}, {year}"
            )
            for name, variable in ds.items()
            if {*variable.dims} == {"year", *places}
            for year in ds["year"].values
        }
        ds = ds.assign(yearly)
    return also_shown(ds)


def forecast_year(ds: xr.Dataset) -> dict[str, Any]:
    """The column that says which year the layers without one are for, if they are a forecast."""
    is_forecast = "forecast_year" in ds.attrs and bool(layer_names(ds))
    return {"forecast_year": int(ds.attrs["forecast_year"])} if is_forecast else {}


def site_table(ds: xr.Dataset, *read: object) -> geopandas.GeoDataFrame:
    """A row and a point for each site. No output may replace the files behind `read`."""
    ds, names = with_yearly_layers(ds), ("site", "name", "lon", "lat")
    sites = {name: ds[name].values for name in names if name in ds.coords}
    points = geopandas.points_from_xy(sites["lon"], sites["lat"], crs=4326)
    legends = legends_of(ds)
    columns = sites | forecast_year(ds) | {name: ds[name].values for name in legends}
    table = with_columns(geopandas.GeoDataFrame(geometry=points), columns, *read)
    table.attrs["columns"] = {name: legend.label_with_units for name, legend in legends.items()}
    return table


def write_table(table: pd.DataFrame, path: PathLike, *, overwrite: bool = False) -> Path:
    """Write a GeoPackage or, without the shapes, a CSV or Parquet file, by the name's ending.

    Parameters
    ----------
    table
        From `polygon_table`, `point_table` or `extract`.
    path
        A name that ends in .gpkg, .csv or .parquet.
    overwrite
        Replace files that exist. An input is never replaced.

    Returns
    -------
    Path
        What was written.

    Examples
    --------
    >>> from shapely import box
    >>> pm25map.write_table(pm25map.polygon_table(result, box(-133, 1, -131, 3)), "area.csv").name
    'area.csv'
    """
    path = Path(path)
    writers = {".csv": _write_csv, ".parquet": _write_parquet}
    if isinstance(table, geopandas.GeoDataFrame):
        writers = {".gpkg": _write_geopackage, **writers}
    if (write := writers.get(path.suffix.lower())) is None:
        raise OutputError(f"{path} is no kind of table: end the name in {' or '.join(writers)}.")
    with atomic(path, overwrite, [table]) as temporary:
        write(table, temporary)
    return path


def _write_geopackage(table: geopandas.GeoDataFrame, path: Path) -> None:
    # The format's own two columns must not clash with a user's "fid" or "geom".
    shapes = table.active_geometry_name
    others = [name for name in table.columns if name != shapes]
    names = distinct([shapes, *map(str, others)])[1:]
    table = table.rename(columns=dict(zip(others, names, strict=True)))
    used = {str(name).lower() for name in table.columns}
    reserved = {"FID": "fid", "GEOMETRY_NAME": "geom"}
    options = {key: f"gpkg_{name}" for key, name in reserved.items() if name in used}
    try:
        table.to_file(
            path,
            driver="GPKG",
            layer=path.stem,
            layer_options=options,
            dataset_options={"VERSION": _GEOPACKAGE},
            layer_metadata=table.attrs.get("columns"),
        )
    except RuntimeError as error:
        raise OSError(errno.EIO, " ".join(str(error).split())[:100]) from error


def _write_parquet(table: pd.DataFrame, path: Path) -> None:
    parquet.write_table(_as_arrow(table, str), path)


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    """All text is quoted. The byte order mark tells a spreadsheet that it is UTF-8."""
    with path.open("wb") as file:
        file.write(codecs.BOM_UTF8)
        csv.write_csv(_as_arrow(table, _spreadsheet_text, dates_as_text=True), file)


def _as_arrow(
    table: pd.DataFrame, text_of: Callable[[Any], str], dates_as_text: bool = False
) -> pyarrow.Table:
    """Without any shapes. Each distinct value of a column of text is converted only once."""
    names, arrays = [], []
    for name, column in table.items():
        if column.dtype.kind in ("iuf" if dates_as_text else "iufbM"):
            arrays.append(pyarrow.array(column, from_pandas=True))
        elif column.dtype.name != "geometry":
            codes, distinct_values = pd.factorize(column)
            texts = pyarrow.array([*map(text_of, distinct_values.astype(str))], pyarrow.string())
            arrays.append(pyarrow.DictionaryArray.from_arrays(codes, texts, mask=codes < 0))
        else:
            continue
        names.append(text_of(str(name)))
    return pyarrow.table(arrays, names)


def _spreadsheet_text(text: str) -> str:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
