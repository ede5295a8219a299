"""Where the stations are: typed coordinates, lists of stations, and each measurement's site."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import pandas as pd
import shapely

from pm25map.argument_types import Box
from pm25map.errors import InputError, listing, notice
from pm25map.monitors.arrays import distances_km
from pm25map.monitors.layouts import (
    MISSING,
    PLAIN,
    TEXT,
    WORKBOOKS,
    find_columns,
    has_role,
    heading_key,
    heading_words,
    loose_id,
    names_coordinates,
    place_columns,
)
from pm25map.monitors.tables import (
    HEADER_WITHIN,
    UNDECODED,
    Row,
    distinct,
    find_header,
    fit_row,
    reading,
    sheets_of,
    split_rows,
)
from pm25map.options import named
from pm25map.raster import crs
from pm25map.raster.grid import as_features, edges_of, in_span, with_crs
from pm25map.raster.polygons import read_features

_FILLS = (-999, -9999, -99999)
_NUMBER = r"(?:\d+\.?\d*|\.\d+)"
_ANGLE = re.compile(
    rf"(?P<before>[NSEW])? ?(?P<sign>[+-])?(?P<degrees>{_NUMBER})"
    rf"(?:(?: ?[°º:] ?| )(?P<minutes>{_NUMBER})"
    rf"(?:(?: ?[':] ?| )(?P<seconds>{_NUMBER}) ?(?:\"|'')?| ?')?| ?[°º])? ?(?P<after>[NSEW])?"
)
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2032\u2019\u2033\u201d\u00a0\u202f,", "--''\"\"  .") | {
    wide: wide - 0xFEE0
    for wide in range(0xFF0D, 0xFF3B)  # full-width digits and capitals
}


def _is_units(text: str) -> bool:
    """Whether this is a text such as "degrees_east", which some portals write under the header."""
    return bool(re.fullmatch(r"\W*((decimal.)?deg(rees?)?|°)[ _]?[a-z]*\W*", text, re.IGNORECASE))


def _is_words(cells: Sequence[str]) -> bool:
    """Whether these are headings, and neither coordinates nor marks for missing ones."""
    return all(t.casefold() not in MISSING and re.search(r"[^\W\d]{2}", t) for t in cells)


def _read_coordinates(cells: pd.Series, axis: str, heading: str, where: str) -> np.ndarray:
    """The numbers in a column. A message names a bad cell by `where` and the cell's index."""
    numbers = []
    for label, cell in cells.items():
        try:
            numbers.append(_read_coordinate(str(cell), axis, heading))
        except ValueError as error:
            raise InputError(f"{where} {label}: the {axis} {str(cell)!r} {error}.") from error
    return np.array(numbers)


def _read_coordinate(text: str, axis: str, heading: str) -> float:
    """The number in a cell, or NaN if it is left out. A ValueError says how to mend a bad cell."""
    text = text.strip().removeprefix("'")
    if text.casefold() in MISSING:
        return np.nan
    if axis in "xy" and re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", text):
        raise ValueError("may have a decimal comma or thousands: write it without a comma")
    plain = " ".join(text.translate(_TYPOGRAPHY).upper().split())
    if re.fullmatch(rf"[+-]?{_NUMBER}(E[+-]?\d+)?", plain):
        value = float(plain)
    elif axis in "xy":
        raise ValueError("is no number: write it as 512300.5")
    else:
        value = _angle(plain, "EW" if axis == "longitude" else "NS")
    if value in _FILLS and axis not in "xy":
        return np.nan
    if abs(value) > {"longitude": 360, "latitude": 90}.get(axis, 1e12):
        raise ValueError("is out of range: give degrees, mend swapped columns, or remove a total")
    names_hemisphere = plain[0].isalpha() or plain[-1].isalpha()
    if (
        value > 0
        and not names_hemisphere
        and {"w", "west", "s", "south"} & {*heading_words(heading)}
    ):
        raise ValueError(f"may be west or south, as {heading!r} says: use signs, and rename it")
    return value


