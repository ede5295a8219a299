"""Turn CSV files, workbooks, Parquet and DataFrames into one kind of table, a part at a time."""

import gzip
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from io import BytesIO
from itertools import chain, groupby, islice, takewhile
from pathlib import Path, PurePath
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv, parquet

from pm25map.errors import InputError, notice
from pm25map.io.monitors import rows
from pm25map.io.monitors.formats import is_table
from pm25map.io.monitors.layouts import is_time_heading
from pm25map.io.monitors.times import has_date

_PIECE, _PIECES_AT_ONCE, _ROWS_AT_ONCE = 2**16, 256, 200_000
_FIRST_ROWS, _TITLE_BYTES = 8, 4000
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
        for sheet, text in rows.sheets_of(file, encoding):
            for table in _of_text(name, text):
                if sheet and not _could_hold_dates(table):
                    notice(f"The sheet {sheet!r} of {name} has no dates, and is skipped.")
                    break
                yield replace(table, sheet=sheet)
        if table is None:
            raise InputError(f"{name} has no header: give it a row that names each column.")


def _files_in(path: Path) -> Iterator[tuple[str, Any]]:
    """The name and the open file; or those of each table in a ZIP file."""
    if path.suffix.lower() != ".zip":
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            yield path.name, file
        return
    with zipfile.ZipFile(path) as archive:
        for name in sorted(name for name in archive.namelist() if is_table(PurePath(name))):
            with archive.open(name) as member:
                yield name, member


def of_frame(frame: pd.DataFrame) -> RawTable:
    """An index counts as a column, unless it only numbers the rows."""
    is_numbered = frame.index.dtype.kind in "iu" and frame.index.name is None
    frame = frame if is_numbered else frame.reset_index()
    typed = (c if c.dtype.kind in "fiuM" else c.astype("string") for _, c in frame.items())
    columns = [pa.array(cells, from_pandas=True) for cells in typed]
    return of_arrow("The table", pa.table(columns, [*map(str, frame)]))


def of_arrow(name: str, table: pa.Table) -> RawTable:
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
    """The cells as a CSV file of the same table has them, where dates have no time of day."""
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
    """A title such as "Date, 2024-05-01" is no header. The likeliest one names its dates, and the
    least likely only numbers the columns, as Poland's network does in a row above their names."""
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
    lines = [*islice(text, rows.HEADER_WITHIN)]
    if not (position := rows.find_header(lines, _header_rank)):
        return
    separator, start = position
    split = partial(rows.cells_of, separator=separator)
    title = [*map(split, lines[:start])]
    start = next((n for n in range(start - 2) if _heads_dates(*title[n : n + 3])), start)
    title, header = title[:start], split(lines[start])
    heading = max(filter(None, header), key=is_time_heading).encode()
    has_heading = re.compile(re.escape(heading) + rb"(?!\w)").search

    def is_header(line: bytes) -> bool:
        return bool(has_heading(line)) and _header_rank(split(line.decode())) == _NAMES_DATES

    number, above = start + 2, b""
    for block in _blocks("".join(lines[start + 1 :]) or "\n", text):
        may_repeat = block.rfind(heading) >= 0  # three times as fast as `in`
        runs = groupby(BytesIO(block), is_header) if may_repeat else [(False, [block])]
        for is_repeat, body in ((is_repeat, b"".join(run)) for is_repeat, run in runs):
            count = int(np.count_nonzero(np.frombuffer(body, "u1")[:-1] == ord("\n"))) + 1
            if is_repeat:
                last_rows = map(split, reversed(above.decode(errors="ignore").splitlines()))
                title = [*title, *[*takewhile(_is_undated, last_rows)][::-1]]
                header, above = split(body.decode().splitlines()[-1]), b""
            else:
                start_of_body = (
                    split(line.decode()) for line in islice(BytesIO(body), _FIRST_ROWS)
                )
                read = partial(_parse, name, header, body, separator, range(number, number + count))
                yield RawTable(name, header, read, None if above else [*start_of_body], title)
                above = (above + body[-_TITLE_BYTES:])[-_TITLE_BYTES:]
            number += count


def _blocks(start: str, text: IO[str]) -> Iterator[bytes]:
    """Whole lines in UTF-8. Small pieces stay in the cache, which halves the time of decoding."""
    pieces = iter(lambda: (text.read(_PIECE) + text.readline()).encode(), b"")
    every = chain([start.encode()], pieces)
    return iter(lambda: b"".join(islice(every, _PIECES_AT_ONCE)), b"")


def _parse(
    name: str, header: list[str], body: bytes, separator: str, numbers: range, wanted: list[int]
) -> list[pa.Array]:
    """Arrow reads only lines of equal width, but some twenty times as fast as Python reads any."""
    names, chosen = [*map(str, range(len(header)))], [*map(str, wanted)]
    options = (
        csv.ReadOptions(use_threads=False, column_names=names),
        csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
        csv.ConvertOptions(
            check_utf8=False, column_types=dict.fromkeys(chosen, "string"), include_columns=chosen
        ),
    )
    with suppress(pa.ArrowInvalid):
        table = csv.read_csv(pa.py_buffer(body), *options)
        if len(table) == len(numbers) and separator != " ":  # a stray quote would join lines
            return [column.combine_chunks() for column in table.columns]
    lines = rows.split_rows(body.decode().split("\n"), separator, numbers[0], name)
    cells = [rows.fit_row(row, header, separator, name, _is_undated(row[1])) for row in lines]
    return [pa.array([row[column] for row in cells], pa.string()) for column in wanted]
