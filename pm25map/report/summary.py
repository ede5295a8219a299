"""What a result says, as data: a verdict, sentences, tables and notes.

The terminal, a notebook and the page each render the same summary. No text is ever parsed back.
"""

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any, Literal

from pm25map.errors import printable, roughly, significant

SUMMARY_FORMAT = 1
_COLUMN_GAP = "   "
_NARROWEST_HEADING = 14  # letters, at which a terminal wraps a heading over short cells


@dataclass(frozen=True)
class Column:
    heading: str
    kind: Literal["text", "number", "amount", "share"] = "text"
    """An amount, such as people or km², is shown to three significant digits, and a share from 0
    to 1 as a percentage."""
    units: str = ""
    _: KW_ONLY
    form: str = ",.0f"
    """The format specification of a number, or of a share's percentage."""
    digits: int | None = None
    """If given, a number is first rounded to so many significant digits."""
    interval: bool = False
    """Whether each cell holds an estimate, and then the two ends of its 95% interval."""
    in_terminal: bool = True
    """Columns for which a terminal is too narrow are shown only on the page and in notebooks."""
    warns: bool = False
    """Whether any text in it puts its row in doubt. A page repeats that under the row's name."""

    @property
    def label(self) -> str:
        details = ", ".join(filter(None, [self.units, "95% interval" if self.interval else ""]))
        return f"{self.heading} ({details})" if details else self.heading

    def text_of(self, cell: Any) -> str:
        if not self.interval or cell is None:
            return self._text_of_value(cell)
        estimate, lower, upper = map(self._text_of_value, cell)
        if estimate and lower:  # an interval may have no upper end
            return f"{estimate} ({lower} to {upper})" if upper else f"{estimate} ({lower} or more)"
        return estimate

    def _text_of_value(self, value: Any) -> str:
        if value is None:
            return ""
        if self.kind == "text":
            return str(value)
        if self.kind == "share":
            return f"{100 * value:{self.form}}%"
        value = significant(value, self.digits) if self.digits else value
        return roughly(value) if self.kind == "amount" else f"{value:{self.form}}"


@dataclass(frozen=True)
class Table:
    """Cells hold values, and not their text. A missing value, or NaN, is kept as None."""

    title: str
    columns: Sequence[Column]
    rows: Sequence[Sequence[Any]]
    _: KW_ONLY
    total: Sequence[Any] | None = None
    """A last row, which stays in place when the others are sorted or filtered."""
    terminal_rows: int | None = None
    """How many rows a terminal prints at most."""
    of_regions: bool = False
    """Whether the first column names the polygons that were asked for, which a page then draws."""
    shapes: Sequence[Mapping[str, Any] | None] = ()
    """For a page's map: each row's point or outline, as GeoJSON in longitude and latitude."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "rows", _plain(self.rows))
        object.__setattr__(self, "total", _plain(self.total))

    def __str__(self) -> str:
        """Text is aligned to the left, and numbers to the right. Long headings are wrapped."""
        rows = self.rows[: self.terminal_rows]
        omitted = len(self.rows) - len(rows)
        columns = []
        for column, *cells in zip(self.columns, *rows, *filter(None, [self.total]), strict=True):
            if column.in_terminal:
                texts = [printable(column.text_of(cell)) for cell in cells]
                width = max([_NARROWEST_HEADING, *map(len, texts)])
                label = printable(column.label)
                heading = textwrap.wrap(
                    label, width, break_long_words=False, break_on_hyphens=False
                )
                columns.append((str.ljust if column.kind == "text" else str.rjust, heading + texts))
        height = max(len(texts) for _, texts in columns)
        aligned = []
        for align, texts in columns:
            width = max(map(len, texts), default=0)
            aligned.append([align(text, width) for text in [""] * (height - len(texts)) + texts])
        lines = [_COLUMN_GAP.join(line).rstrip() for line in zip(*aligned, strict=True)]
        more = f"{omitted:,} more rows are not shown." if omitted else ""
        return "\n".join(filter(None, [self.title, *lines, more]))

    def html(self) -> str:
        def line(tag: str, texts: Any) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(text)}</{tag}>' for text in texts)}</tr>"

        rows = [*self.rows, *filter(None, [self.total])]
        body = "".join(line("td", map(Column.text_of, self.columns, row)) for row in rows)
        head = line("th", (column.label for column in self.columns))
        style = 'style="white-space:pre-wrap"'  # names keep their spaces
        return f"<table {style}><caption>{html.escape(self.title)}</caption>{head}{body}</table>"


def _plain(value: Any) -> Any:
    """Built-in values and lists, which JSON can hold, in place of numpy's."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and math.isnan(value) else value


@dataclass(frozen=True)
class Verdict:
    """The answer to a question that can be answered with yes or no."""

    answer: Literal["Yes", "No", "Partly"]
    reason: str
    """The rest of one sentence, without statistics or the names of layers."""

    def __str__(self) -> str:
        return f"{self.answer}: {self.reason}"


@dataclass(frozen=True)
class Note:
    text: str
    audience: Literal["reader", "operator"] = "reader"
    """A reader has only the report. Only a note for the operator may name an option or a layer."""

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Summary:
    """What `summarize` returns. Print it, or let a notebook show it.

    Its `parts` are sentences and tables, in the order in which they are read. A table has
    `columns`, with their units, and `rows` of plain values.
    """

    parts: Sequence[str | Table]
    _: KW_ONLY
    verdict: Verdict | None = None
    notes: Sequence[Note] = ()
    basis: str = ""
    """A sentence on the data behind the result, if they are not the whole record."""

    def as_dict(self) -> dict[str, Any]:
        """What NAME.summary.json holds."""
        return {"summary_format": SUMMARY_FORMAT, **asdict(self)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Summary":
        """The inverse of `as_dict`."""
        parts = [
            part
            if isinstance(part, str)
            else Table(**part | {"columns": [Column(**column) for column in part["columns"]]})
            for part in stored["parts"]
        ]
        verdict = stored["verdict"] and Verdict(**stored["verdict"])
        notes = [Note(**note) for note in stored["notes"]]
        return cls(parts, verdict=verdict, notes=notes, basis=stored["basis"])

    @property
    def tables(self) -> list[Table]:
        return [part for part in self.parts if isinstance(part, Table)]

    @property
    def _blocks(self) -> list[Any]:
        return [*filter(None, [self.verdict, self.basis]), *self.parts, *self.notes]

    def __str__(self) -> str:
        texts = (
            f"\n{block}\n" if isinstance(block, Table) else str(block) for block in self._blocks
        )
        return "\n".join(texts).replace("\n\n\n", "\n\n").strip("\n")

    def _repr_html_(self) -> str:
        return "".join(
            block.html() if isinstance(block, Table) else f"<p>{html.escape(str(block))}</p>"
            for block in self._blocks
        )


class SummarizedDict(dict[str, Any]):
    """A result that is a dictionary, and that a terminal or a notebook shows as its summary."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __str__(self) -> str:
        return str(self._summary())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()