def _angle(text: str, hemispheres: str) -> float:
    """Degrees, from a text with minutes and seconds or with a letter for its hemisphere."""
    parts = _ANGLE.fullmatch(text)
    if parts:
        letter = (parts["before"] or "") + (parts["after"] or "")
        numbers = [parts[unit] for unit in ("degrees", "minutes", "seconds") if parts[unit]]
        signed_once = letter in ("", *hemispheres) and not (letter and parts["sign"])
        whole = all(number.isdigit() for number in numbers[:-1])
        if signed_once and whole and all(float(number) < 60 for number in numbers[1:]):
            size = sum(float(number) / 60**place for place, number in enumerate(numbers))
            return -size if parts["sign"] == "-" or letter == hemispheres[1] else size
    raise ValueError(f"is no angle: write it as 28.61, 28,61 or 28°36'36\"{hemispheres[0]}")


_NOTES = re.compile(r"[*#=]|-{2}|(foot)?notes?\b|sources?\b|remarks?\b|legend\b", re.IGNORECASE)


def read_stations(source: Any, wkt: str = crs.WGS84) -> geopandas.GeoDataFrame:
    """The user's columns and points. Columns named x and y are taken to be in the CRS `wkt`."""
    source = as_features(source)
    if isinstance(source, pd.DataFrame):
        name = "The table"
        frame = source
    elif isinstance(source, str | Path):
        path = Path(source).expanduser()
        if not path.exists():
            raise InputError(f"{path} does not exist: check the path.")
        is_table = path.is_file() and path.suffix.lower() in (*TEXT, *WORKBOOKS)
        name = path.name
        frame = _read_table(path) if is_table else _read_vector(path)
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
    """The cells as text, so that a code such as 007 keeps its zeros, indexed by line number."""
    with reading(path.name), path.open("rb") as file:
        sheets = [[*text] for _, text in sheets_of(file)]
    if any(UNDECODED in line for lines in sheets for line in lines):
        raise InputError(f"{path.name} is not UTF-8: save it as CSV UTF-8.")
    tables = [
        (at, text)
        for text in sheets
        if (at := find_header(text[:HEADER_WITHIN], names_coordinates))
    ]
    if not tables:
        return pd.DataFrame(index=[1])  # which is refused for its lack of coordinates
    if len(tables) > 1:
        notice(f"{path.name} has stations on {len(tables)} sheets, and only the first is used.")
    (separator, start), lines = tables[0]
    (_, header), *rows = split_rows(lines[start:], separator, start + 1, path.name)
    columns = [*place_columns(header, path.name).values()]
    if rows and _is_units("".join(rows[0][1][min(columns) :][:1])):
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
    first = int(
        placed[0] > 0 and _is_words([rows[0][1][c] for c in columns if c < len(rows[0][1])])
    )
    below = range(placed[-1] + 1, len(rows))
    end = next((i for i in below if _NOTES.match(rows[i][1][0]) and not place(rows[i])), len(rows))
    if skipped := [number for number, _ in rows[:first] + rows[end:]]:
        notice(f"{name}: row {listing(skipped)} is taken as a heading or a note, and skipped.")
    return rows[first:end]


def _located(table: pd.DataFrame, name: str, wkt: str) -> geopandas.GeoDataFrame:
    """Add a point to each row of a table, from its columns of coordinates."""
    table = table.copy()
    header = [str(heading) for heading in table.columns]
    columns = place_columns(header, name)
    in_degrees = "longitude" in columns or crs.is_geographic(wkt)
    places = []
    where = f"{name}, row"
    axes = ("longitude", "latitude") if in_degrees else ("x", "y")
    for axis, column in zip(axes, columns.values(), strict=True):
        places.append(_read_coordinates(table.iloc[:, column], axis, header[column], where))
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
    """Refuse features that are not points with a CRS, and blank those at 0, 0."""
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


# How far the rows of one site may lie apart: if a column names it, and if only its file does.
_SAME_SITE_KM, _SAME_FILE_KM = 5, 0.2


