"""From a file or a frame to points with a CRS."""

import re
from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import pandas as pd
import shapely

from pm25map.errors import InputError, listing, notice
from pm25map.io.monitors.coordinates import (
    is_header,
    is_units,
    is_words,
    place_columns,
    read_coordinate,
)
from pm25map.io.monitors.rows import (
    HEADER_WITHIN,
    TEXT,
    UNDECODED,
    WORKBOOKS,
    Row,
    distinct,
    find_header,
    fit_row,
    reading,
    sheets_of,
    split_rows,
)
from pm25map.io.raster.geometries import as_features, with_crs
from pm25map.io.raster.grids import crs
from pm25map.io.raster.polygons import read_features

_NOTES = re.compile(r"[*#=]|-{2}|(foot)?notes?\b|sources?\b|remarks?\b|legend\b", re.IGNORECASE)


def read_stations(source: Any, wkt: str = crs.WGS84) -> geopandas.GeoDataFrame:
    """The user's columns and points. Columns named x and y are taken to be in the CRS `wkt`."""
    source = as_features(source)
    if isinstance(source, pd.DataFrame):
        name, frame = "The table", source
    elif isinstance(source, str | Path):
        path = Path(source).expanduser()
        if not path.exists():
            raise InputError(f"{path} does not exist: check the path.")
        is_table = path.is_file() and path.suffix.lower() in (*TEXT, *WORKBOOKS)
        name, frame = path.name, _read_table(path) if is_table else _read_vector(path)
    else:
        raise InputError(
            f"A {type(source).__name__} is no list of stations: give a DataFrame or a file."
        )
    if not len(frame):
        raise InputError(f"{name} has no stations: add a row for each.")
    if isinstance(frame, geopandas.GeoDataFrame) and frame.active_geometry_name:
        return _checked(frame, name)
    located = _located(frame, name, wkt)
    return located if frame is source else located.reset_index(drop=True)


def _read_vector(path: Path) -> pd.DataFrame:
    try:
        return read_features(path)
    except InputError as error:
        raise InputError(
            f"{path} cannot be read as stations: give a CSV, Excel or vector file."
        ) from error


def _read_table(path: Path) -> pd.DataFrame:
    """All is kept as text, so that a code such as 007 keeps its zeros. Rows keep their numbers."""
    with reading(path.name), path.open("rb") as file:
        sheets = [[*text] for _, text in sheets_of(file)]
    if any(UNDECODED in line for lines in sheets for line in lines):
        raise InputError(f"{path.name} is not UTF-8: save it as CSV UTF-8.")
    tables = [(at, text) for text in sheets if (at := find_header(text[:HEADER_WITHIN], is_header))]
    if not tables:
        return pd.DataFrame(index=[1])  # which is refused for its lack of coordinates
    if len(tables) > 1:
        notice(f"{path.name} has stations on {len(tables)} sheets, and only the first is used.")
    (separator, start), lines = tables[0]
    (_, header), *rows = split_rows(lines[start:], separator, start + 1, path.name)
    columns = [*place_columns(header, path.name).values()]
    if rows and is_units("".join(rows[0][1][min(columns) :][:1])):
        del rows[0]
    rows = _without_text([row for row in rows if row[1] != header], columns, path.name)
    cells = [fit_row(row, header, separator, path.name) for row in rows]
    table = pd.DataFrame(cells, [number for number, _ in rows], range(len(header)), object)
    table = table[[column for column in table if header[column] or table[column].any()]]
    table.columns = distinct([header[column] or f"column_{column + 1}" for column in table])
    return table


def _without_text(rows: list[Row], columns: list[int], name: str) -> list[Row]:
    """Drop the header in a second language, and the notes that follow a heading below the table."""

    def place(row: Row) -> str:
        return "".join("".join(row[1][column : column + 1]) for column in columns)

    placed = [i for i, row in enumerate(rows) if any(map(str.isdigit, place(row)))]
    if not placed:
        return rows
    first = int(placed[0] > 0 and is_words([rows[0][1][c] for c in columns if c < len(rows[0][1])]))
    below = range(placed[-1] + 1, len(rows))
    end = next((i for i in below if _NOTES.match(rows[i][1][0]) and not place(rows[i])), len(rows))
    if skipped := [number for number, _ in rows[:first] + rows[end:]]:
        notice(f"{name}: row {listing(skipped)} is taken as a heading or a note, and skipped.")
    return rows[first:end]


def _located(table: pd.DataFrame, name: str, wkt: str) -> geopandas.GeoDataFrame:
    header, table = [str(heading) for heading in table.columns], table.copy()
    columns = place_columns(header, name)
    in_degrees = "longitude" in columns or crs.is_geographic(wkt)
    places = []
    for axis, column in zip(
        ("longitude", "latitude") if in_degrees else "xy", columns.values(), strict=True
    ):
        values = []
        for row, cell in table.iloc[:, column].items():
            try:
                values.append(read_coordinate(str(cell), axis, header[column]))
            except ValueError as error:
                raise InputError(f"{name}, row {row}: the {axis} {str(cell)!r} {error}.") from error
        places.append(np.array(values))
        table.isetitem(column, places[-1])
    known = np.isfinite(places[0] + places[1])
    if in_degrees:
        known &= ~_at_zero(places[0], places[1], name)
    if not known.any():
        raise InputError(f"{name} has no station with both coordinates: fill them in.")
    if not known.all():
        notice(f"{name} has rows without coordinates: {listing(table.index[~known])}.")
    if not in_degrees:
        if np.nanmax(np.abs(places)) <= 360:
            raise InputError(
                f"{name} has x and y that may be degrees, but the map is projected: call the "
                "columns longitude and latitude, or give a vector file with a CRS."
            )
        notice(f"The x and y of {name} are taken to be in the map's CRS, {crs.parse(wkt).name}.")
    points = np.where(known, shapely.points(*places), None)  # type: ignore[arg-type]
    table = table.rename(columns={"geometry": "geometry_input"})
    return geopandas.GeoDataFrame(table, geometry=points, crs=crs.WGS84 if in_degrees else wkt)


def _checked(frame: geopandas.GeoDataFrame, name: str) -> geopandas.GeoDataFrame:
    shapes = frame.geometry.to_numpy()
    counts = shapely.get_num_coordinates(shapes)
    if (counts > 1).any() or not counts.any():
        raise InputError(f"{name} is not one point per row: give points, or use it as polygons.")
    frame = with_crs(frame, name)
    if frame.crs.is_geographic:
        west, south, _, _ = shapely.bounds(shapes).T
        known = np.where(_at_zero(west, south, name), None, shapes)  # type: ignore[call-overload]
        points = geopandas.GeoSeries(known, frame.index, frame.crs)
        return frame.assign(**{frame.active_geometry_name: points})
    return frame


def _at_zero(lon: np.ndarray, lat: np.ndarray, name: str) -> np.ndarray:
    """Agencies write 0, 0 for a place that they do not know."""
    if (is_zero := (lon == 0) & (lat == 0)).any():
        notice(f"{name} has {is_zero.sum():,} stations at 0, 0, which is taken as no coordinates.")
    return is_zero
