"""Gather the tables into one long list of one pollutant's values, with their units and validity.

Millions of rows repeat a few descriptions and timestamps. So each row holds only its value, and
indices into the tables of distinct descriptions and distinct timestamps.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pm25map.errors import InputError, listing
from pm25map.monitors.columns import TIME_ROLES, Columns, columns_of
from pm25map.monitors.layouts import (
    MISSING,
    PM25,
    TableLayout,
    are_particles,
    is_time_heading,
    pollutant_of,
)
from pm25map.monitors.options import MonitorSelection
from pm25map.monitors.tables import UNDECODED, RawTable, as_text
from pm25map.monitors.times import Timestamps, read_times
from pm25map.options import named
from pm25map.units import MICROGRAMS, in_micrograms

Cells = dict[int, pa.Array]
"""Some columns of a table, by their indices."""
_SEPARATOR = "\x1f"
_DESCRIBED = (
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
    """Collects the rows of one table after another. `listed` holds the ids of known stations."""

    def __init__(self, options: MonitorSelection, listed: Collection[str]) -> None:
        self.options = options
        self.listed = listed
        self.count = 0
        self.has_site_column = False
        self.notes: Counter[str] = Counter()  # the values left out or changed, by cause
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
        is_undated = pc.invert(is_dated)
        first = max(pc.index(is_dated, True).as_py(), 0)
        if any(map(is_time_heading, dates[first:].filter(is_undated[first:]).to_pylist())):
            raise InputError(f"{name} has a second header with other headings: split the file.")
        undated = (as_text(cells[column]).filter(is_undated) for column in self._columns.values)
        numbers = (pc.match_substring_regex(texts, r"^\W*\d[\d.,]*\W*$") for texts in undated)
        self.notes["values without a date are dropped"] += sum(n.true_count for n in numbers)
        return {column: array.filter(is_dated) for column, array in cells.items()}

    def _of_pollutant(self, cells: Cells) -> tuple[Cells, list[int]]:
        """The rows and the columns of values that hold the pollutant, or that name none."""
        var = self.options.var or PM25
        values = self._columns.values

        def is_wanted(text: str, size: int) -> bool:
            is_same = not var.isdecimal() and pollutant_of(text) == pollutant_of(var)
            if is_other := not (is_same or text in ("", var)):
                self.other_pollutants[text] += size
            return not is_other

        if "pollutant" not in self._columns.roles:
            names = {column: stated.get("pollutant", "") for column, stated in values.items()}
            return cells, [c for c, name in names.items() if is_wanted(name, len(cells[c]))]
        places, texts = _distinct([cells[self._columns.roles["pollutant"][0]]])
        sizes = (np.bincount(places) * len(values)).tolist()
        if not all(wanted := [*map(is_wanted, map(_bare, texts), sizes)]):
            chosen = pa.array(np.array(wanted)[places])
            cells = {column: array.filter(chosen) for column, array in cells.items()}
        return cells, [*values]

    def _add_columns(self, group: list[int], cells: Cells, name: str) -> None:
        """Append the values in a group of columns, which share their times and flags."""
        columns = self._columns
        roles = (columns.roles | columns.beside.get(group[0], {})).items()
        describing = [(role, c) for role, at in roles if role not in TIME_ROLES for c in at]
        blank = pa.repeat("", len(cells[group[0]]))  # so that there is always a column to join
        places, texts = _distinct([*(cells[column] for _, column in describing), blank])
        _check_decoded(texts, name)
        form = columns.layout, tuple(role for role, _ in describing)
        by_column = [tuple(columns.values[column].items()) for column in group]
        keys = ((*form, stated, text) for stated in by_column for text in texts)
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
        """All rows so far. A time that cannot be read is refused, unless its row has no value."""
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
    """The number of each key, in the smallest type that holds them all."""
    indices = np.fromiter(map(numbers.__getitem__, keys), "i4")
    return indices.astype(np.min_scalar_type(len(numbers)))


@lru_cache(2**12)
def _bare(text: str) -> str:
    """A cell without what spreadsheets add, as in '007 or 88101.0."""
    text = normalize("NFC", text).replace("\xa0", " ").strip().strip('"\ufeff').removeprefix("'")
    return text[:-2] if text.endswith(".0") and text[:-2].isdecimal() else text


