"""Work out the role of each column of a table, from its layout and the user's options."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, NoReturn

from pm25map.errors import InputError, listing
from pm25map.monitors import layouts
from pm25map.monitors.layouts import (
    PLAIN,
    find_columns,
    heading_key,
    loose_id,
    plain,
    pollutant_of,
)
from pm25map.monitors.options import MonitorSelection
from pm25map.monitors.tables import RawTable, as_text
from pm25map.monitors.times import has_date
from pm25map.options import named
from pm25map.units import in_micrograms

Roles = dict[str, list[int]]
TIME_ROLES = "time", "clock", "end"
_WIDE_ROLES = *TIME_ROLES, "pollutant", "units", "flag", "validity", "duration"
_SITE_HEADINGS = PLAIN.headings["site"]
_INDEX = re.compile(r"^(__index_level_0__|index|Unnamed: \d+)$")  # as pandas calls one
_BESIDE = {
    role: re.compile(f"(.*?)(?:{words})|(?:{words})(.*)")
    for role in ("flag", "validity", "units")
    for words in ["|".join(sorted(PLAIN.headings[role].replace(" ", "").split("|"))[::-1])]
}
_HOUR = re.compile(r"(?i)(?:h|hr|hour)?[ _]?(\d\d?)(:00|//|$)")
_TITLE_LABELS = dict.fromkeys(["station", "stationname", "site", "sitename"], "site")
_TITLE_LABELS |= {"longitude": "lon", "latitude": "lat", "units": "units", "unit": "units"}
_MASS_UNITS = re.compile(r"(?i)(?<![a-z])[kmnuµμ]?g ?(?:/ ?m\^?[3³]|m-3)")
_POLLUTANT = re.compile(  # CO and NO count only just after a year, as Mexico City names its files
    r"(?i)(?<![a-z])(pm[ _.]?2[ _.,p]?5|pm[ _]?10|no2|nox|so2|o3"
    r"|(?<=\d{4})(?:pmco|co|no))(?![a-z\d])"
)


@dataclass
class Columns:
    layout: layouts.TableLayout
    header: list[str]
    roles: Roles
    """The columns that give a row's time or describe it."""
    values: dict[int, dict[str, str]]
    """The columns of measurements, each with what its heading, the title or the file name says."""
    beside: dict[int, Roles]
    """The columns of flags or units that belong to one column of measurements alone."""

    def by_role(self) -> Roles:
        roles = {role: [*at] for role, at in self.roles.items()} | {"value": [*self.values]}
        for role, at in (pair for beside in self.beside.values() for pair in beside.items()):
            roles.setdefault(role, []).extend(at)
        return roles

    def describe(self) -> str:
        roles = self.by_role() | {"not used": _unused(self.header, self.by_role())}
        names = {role: [self.header[column] for column in at] for role, at in roles.items() if at}
        return "; ".join([self.layout.name, *(f"{r}: {listing(names[r], 30)}" for r in names)])


def columns_of(table: RawTable, options: MonitorSelection, listed: Collection[str]) -> Columns:
    """Find the role of each column.

    `listed` holds the ids in the list of stations, as `loose_id` spells them. A column headed by
    such an id holds that site's values, even if the site is called End or Name.
    """
    names = [layouts.split_units(heading.strip())[0] for heading in table.header]
    keys = [*map(heading_key, names)]
    # These are the columns that are headed by a station's id.
    stations = {column for column, name in enumerate(names) if loose_id(name) in listed}
    stations = {column for column in stations if not _POLLUTANT.fullmatch(names[column])}
    if len(stations) == 1 and layouts.names_values(keys) and find_columns(keys, _SITE_HEADINGS):
        stations = set()  # a long table, in which one site happens to be called Site or Value
    names = [name if c in stations else _INDEX.sub("", name) for c, name in enumerate(names)]
    header = [heading if name else "" for heading, name in zip(table.header, names, strict=True)]
    free_keys = ["" if column in stations else key for column, key in enumerate(keys)]
    layout = layouts.layout_of(keys)
    roles = {role: find_columns(free_keys, headings) for role, headings in layout.headings.items()}
    if layouts.names_coordinates(header):
        places = layouts.place_columns(header, table.name)
        roles |= {axis[:3]: [column] for axis, column in places.items() if axis not in "xy"}
    _choose_time(roles, table, keys, options)
    if layout is PLAIN:
        roles["site"] = _site_column(table, free_keys, listed, roles["time"])
    given = _given_roles(table, options)
    claimed = {column for at in given.values() for column in at}
    roles = {role: at for role, at in roles.items() if not claimed.intersection(at)} | given
    columns = Columns(layout, header, {role: at for role, at in roles.items() if at}, {}, {})
    if "time" not in columns.roles:
        _refuse(table, "column of dates", "time")
    shared = _stated_for_table(table, columns)
    beside = _beside(keys, stations)
    for column in (c for its_roles in beside.values() for (c,) in its_roles.values()):
        names[column] = ""  # so that it is not taken for a site or a pollutant
    for column, stated in _values(columns, table, names, stations, options.var, given).items():
        columns.values[column] = shared | _stated_for(column, table, layout) | stated
        if its_roles := {role: at for role, at in beside[column].items() if role not in given}:
            columns.beside[column] = its_roles
            columns.roles = {r: at for r, at in columns.roles.items() if r not in its_roles}
    if layout is PLAIN and not options.units:
        _check_units_of_title(table, columns)
    return columns


