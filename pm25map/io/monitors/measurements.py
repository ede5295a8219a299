"""Gather the tables into one long list of the measurements of one pollutant.

Millions of rows repeat a few descriptions and times, so a row holds only their numbers.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pm25map.errors import InputError
from pm25map.io.monitors.columns import TIME_ROLES, Columns, columns_of
from pm25map.io.monitors.layouts import PM25, TableLayout, is_time_heading, pollutant_of
from pm25map.io.monitors.options import MonitorSelection
from pm25map.io.monitors.rows import UNDECODED
from pm25map.io.monitors.tables import RawTable, as_text
from pm25map.io.monitors.times import Timestamps, read_times
from pm25map.io.monitors.values import read_numbers
from pm25map.options import named

Cells = dict[int, pa.Array]
"""Some columns of a table, by their indices."""
_SEPARATOR = "\x1f"
_FACTS = (
    *("site", "name", "lon", "lat", "instrument", "method", "pollutant", "source", "units", "flag"),
    *("validity", "percent", "events", "duration", "zone", "clock_zone", "time_marks"),
)


@dataclass(frozen=True)
class Rows:
    """The measurements of all tables. The first three arrays have an entry for each."""

    description: np.ndarray
    """Index into `descriptions`."""
    time: np.ndarray
    """Index into `stamps`."""
    value: np.ndarray
    descriptions: pd.DataFrame
    """The distinct combinations of layout, site, instrument, flag and so on."""
    stamps: Timestamps
    files: dict[int, str]
    """Each file's name, under the index of its first row."""

    def file_of(self, row: int | np.integer) -> str:
        return self.files[max(first for first in self.files if first <= row)]


class Measurements:
    """`listed` holds the ids in the list of stations."""

    def __init__(self, options: MonitorSelection, listed: Collection[str]) -> None:
        self.options, self.listed, self.count, self.has_site_column = options, listed, 0, False
        self.notes: Counter[str] = Counter()  # how many of what were left out or changed
        self.other_pollutants: Counter[str] = Counter()
        self.layouts: dict[tuple[str, ...], str] = {}  # each distinct header's layout and roles
        self._files: dict[int, str] = {}
        self._parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        # Looking up a new description or time gives it the next number.
        self._descriptions: dict[Any, int] = defaultdict(count().__next__)
        self._times: dict[str, int] = defaultdict(count().__next__)

    def add(self, table: RawTable) -> None:
        if table.first_rows is not None:
            _check_decoded(table.header, table.name)
            self._columns = columns_of(table, self.options, self.listed)
        columns = self._columns
        wanted = sorted({column for at in columns.by_role().values() for column in at})
        cells = self._dated(dict(zip(wanted, table.read(wanted), strict=True)), table.name)
        cells, values = self._of_pollutant(cells)
        # Columns that differ only in their site are read together, as there may be thousands.
        groups = defaultdict(list)
        for column in values if len(cells[wanted[0]]) else ():
            alone = column if column in columns.beside else None
            groups[alone, columns.values[column].get("hour")].append(column)
        for group in groups.values():
            self._add_columns(group, cells, table.name)
        if groups:
            self.layouts.setdefault(tuple(table.header), columns.describe())
            self.has_site_column |= "site" in columns.roles

    def _dated(self, cells: Cells, name: str) -> Cells:
        """Drop the rows of units, totals and notes."""
        dates = as_text(cells[self._columns.roles["time"][0]])
        if not pc.match_substring_regex(dates.unique(), r"\d").false_count:
            return cells
        is_dated = pc.match_substring_regex(dates, r"\d")
        is_undated, first = pc.invert(is_dated), max(pc.index(is_dated, True).as_py(), 0)
        if any(map(is_time_heading, dates[first:].filter(is_undated[first:]).to_pylist())):
            raise InputError(f"{name} has a second header with other headings: split the file.")
        undated = (as_text(cells[column]).filter(is_undated) for column in self._columns.values)
        numbers = (pc.match_substring_regex(texts, r"^\W*\d[\d.,]*\W*$") for texts in undated)
        self.notes["values without a date are dropped"] += sum(n.true_count for n in numbers)
        return {column: array.filter(is_dated) for column, array in cells.items()}

    def _of_pollutant(self, cells: Cells) -> tuple[Cells, list[int]]:
        """The rows and the columns of values that hold the pollutant, or that name none."""
        var, values = self.options.var or PM25, self._columns.values

        def is_wanted(text: str, size: int) -> bool:
            is_same = not var.isdecimal() and pollutant_of(text) == pollutant_of(var)
            if is_other := not (is_same or text in ("", var)):
                self.other_pollutants[text] += size
            return not is_other

        if "pollutant" not in self._columns.roles:
            names = {column: facts.get("pollutant", "") for column, facts in values.items()}
            return cells, [c for c, name in names.items() if is_wanted(name, len(cells[c]))]
        places, texts = _distinct([cells[self._columns.roles["pollutant"][0]]])
        sizes = (np.bincount(places) * len(values)).tolist()
        if not all(wanted := [*map(is_wanted, map(_bare, texts), sizes)]):
            chosen = pa.array(np.array(wanted)[places])
            cells = {column: array.filter(chosen) for column, array in cells.items()}
        return cells, [*values]

    def _add_columns(self, group: list[int], cells: Cells, name: str) -> None:
        columns = self._columns
        roles = (columns.roles | columns.beside.get(group[0], {})).items()
        describing = [(role, c) for role, at in roles if role not in TIME_ROLES for c in at]
        blank = pa.repeat("", len(cells[group[0]]))  # so that there is always a column to join
        places, texts = _distinct([*(cells[column] for _, column in describing), blank])
        _check_decoded(texts, name)
        form = columns.layout, tuple(role for role, _ in describing)
        facts = [tuple(columns.values[column].items()) for column in group]
        keys = ((*form, stated, text) for stated in facts for text in texts)
        descriptions = _numbered(keys, self._descriptions).reshape(len(group), -1)[:, places]
        places, texts = _distinct(_time_cells(cells, columns, columns.values[group[0]].get("hour")))
        times = np.tile(_numbered(texts, self._times)[places], len(group))
        amounts = [cells[column] for column in group]
        amounts = amounts if len({a.type for a in amounts}) == 1 else [*map(as_text, amounts)]
        values = read_numbers(pa.concat_arrays(amounts), name, self.notes)
        self._parts.append((descriptions.ravel(), times, values))
        if name != next(reversed(self._files.values()), None):
            self._files[self.count] = name
        self.count += len(values)

    def gathered(self, inputs: str) -> Rows:
        """A time that cannot be read is refused, unless its row has no value."""
        description, time, value = map(np.concatenate, zip(*self._parts, strict=True))
        self._parts = []
        cells = [[*map(_bare, text.split(_SEPARATOR))] for text in self._times]
        stamps = read_times(cells, self.options.date_format, inputs)
        table = pd.DataFrame([_description(*key) for key in self._descriptions], dtype=object)
        rows = Rows(description, time, value, table, stamps, self._files)
        if (unread := np.isnan(stamps.seconds)[time] & np.isfinite(value)).any():
            text = " ".join(cells[time[unread.argmax()]][3:])[:40]
            raise InputError(
                f"{rows.file_of(unread.argmax())}: {text!r} is no date in the form of the others: "
                "write dates as 2020-01-31, or give their form, as in "
                f"{named('date_format', '%d/%m/%Y')}."
            )
        return rows


