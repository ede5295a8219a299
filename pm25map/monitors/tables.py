"""Turn CSV files, workbooks, Parquet, DataFrames and CF time series into one kind of raw table.

Long files are handed on a part at a time, so that memory holds only the columns that are used.
"""

import csv
import gzip
import io
import json
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from itertools import chain, count, groupby, islice, product, takewhile
from pathlib import Path, PurePath
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr
from pyarrow import csv as arrow_csv
from pyarrow import parquet

from pm25map.errors import InputError, listing, notice
from pm25map.monitors.arrays import DETAILS
from pm25map.monitors.layouts import PM25, has_role, is_table, is_time_heading, pollutant_of
from pm25map.monitors.times import has_date
from pm25map.options import named
from pm25map.raster.netcdf import holds_time_series, load_copy
from pm25map.raster.values import Packing
from pm25map.raster.variables import Variable

_DAMAGE = (
    OSError,
    EOFError,
    UnicodeError,
    zipfile.BadZipFile,
    zlib.error,
    csv.Error,
    pa.ArrowInvalid,
)
HEADER_WITHIN = 100  # lines
UNDECODED = "\ufffd"
"""What a byte becomes if it is not valid in the file's encoding."""
Row = tuple[int, list[str]]
"""The line number that an editor shows, and the cells."""


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Name the file that turns out to be damaged."""
    try:
        yield
    except _DAMAGE as error:
        cause = str(error).partition("\n")[0][:120]
        raise InputError(f"{name} cannot be read ({cause}): download or save it again.") from error


def sheets_of(file: IO[bytes], encoding: str | None = None) -> Iterator[tuple[str, IO[str]]]:
    """Each sheet's name and its content as CSV. A text file is one sheet without a name."""
    start = file.read(4)
    file.seek(0)
    if start not in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        with io.TextIOWrapper(file, encoding or json.detect_encoding(start), "replace") as text:
            yield "", text
        return
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(file)
        for name in book.sheet_names:
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            sheet = io.StringIO()
            csv.writer(sheet, lineterminator="\n").writerows(map(_cell_text, row) for row in rows)
            yield name if len(book.sheet_names) > 1 else "", io.StringIO(sheet.getvalue())
    except CalamineError as error:
        raise OSError("it is not a complete workbook") from error


def _cell_text(cell: object) -> str:
    """A workbook keeps the code 17 as the number 17.0, and the time 24:00 as a duration."""
    if isinstance(cell, timedelta):
        return "{}:{:02}".format(*divmod(round(cell.total_seconds() / 60), 60))
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def cells_of(line: str, separator: str) -> list[str]:
    """Split one line on its own, so that a stray quote in a title does no harm."""
    reader = csv.reader([line.strip("\ufeff \n")], delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in next(reader, [])]


def find_header(lines: Sequence[str], rank: Callable[[list[str]], int]) -> tuple[str, int] | None:
    """The separator and the index of the header line, if any line has a `rank` above 0.

    The best header has a separator other than a space, then the highest rank, then the most cells.
    Where headers repeat, the first that begins like the best one is taken.
    """
    candidates = []
    for (index, line), separator in product(enumerate(lines), "\t;,| "):
        if separator in line and (line_rank := rank(cells := cells_of(line, separator))):
            merit = separator != " ", line_rank, sum(map(bool, cells))
            candidates.append((merit, (separator, cells[0], line_rank), index))
    if not candidates:
        return None
    _, best, _ = max(candidates, key=lambda candidate: candidate[0])
    return best[0], next(index for _, start, index in candidates if start == best)


def split_rows(lines: Iterable[str], separator: str, first_number: int, name: str) -> list[Row]:
    """The rows that are not blank. An unclosed quote is refused, as it would swallow rows."""
    stripped = (line.strip("\ufeff \n\x1a") + "\n" for line in lines)
    tight = (line.replace(f'" {separator}', f'"{separator}') for line in stripped)
    reader = csv.reader(tight, delimiter=separator, skipinitialspace=True, strict=True)
    rows = []
    number = first_number
    try:
        for cells in reader:
            if "".join(cells).strip():
                rows.append((number, [cell.strip() for cell in cells]))
            number = first_number + reader.line_num
    except csv.Error as error:
        raise InputError(f"{name}, row {number} has a stray quote: close or remove it.") from error
    return rows


def fit_row(
    row: Row, header: Sequence[str], separator: str, name: str, is_note: bool = False
) -> list[str]:
    """The row's cells, one for each heading. Missing ones at its end are blank."""
    number, cells = row
    if separator == " " and len(cells) != len(header) and not is_note:
        raise InputError(
            f"{name}, row {number} lacks one word for each column: separate them with commas."
        )
    last = max(column for column, heading in enumerate(header) if heading)
    if any(cells[last + 1 :]) and not is_note:
        raise InputError(
            f"{name}, row {number} has more cells than the header: name every column, and put "
            "quotes around text or numbers that hold the separator."
        )
    return (cells + [""] * len(header))[: len(header)]