def _description(layout: TableLayout, roles: Sequence[str], stated: Any, text: str) -> dict:
    """One description: what is stated for the whole column, overridden by the row's own cells."""
    cells = defaultdict(list)
    for role, cell in zip(roles, text.split(_SEPARATOR), strict=False):
        cells[role].append(_bare(cell))
    if len(cells["site"]) == len(layout.site_digits) and all(map(str.isdecimal, cells["site"])):
        cells["site"] = ["".join(map(str.zfill, cells["site"], layout.site_digits))]
    usual = dict.fromkeys(_DESCRIBED, "") | {"layout": layout, "time_marks": layout.time_marks}
    return usual | dict(stated) | {r: "-".join(parts) for r, parts in cells.items() if any(parts)}


def _time_cells(cells: Cells, columns: Columns, hour: str | None) -> list[pa.Array]:
    """The columns that `read_times` takes."""
    date, clock, end = ([cells[c] for c in columns.roles.get(role, ())] for role in TIME_ROLES)
    time_of_day = r"[T ](0?[1-9]|1[013-9]|2\d):\d\d"  # other than midnight or noon
    if hour:
        clock = [pa.repeat(hour, len(date[0]))]
    elif clock and pc.match_substring_regex(as_text(date[0].unique()), time_of_day).true_count:
        clock = []
    form = pa.repeat(f"{columns.layout.date_order}{_SEPARATOR}{len(date)}", len(date[0]))
    return [form, *(end[:1] or [pa.repeat("", len(form))]), *date, *clock]


_INVALID = re.compile(
    r"(?i)invalid|not?.?(valid(?!ated)|good)|\bbad|_bad|fail|reject|missing|calib|maint|suspect"
    r"|(?<!no.)(error|fault)"
)
_VALID = re.compile(
    r"(?i)|v|ok|none|na|n/a|normal|active|raw|final|pass\w*|.*(good|valid|verified|ratified"
    r"|provisional|preliminary|checked|detection|error|fault).*"
)
_TRUE = re.compile(r"(?i)|[1-9]\d*|t|true|y|yes|v|valid\w*|ok")
_TYPOGRAPHY = str.maketrans("\u2212\u2013", "--", " \u00a0\u202f'\u2019\"")
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"


def read_numbers(column: pa.Array, name: str, notes: Counter[str]) -> np.ndarray:
    """The numbers in a column, with NaN for a blank or for a word such as "Calib"."""
    if not (pa.types.is_floating(column.type) or pa.types.is_integer(column.type)):
        coded = as_text(column).dictionary_encode()
        texts, places = coded.dictionary, coded.indices.to_numpy()
        try:
            column = pc.if_else(pc.equal(texts, ""), None, texts).cast("f8").take(places)
        except pa.ArrowInvalid:
            numbers = _typed_numbers(texts.to_pylist(), np.bincount(places).tolist(), name, notes)
            column = pa.array(np.fromiter(numbers, float)[places])
    return column.cast("f4", safe=False).to_numpy(zero_copy_only=False)


def _typed_numbers(
    texts: list[str], counts: list[int], name: str, notes: Counter[str]
) -> Iterator[float]:
    """Parse numbers as people type them. The other numbers settle whether 1,234 has decimals."""
    cells = [normalize("NFKC", text).strip().translate(_TYPOGRAPHY) for text in texts]
    unclear = {cell for cell in cells if re.fullmatch(_GROUPED % "[.,]", cell)}
    marks = {mark for cell in {*cells} - unclear for mark in re.findall(r"([.,])\d+$", cell)}
    if len(marks) != 1 and (example := next((cell for cell in unclear if "," in cell), "")):
        raise InputError(
            f"{name}: {example!r} may have a decimal comma or thousands: write the numbers with a "
            "decimal point."
        )
    thousands = "." if marks == {","} else ","
    for text, cell, repeats in zip(texts, cells, counts, strict=True):
        if not re.search(r"\d", cell) or cell.startswith("#"):
            if cell.casefold() not in MISSING:
                notes["words in place of a number are dropped"] += repeats
            cell = "nan"
        elif re.fullmatch(_GROUPED % re.escape(thousands) + r"([.,]\d+)?", cell):
            cell = cell.replace(thousands, "")
        elif cell.startswith("<"):
            notes["values such as <2 are taken as half their limit"] += repeats
        try:
            number = float(cell.removeprefix("<").replace(",", ".").replace("_", "?"))
        except ValueError as error:
            raise InputError(
                f"{name}: {text[:40]!r} is no number: leave only the number, or a blank."
            ) from error
        yield number / 2 if cell.startswith("<") else number