def _check_decoded(texts: Iterable[str], name: str) -> None:
    for text in (text for text in texts if UNDECODED in text):
        cell = next(cell for cell in text.split(_SEPARATOR) if UNDECODED in cell)
        raise InputError(
            f"{name} is not UTF-8, so {cell[:40]!r} cannot be read: save it as CSV UTF-8, or give "
            f"its encoding, as in {named('encoding', 'cp1252')}."
        )


def _distinct(columns: Sequence[pa.Array]) -> tuple[np.ndarray, list[str]]:
    """Each row's index among the distinct rows of these columns, and those rows' joined cells."""
    places = np.zeros(len(columns[0]), int)
    for column in columns:
        if not column[1:].equals(column[:-1]):  # most are constant, and cost next to nothing
            coded = column.dictionary_encode()
            indices = coded.indices.fill_null(-1).to_numpy()
            places = pd.factorize(places * (len(coded.dictionary) + 1) + indices)[0]
    firsts = pa.array(np.flatnonzero(np.diff(np.maximum.accumulate(places), prepend=-1)))
    cells = (as_text(column.take(firsts)) for column in columns)
    return places, pc.binary_join_element_wise(*cells, _SEPARATOR).to_pylist()


def _numbered(keys: Iterable[Any], numbers: dict[Any, int]) -> np.ndarray:
    indices = np.fromiter(map(numbers.__getitem__, keys), "i4")
    return indices.astype(np.min_scalar_type(len(numbers)))


@lru_cache(2**12)
def _bare(text: str) -> str:
    """A cell without what spreadsheets add, as in '007 or 88101.0."""
    text = normalize("NFC", text).replace("\xa0", " ").strip().strip('"\ufeff').removeprefix("'")
    return text[:-2] if text.endswith(".0") and text[:-2].isdecimal() else text


def _description(layout: TableLayout, roles: Sequence[str], facts: Any, text: str) -> dict:
    """What is stated for a whole column, except where a row's own cells say more."""
    cells = defaultdict(list)
    for role, cell in zip(roles, text.split(_SEPARATOR), strict=False):
        cells[role].append(_bare(cell))
    if len(cells["site"]) == len(layout.site_digits) and all(map(str.isdecimal, cells["site"])):
        cells["site"] = ["".join(map(str.zfill, cells["site"], layout.site_digits))]
    usual = dict.fromkeys(_FACTS, "") | {"layout": layout, "time_marks": layout.time_marks}
    return usual | dict(facts) | {r: "-".join(parts) for r, parts in cells.items() if any(parts)}


def _time_cells(cells: Cells, columns: Columns, hour: str | None) -> list[pa.Array]:
    """The columns that `read_times` takes."""
    date, clock, end = ([cells[c] for c in columns.roles.get(role, ())] for role in TIME_ROLES)
    own_clock = r"[T ](0?[1-9]|1[013-9]|2\d):\d\d"  # other than midnight or noon
    if hour:
        clock = [pa.repeat(hour, len(date[0]))]
    elif clock and pc.match_substring_regex(as_text(date[0].unique()), own_clock).true_count:
        clock = []
    form = pa.repeat(f"{columns.layout.date_order}{_SEPARATOR}{len(date)}", len(date[0]))
    return [form, *(end[:1] or [pa.repeat("", len(form))]), *date, *clock]
