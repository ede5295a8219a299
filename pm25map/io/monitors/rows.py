"""Split a text file or a workbook into rows of cells, and find its header."""

import csv
import io
import json
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from itertools import count, product
from typing import IO
from zipfile import BadZipFile

from pyarrow import ArrowInvalid

from pm25map.errors import InputError

TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat", ".psv", "")
WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_DAMAGE = OSError, EOFError, UnicodeError, BadZipFile, zlib.error, csv.Error, ArrowInvalid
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
            rows, sheet = book.get_sheet_by_name(name).to_python(False), io.StringIO()
            csv.writer(sheet, lineterminator="\n").writerows(map(_cell_text, row) for row in rows)
            yield name if len(book.sheet_names) > 1 else "", io.StringIO(sheet.getvalue())
    except CalamineError as error:
        raise OSError("it is no whole workbook") from error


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
    """The separator and the index of the header: the widest of the lines that `rank` puts highest
    and above 0. Where headers repeat, it is the first that starts alike. Spaces come last."""
    headers = [
        ((separator != " ", rank(cells), sum(map(bool, cells))), cells[0], separator, index)
        for (index, line), separator in product(enumerate(lines), "\t;,| ")
        if separator in line and rank(cells := cells_of(line, separator))
    ]
    if not headers:
        return None
    best = max(headers, key=lambda header: header[0])
    return next(h[2:] for h in headers if h[1:3] == best[1:3] and h[0][1] == best[0][1])


def split_rows(lines: Iterable[str], separator: str, first_number: int, name: str) -> list[Row]:
    """The rows that are not blank. An unclosed quote is refused, as it would swallow rows."""
    tight = (
        line.strip("\ufeff \n\x1a").replace(f'" {separator}', f'"{separator}') for line in lines
    )
    ended = (line + "\n" for line in tight)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=True)
    rows, number = [], first_number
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
            f"{name}, row {number} has not one word for each column: separate them with commas."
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