class StationList:
    """The user's list of stations, whose ids may be in any of its columns."""

    def __init__(self, source: Any) -> None:
        stations = read_stations(source).to_crs(crs.WGS84)
        self._points = stations.geometry
        table = pd.DataFrame(stations.drop(columns=self._points.name))
        table = table.reset_index() if table.index.name not in (None, *table) else table
        table = table.reset_index(drop=True).astype(object)
        self._table = table.map(lambda cell: str(cell).strip())
        self._keys = [heading_key(str(heading)) for heading in table]

    def likely_ids(self) -> set[str]:
        """The cells of the first column, and of the columns with a usual heading for ids."""
        columns = [c for c, key in enumerate(self._keys) if not c or has_role(key, "site", "name")]
        return {*map(loose_id, self._table.iloc[:, columns].to_numpy().ravel())} - {""}

    def matching(self, ids: Sequence[str]) -> pd.DataFrame:
        """The stations with these ids, looked up in the column that holds most of them.

        The EEA's ids are sampling points, so for those the site is the point's station.
        """
        best: tuple[Any, ...] = ((0,), pd.Series("", self._table.index))
        for spell in (str, loose_id):
            known = pd.Series(ids, [*map(spell, ids)], object)
            known = known[~known.index.duplicated(keep=False) & (known != "")]
            for key, (_, cells) in zip(self._keys, self._table.items(), strict=True):
                matches = cells.map(spell).map(known)
                if (merit := (matches.nunique(), has_role(key, "site"))) > best[0]:
                    best = merit, matches
        matches = best[1]
        station = find_columns(self._keys, "Air Quality Station EoI Code+Sampling Point Id")
        name = find_columns(self._keys, PLAIN.headings["name"])
        stations = {
            "id": matches,
            "site": self._table.iloc[:, station[0]] if station else matches,
            "name": self._table.iloc[:, name[0]] if name else "",
            "lon": self._points.x.to_numpy(),
            "lat": self._points.y.to_numpy(),
        }
        return pd.DataFrame(stations)[matches.notna() & (matches != "")].dropna()


def sites_of(
    descriptions: pd.DataFrame,
    counts: np.ndarray,
    stations: StationList | None,
    has_site_column: bool,
    notes: Counter[str],
) -> pd.DataFrame:
    """The `lon`, `lat` and any `name` of the sites that have a place, or of all if none has.

    The descriptions get the sites' final ids. `counts` holds the number of values of each.
    """
    places = descriptions[["site", "name", "lon", "lat"]].drop_duplicates()
    listed = [stations.matching(places["site"].unique())] if stations else []
    if listed:
        places = places[~places["site"].isin(listed[0]["id"])]
        renamed = dict(zip(listed[0].pop("id"), listed[0]["site"], strict=True))
        descriptions["site"] = descriptions["site"].map(lambda site: renamed.get(site, site))
    for name, axis in (("lon", "longitude"), ("lat", "latitude")):
        places[name] = _read_coordinates(places.set_index("site")[name], axis, axis, "The site")
    places = places[(places["site"] != "") & ((places["lon"] != 0) | (places["lat"] != 0))]
    places = pd.concat([*listed, places.dropna()])
    for site, rows in places[places.duplicated("site", keep=False)].groupby("site"):
        km = distances_km(rows, *rows[["lon", "lat"]].iloc[0]).max()
        if km > (_SAME_SITE_KM if has_site_column else _SAME_FILE_KM):
            raise InputError(
                f"The site {site} is at places {km:,.1f} km apart: name the column of sites with "
                f"{named('column', 'site=HEADING')}, or give it one place with {named('sites')}."
            )
    places = places.sort_values(["lon", "lat"]).drop_duplicates("site").set_index("site")
    ids = descriptions["site"]
    is_placed = ids.isin(places.index) | places.empty
    lacking = listing(map(repr, ids[~is_placed].unique()), 3)
    cause = f"values are of sites without coordinates ({lacking}) and are dropped"
    notes[cause] += int(counts[~is_placed].sum())
    sites = places.reindex(ids[is_placed].unique()).rename_axis("site")
    return sites if sites["name"].any() else sites.drop(columns="name")


def in_box(sites: pd.DataFrame, box: Box | None) -> pd.DataFrame:
    if box is None or sites["lon"].isna().any():
        return sites
    west, south, east, north = edges_of(box, crs.WGS84)
    inside = in_span(sites["lon"].to_numpy(), west, east, slack=0, wraps=True)
    if (sites := sites[inside & sites["lat"].between(south, north)]).empty:
        raise InputError(f"No site lies in {named('bbox')}: give west, south, east and north.")
    return sites