def _check_units_of_title(table: RawTable, columns: Columns) -> None:
    """Refuse units in a title's running text, since they may or may not be those of the values."""
    mentioned = _MASS_UNITS.findall(" ".join(cell for row in table.title for cell in row))
    are_stated = "units" in columns.by_role() or any("units" in f for f in columns.values.values())
    if mentioned and not are_stated and all(in_micrograms(units) != 1 for units in mentioned):
        raise InputError(
            f"The title of {table.name} mentions {mentioned[0]}, but its values state no units: "
            f"give theirs, as in {named('units', mentioned[0])}."
        )


def _unused(header: Sequence[str], roles: Roles) -> list[int]:
    """The columns that have a heading but no role."""
    used = {column for at in roles.values() for column in at}
    return [column for column, heading in enumerate(header) if heading and column not in used]


def _refuse(table: RawTable, lacking: str, role: str) -> NoReturn:
    raise InputError(
        f"{table.name} has no clear {lacking} among {listing(map(repr, table.header), 15)}: name "
        f"it with {named('column', f'{role}=HEADING')}."
    )


def _given_roles(table: RawTable, options: MonitorSelection) -> Roles:
    """The roles that the option `column` gives. An empty heading means no column of that role."""
    roles: Roles = {}
    for role, _, heading in (pair.partition("=") for pair in options.column or ()):
        matches = [c for c, name in enumerate(table.header) if plain(name) == plain(heading)]
        if heading and not matches:
            _refuse(table, f"column {heading!r}", role)
        matches.sort(key=lambda column: table.header[column] != heading)
        roles.setdefault(role, []).extend(matches[:1] if heading else [])
    return {"validity": []} | roles if "flag" in roles else roles


def _choose_time(roles: Roles, table: RawTable, keys: list[str], options: MonitorSelection) -> None:
    """Settle the columns of times in `roles`.

    Local time is preferred, unless zones are to be converted. Without a known heading, the times
    are in the only column that holds dates. A column of ends is used only beside one of starts.
    """
    utc_time, utc_clock = roles.pop("UTC time", []), roles.pop("UTC clock", [])
    if not roles["time"]:
        rows = table.first_rows or ()
        dated = {column for row in rows for column, cell in enumerate(row) if has_date(cell)}
        roles["time"] = utc_time or ([*dated] if len(dated) == 1 else find_columns(keys, "year"))
    elif utc_time not in ([], utc_clock) and (options.timezone or options.step == "hour"):
        roles["time"], roles["clock"] = utc_time, utc_clock
    if roles.get("clock") == roles["time"]:
        roles["clock"] = []
    is_start = any(re.search("start|begin|from|début", keys[column]) for column in roles["time"])
    if not is_start or roles.get("clock"):
        roles["end"] = []


def _site_column(
    table: RawTable, keys: list[str], listed: Collection[str], time: list
) -> list[int]:
    """The column of sites in a plain table, if any.

    Among several candidates, one that only numbers the rows comes last, and one whose cells are in
    the list of stations comes first.
    """
    headings = _SITE_HEADINGS
    if (listed or layouts.names_values(keys)) and loose_id(_site_in_name(table.name)) not in listed:
        headings += f"|{PLAIN.headings['instrument']}|name|city"
    candidates = [keys.index(key) for (key,) in layouts.alternatives(headings) if key in keys]
    if len(candidates) < 2 or not time or time[0] in candidates:
        return candidates[:1]
    times, *cells = map(as_text, table.read([time[0], *candidates]))
    has_one_time = len(times.unique()) == 1
    merits = []
    for ids in (column.unique().to_pylist() for column in cells):
        is_listed = any(loose_id(site) in listed for site in ids[:5000])
        merits.append((len(ids) < len(times) or has_one_time, is_listed))
    return [candidates[merits.index(max(merits))]]