def distinct(headings: Sequence[str]) -> list[str]:
    """Number the headings that repeat, in whatever letter case, as a GeoPackage requires."""
    given = {heading.lower() for heading in headings}
    names: dict[str, str] = {}
    for heading in headings:
        numbered = (f"{heading}_{number}" for number in count(2))
        free = (name for name in numbered if name.lower() not in {*given, *names})
        name = next(free) if heading.lower() in names else heading
        names[name.lower()] = name
    return list(names.values())


_PIECE = 2**16  # characters of text
_PIECES_AT_ONCE = 256
_ROWS_AT_ONCE = 200_000  # of Parquet
_FIRST_ROWS = 8
_TITLE_BYTES = 4000  # above a repeated header
_NAMES_DATES = 3  # the rank of a header that has a usual heading for its dates


@dataclass(frozen=True)
class RawTable:
    """Some rows under one header. A long file comes as many tables."""

    name: str
    header: list[str]
    read: Callable[[list[int]], list[pa.Array]]
    """Gives the columns with these indices."""
    first_rows: Sequence[Sequence[str]] | None
    """The rows just below the header, which may state units. None if it continues a table."""
    title: Sequence[Sequence[str]] = ()
    """The rows above the header, which may name a station and give its coordinates."""
    sheet: str = ""


def tables_in(path: Path, encoding: str | None) -> Iterator[RawTable]:
    for name, file in _files_in(path):
        is_parquet = file.read(4) == b"PAR1"
        file.seek(0)
        if is_parquet:
            yield from _of_parquet(name, file)
            continue
        table = None
        for sheet, text in sheets_of(file, encoding):
            for table in _of_text(name, text):
                if sheet and not _could_hold_dates(table):
                    notice(f"The sheet {sheet!r} of {name} has no dates, and is skipped.")
                    break
                yield replace(table, sheet=sheet)
        if table is None:
            raise InputError(f"{name} has no header: give it a row that names each column.")


def _files_in(path: Path) -> Iterator[tuple[str, Any]]:
    """The name and the open stream of a file, or of each table in a ZIP file."""
    if path.suffix.lower() != ".zip":
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            yield path.name, file
        return
    with zipfile.ZipFile(path) as archive:
        for name in sorted(name for name in archive.namelist() if is_table(PurePath(name))):
            with archive.open(name) as member:
                yield name, member


def of_frame(frame: pd.DataFrame) -> RawTable:
    """A DataFrame as a table. Its index counts as a column, unless it only numbers the rows."""
    is_numbered = frame.index.dtype.kind in "iu" and frame.index.name is None
    frame = frame if is_numbered else frame.reset_index()
    typed = (c if c.dtype.kind in "fiuM" else c.astype("string") for _, c in frame.items())
    columns = [pa.array(cells, from_pandas=True) for cells in typed]
    return _of_arrow("The table", pa.table(columns, [*map(str, frame)]))


def _of_arrow(name: str, table: pa.Table) -> RawTable:
    def read(wanted: list[int]) -> list[pa.Array]:
        return [table[column].combine_chunks() for column in wanted]

    return RawTable(name, table.column_names, read, _as_rows(table[:_FIRST_ROWS]))


def _of_parquet(name: str, stream: IO[bytes]) -> Iterator[RawTable]:
    header = parquet.read_schema(stream).names
    file = parquet.ParquetFile(stream, read_dictionary=header)
    groups = range(file.num_row_groups)

    def read(part: range, wanted: list[int]) -> list[pa.Array]:
        table = file.read_row_groups(part, [header[column] for column in wanted], False)
        return [table[header[column]].combine_chunks() for column in wanted]

    for start in islice(file.iter_batches(_FIRST_ROWS), 1):
        count = 1 + _ROWS_AT_ONCE * len(groups) // file.metadata.num_rows
        for first in groups[::count]:
            first_rows = None if first else _as_rows(start)
            yield RawTable(name, header, partial(read, groups[first : first + count]), first_rows)


def _as_rows(table: pa.Table) -> list[list[str]]:
    cells = zip(*(column.to_pylist() for column in table.columns), strict=True)
    return [["" if cell is None else str(cell) for cell in row] for row in cells]