def validate(
    descriptions: pd.DataFrame, counts: np.ndarray, options: MonitorSelection, notes: Counter[str]
) -> str:
    """Add the columns `factor` and `share` to the descriptions, and return the record's units.

    `factor` converts values to those units, and is NaN for invalid values. `share` is the part of
    a sample's length that was measured. `counts` holds the number of values of each description.
    """
    used = descriptions.assign(count=counts)[counts > 0]
    factors, units = _unit_factors(descriptions, counts > 0, options)
    strange = listing(sorted({*descriptions["units"][np.isnan(factors) & (counts > 0)]}))
    excludes_events = used["events"].str.contains("[Ee]xcl")
    causes = {
        "values that are flagged invalid are dropped": used.index[~_are_valid(used, options)],
        "means without exceptional events are dropped": used.index[excludes_events],
        f"values in other units ({strange}) are dropped": np.flatnonzero(np.isnan(factors)),
    }
    for cause, dropped in causes.items():
        notes[cause] += int(counts[dropped].sum())
        counts[dropped] = 0
        factors[dropped] = np.nan
    percent = pd.to_numeric(descriptions["percent"].str.extract(r"^(\d+(?:\.\d+)?)")[0])
    descriptions["share"] = np.where(percent > 0, percent / 100, 1).clip(max=1)
    descriptions["factor"] = factors
    return units


def _are_valid(descriptions: pd.DataFrame, options: MonitorSelection) -> np.ndarray:
    """Which descriptions are valid. Flags of unknown meaning are refused, unless all are equal."""
    flags, validity = descriptions["flag"], descriptions["validity"]
    if options.valid_flags is not None:
        accepted = ["", *map(str.strip, options.valid_flags.casefold().split(","))]
        return (flags if flags.any() else validity).map(str.casefold).isin(accepted).to_numpy()
    patterns = np.array([layout.valid_flags for layout in descriptions["layout"]], str)
    words = {*flags[patterns == ""]}
    if len(words) > 1 and not all(_INVALID.search(w) or _VALID.fullmatch(w) for w in words):
        usual = descriptions.groupby("flag")["count"].sum().idxmax()
        raise InputError(
            f"The flags {listing(map(repr, sorted(words)), 12)} do not say which values are "
            f"valid: list those that are, as in {named('valid_flags', usual)}."
        )
    are_valid = [
        re.fullmatch(f"(?i)|{pattern}", flag) if pattern else not _INVALID.search(flag)
        for flag, pattern in zip(flags, patterns, strict=True)
    ]
    return np.array(are_valid, bool) & validity.map(_TRUE.fullmatch).to_numpy(bool)


def _unit_factors(
    descriptions: pd.DataFrame, is_used: np.ndarray, options: MonitorSelection
) -> tuple[np.ndarray, str]:
    """Each description's factor, and the resulting units, which for masses are µg/m³.

    Values that state no units take those of the other values, if these all agree.
    """
    is_particles = are_particles(options.var)
    usual = [layout.units if is_particles else "" for layout in descriptions["layout"]]
    texts = [options.units or a or b for a, b in zip(descriptions["units"], usual, strict=True)]
    stated = {text for text, used in zip(texts, is_used, strict=True) if text and used}
    factors = {text: in_micrograms(_without_remarks(text)) for text in stated}
    masses = {factor for factor in factors.values() if factor}
    if not masses and len(stated) > 1:
        raise InputError(f"The values are in {listing(sorted(stated))}: convert them to one.")
    if not masses:
        return np.ones(len(texts)), next(iter(stated), "")
    factors[""] = masses.pop() if len(masses) == 1 else None
    return np.array([factors.get(text) or np.nan for text in texts]), MICROGRAMS


def _without_remarks(units: str) -> str:
    """Units without the conditions, method or web address that networks add.

    A stray "Â" is left where a spreadsheet has read UTF-8 as a code page.
    """
    units = normalize("NFKC", units).replace("\u2215", "/")
    return re.sub(r"Â|.*/concentration/| \(.*\)$|\s*\b(LC|SC|STP|\d+ ?C)$", "", units)