def _values(
    columns: Columns, table: RawTable, names: list[str], stations: set[int], var: Any, given: Roles
) -> dict[int, dict[str, str]]:
    """The columns of measurements, each with the hour, site or pollutant that its heading names.

    If the table lacks the wanted pollutant, the columns of its other pollutants are returned.
    """
    unused = _unused(names, columns.roles)
    value = columns.roles.pop("value", [])
    free = [column for column in unused if column not in stations]
    wanted = [c for c in free if pollutant_of(names[c]) == pollutant_of(var or layouts.PM25)]
    worded = (column for column in free if not names[column].isdecimal())
    pollutants = wanted or [c for c in worded if _POLLUTANT.match(pollutant_of(names[c]))]
    has_sites = bool({"site", "lon"} & {*columns.roles}) or columns.layout.sites_in == "title"
    has_values = bool(value or pollutants)
    hours = {column: hour[1] for column in unused if (hour := _HOUR.match(names[column]))}
    is_day = sorted(map(int, hours.values())) in ([*range(24)], [*range(1, 25)])
    if is_day and (has_sites or not stations) and not (value or "clock" in columns.roles):
        return {column: {"hour": hour} for column, hour in hours.items()}
    is_wide = not (has_sites and has_values) if stations else not (has_sites or has_values)
    if is_wide and "value" not in given:
        columns.roles = {role: at for role, at in columns.roles.items() if role in _WIDE_ROLES}
        return {column: {"site": names[column]} for column in _unused(names, columns.roles)}
    if value and ("value" in given or not wanted):
        # A column of pollutants under an unknown heading must not be averaged over.
        if "pollutant" not in columns.roles and free:
            cells = (as_text(column.unique()[:100]).to_pylist() for column in table.read(free))
            for column, texts in zip(free, cells, strict=True):
                if any(map(_POLLUTANT.fullmatch, texts)):
                    columns.roles.setdefault("pollutant", [column])
        return {column: {} for column in value}
    if len(wanted) > 1 and columns.layout.sites_in != "title":
        _refuse(table, f"values, with {names[wanted[0]]} in {len(wanted)} columns,", "value")
    if not pollutants and len(free) != 1 and columns.layout is PLAIN:
        _refuse(table, "column of values", "value")
    if (pollutants or len(free) > 1) and not (wanted and layouts.are_particles(var)):
        columns.roles.pop("pollutant", None)  # its codes would be compared with a heading
    return {column: {"pollutant": names[column]} for column in pollutants or free}


def _beside(keys: list[str], stations: set[int]) -> dict[int, Roles]:
    """The columns of flags or units that belong to one other column, by that column.

    They have its name in their heading, as in "PM10 flag", or follow it under a repeated heading.
    """
    beside: dict[int, Roles] = defaultdict(dict)
    previous = 0
    for column, key in enumerate(keys):
        splits = ((role, pattern.fullmatch(key)) for role, pattern in _BESIDE.items())
        role, match = next(((role, match) for role, match in splits if match), ("", None))
        if not match or column in stations:
            previous = column
        elif (name := match[1] or match[2]) and name in keys:
            beside[keys.index(name)][role] = [column]
        elif not name and keys.count(key) > 1:
            beside[previous][role] = [column]
    return beside


def _site_in_name(name: str) -> str:
    stem = PurePath(name.removesuffix(".gz")).stem
    return cpcb_id[0] if (cpcb_id := re.search(r"site_\d+", stem)) else stem


def _stated_for_table(table: RawTable, columns: Columns) -> dict[str, str]:
    """What the title, the names of the file and the sheet, and the headings of times state."""
    title = " ".join(cell for row in table.title for cell in row)
    stated = {}
    if "hourending" in plain(title) and columns.layout is PLAIN:
        stated["time_marks"] = "end"
    for name in (_site_in_name(table.name), table.sheet):
        if name and "site" not in columns.roles and not _POLLUTANT.fullmatch(name):
            stated["site"] = name
    for name in (title, PurePath(table.name).name, table.sheet):
        if len(pollutants := {*map(pollutant_of, _POLLUTANT.findall(name))}) == 1:
            stated["pollutant"] = pollutants.pop()
    for column in columns.roles["time"] + columns.roles.get("clock", []):
        heading = plain(columns.header[column])
        if "ending" in heading or layouts.has_role(heading, "end"):
            stated["time_marks"] = "end"
        if heading.endswith(("utc", "gmt")):
            stated["clock_zone"] = "UTC"
    return stated


def _stated_for(column: int, table: RawTable, layout: layouts.TableLayout) -> dict[str, str]:
    """What the title, the heading and the rows just below it say of a column of values.

    A row of the title such as "Latitude,,51.5,,52.1" applies from each of its cells rightwards.
    """
    stated = {}
    spellings = {}
    title = [row for row in table.title if any(row)]
    for row, following in zip(title, [*title[1:], [""]], strict=False):
        cells = [cell for cell in row[1 : max(column, 1) + 1] if cell]
        site = ""
        if cells and (role := _TITLE_LABELS.get(heading_key(row[0]))):
            stated[role] = cells[-1]
            spellings.update({plain(name): name for name in re.split(",  +", cells[-1])})
        elif cells and not row[0] and layout.sites_in == "title":
            site = cells[-1]
        elif heading_key(following[0]) == "prescribedstandards" and not any(row[1:]):
            site = row[0]
        if site:  # CPCB drops the commas of a name here, but keeps them in its list of stations
            stated["site"] = spellings.get(plain(site), site)
    below = [row[column].strip("()[]") for row in table.first_rows or () if len(row) > column]
    for cell in [*below, layouts.split_units(table.header[column].strip())[1]]:
        if layouts.are_units(cell):
            stated["units"] = cell
        elif _POLLUTANT.fullmatch(cell):
            stated["pollutant"] = cell
    return stated