def as_text(column: pa.Array) -> pa.Array:
    """The cells as text. Timestamps that all lie at midnight become plain dates, as in CSV."""
    if column.type not in (pa.string(), pa.large_string()):
        coded = column.dictionary_encode()
        cells = coded.dictionary
        is_naive = pa.types.is_timestamp(cells.type) and not cells.type.tz
        if is_naive and pc.floor_temporal(cells, unit="day").equals(cells):
            cells = cells.cast(pa.date32())
        column = cells.cast(pa.string()).take(coded.indices)
    return column.cast(pa.string()).fill_null("")


def _is_undated(cells: Sequence[str]) -> bool:
    return not any(map(has_date, cells))


def _header_rank(cells: Sequence[str]) -> int:
    """How likely a line is to be the header, from 0 to 3.

    A title such as "Date, 2024-05-01" gets 0. A line that only numbers the columns, as Poland's
    network has above their names, gets 1. A line with a usual heading for dates gets 3.
    """
    if not (any(cells[1:]) and _is_undated(cells)):
        return 0
    return _NAMES_DATES if any(map(is_time_heading, cells)) else 1 if cells[1] == "1" else 2


def _heads_dates(*lines: Sequence[str]) -> bool:
    """Whether the first line is a header with dates below it, and so no part of a title."""
    columns = zip(*lines, strict=False)
    return any(is_time_heading(top) and all(map(has_date, below)) for top, *below in columns)


def _could_hold_dates(table: RawTable) -> bool:
    is_named = _header_rank(table.header) == _NAMES_DATES
    return is_named or table.first_rows is None or not all(map(_is_undated, table.first_rows))


def _of_text(name: str, text: IO[str]) -> Iterator[RawTable]:
    """Each repeat of the header starts a new table, as in reports that stack their stations."""
    lines = [*islice(text, HEADER_WITHIN)]
    if not (position := find_header(lines, _header_rank)):
        return
    separator, start = position
    split = partial(cells_of, separator=separator)
    title = [*map(split, lines[:start])]
    start = next((n for n in range(start - 2) if _heads_dates(*title[n : n + 3])), start)
    title = title[:start]
    header = split(lines[start])
    heading = max(filter(None, header), key=is_time_heading).encode()
    has_heading = re.compile(re.escape(heading) + rb"(?!\w)").search

    def is_header(line: bytes) -> bool:
        return bool(has_heading(line)) and _header_rank(split(line.decode())) == _NAMES_DATES

    number = start + 2  # of the next line, as an editor counts
    above = b""  # the end of the rows since the last header
    for block in _blocks("".join(lines[start + 1 :]) or "\n", text):
        may_repeat = block.rfind(heading) >= 0  # three times as fast as `in`
        runs = groupby(io.BytesIO(block), is_header) if may_repeat else [(False, [block])]
        for is_repeat, body in ((is_repeat, b"".join(run)) for is_repeat, run in runs):
            count = int(np.count_nonzero(np.frombuffer(body, "u1")[:-1] == ord("\n"))) + 1
            if is_repeat:
                last_rows = map(split, reversed(above.decode(errors="ignore").splitlines()))
                title = [*title, *[*takewhile(_is_undated, last_rows)][::-1]]
                header = split(body.decode().splitlines()[-1])
                above = b""
            else:
                first_lines = islice(io.BytesIO(body), _FIRST_ROWS)
                first_rows = None if above else [split(line.decode()) for line in first_lines]
                read = partial(_parse, name, header, body, separator, range(number, number + count))
                yield RawTable(name, header, read, first_rows, title)
                above = (above + body[-_TITLE_BYTES:])[-_TITLE_BYTES:]
            number += count


def _blocks(start: str, text: IO[str]) -> Iterator[bytes]:
    """Whole lines in UTF-8. Small pieces stay in the cache, which halves the time of decoding."""
    pieces = iter(lambda: (text.read(_PIECE) + text.readline()).encode(), b"")
    all_pieces = chain([start.encode()], pieces)
    return iter(lambda: b"".join(islice(all_pieces, _PIECES_AT_ONCE)), b"")


def _parse(
    name: str, header: list[str], body: bytes, separator: str, numbers: range, wanted: list[int]
) -> list[pa.Array]:
    """The wanted columns of some lines of text, whose line `numbers` messages cite.

    Arrow is about twenty times as fast as Python's csv module, but needs lines of equal width.
    """
    names = [*map(str, range(len(header)))]
    chosen = [*map(str, wanted)]
    options = (
        arrow_csv.ReadOptions(use_threads=False, column_names=names),
        arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
        arrow_csv.ConvertOptions(
            check_utf8=False, column_types=dict.fromkeys(chosen, "string"), include_columns=chosen
        ),
    )
    with suppress(pa.ArrowInvalid):
        table = arrow_csv.read_csv(pa.py_buffer(body), *options)
        if len(table) == len(numbers) and separator != " ":  # a stray quote would join lines
            return [column.combine_chunks() for column in table.columns]
    lines = split_rows(body.decode().split("\n"), separator, numbers[0], name)
    cells = [fit_row(row, header, separator, name, _is_undated(row[1])) for row in lines]
    return [pa.array([row[column] for row in cells], pa.string()) for column in wanted]


_STANDARD_NAME = "mass_concentration_of_pm2p5_ambient_aerosol"


def of_netcdf(path: Path, var: str | None, notes: Counter[str]) -> RawTable:
    """CF time series, in any of their forms, as a long table."""
    dataset = load_copy(path, decode_timedelta=False)
    variables = {str(name): variable for name, variable in dataset.variables.items()}

    def find(standard: str, *names: str) -> xr.Variable | None:
        marked = (v for v in variables.values() if v.attrs.get("standard_name") == standard)
        return next(marked, next((v for n, v in variables.items() if n.lower() in names), None))

    time = find("time", "time", "date")
    if time is None or time.dtype.kind != "M" or not holds_time_series(path):
        raise InputError(
            f"{path.name} holds no time series at stations in the standard calendar: give CF "
            "time series, or open it as a raster."
        )
    times = {"start": time}
    if (bounds := variables.pop(time.attrs.get("bounds", ""), None)) is not None:
        times = {"start": bounds[..., 0], "end": bounds[..., 1]}
    ids = [v for v in variables.values() if v.attrs.get("cf_role") == "timeseries_id"]
    ids += [v for name, v in variables.items() if has_role(name, "site") and v.dtype.kind != "f"]
    name, values = _measurements(variables, time, path.name, var)
    columns = {
        "site": next(iter(ids), None),
        "name": find("platform_name", "name", "station_name"),
        "lon": find("longitude", "lon", "longitude"),
        "lat": find("latitude", "lat", "latitude"),
    }
    if not ids and columns["lon"] is not None and columns["lon"].ndim == 1:
        columns["site"] = columns["lon"].copy(data=np.arange(columns["lon"].size))
    for flags in map(variables.get, values.attrs.get("ancillary_variables", "").split()):
        if flags is not None and {"flag_values", "flag_meanings"} <= {*flags.attrs}:
            codes = np.atleast_1d(flags.attrs["flag_values"]).tolist()
            meanings = dict(zip(codes, flags.attrs["flag_meanings"].split(), strict=False))
            columns["flag"] = flags.copy(data=np.vectorize(meanings.get, "O")(flags.values, ""))
    columns["units"] = xr.Variable((), str(values.attrs.get("units", "")))
    columns["pollutant"] = xr.Variable((), var or (PM25 if _is_pm25(values) else name))
    if (reference := variables.get("reference")) is not None and reference.dtype == bool:
        columns["source"] = reference.copy(data=np.where(reference, "", "AirNow or 88502"))
    columns |= times
    table = {k: _spread(v, values, variables) for k, v in columns.items() if v is not None}
    numbers, causes = Packing.of(Variable.of(values)).decode(values.values, np.dtype("f4"))
    notes.update({f"values are missing {c.text}": n for c, n in causes.items() if c.note})
    return _of_arrow(path.name, pa.table(table | {"value": numbers.ravel()}))


def _is_pm25(variable: xr.Variable) -> bool:
    return variable.attrs.get("standard_name", "").startswith(_STANDARD_NAME)


def _measurements(
    variables: dict[str, xr.Variable], time: xr.Variable, file: str, var: str | None
) -> tuple[str, xr.Variable]:
    """The name and the variable of the pollutant."""
    series = {
        name: variable
        for name, variable in variables.items()
        if variable.dtype.kind in "fiu" and {*time.dims} <= {*variable.dims} and variable.ndim <= 2
        if not {"flag_meanings", "instance_dimension"} & {*variable.attrs} and name not in DETAILS
    }
    chosen = [name for name in series if pollutant_of(name) == pollutant_of(var or PM25)]
    if not (chosen or var):
        chosen = [name for name in series if _is_pm25(series[name])] or [*series]
    if len(chosen) != 1:
        raise InputError(f"{file} holds {listing(series)}: choose one with {named('var')}.")
    return chosen[0], series[chosen[0]]


def _spread(variable: xr.Variable, values: xr.Variable, variables: dict[str, xr.Variable]) -> Any:
    """Repeat a variable so that it has an entry for each of the values.

    In CF's ragged arrays, another variable either counts each station's values or indexes them.
    """
    numbers = np.arange(variable.size, dtype="i4").reshape(variable.shape)
    places = xr.Variable(variable.dims, numbers)
    for link in variables.values() if not {*variable.dims} <= {*values.dims} else ():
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
