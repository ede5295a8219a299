"""Tell the user something about the data without stopping."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from pm25map.errors import Pm25mapWarning

_SHOWN: dict[Any, Any] = {}


def notice(message: str) -> None:
    """Warn from one place, so that a notice repeated by many tasks is shown once.

    That place is no file, or a notebook would print its path and a line of our code each time.
    """
    warnings.warn_explicit(message, Pm25mapWarning, "<pm25map>", 1, __name__, _SHOWN)


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join the first few items for a one-line message."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines of aligned cells: the first column to the left, the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["   ".join([a.ljust(first), *map(str.rjust, b, widths)]).rstrip() for a, *b in rows]


def roughly(amount: Any, digits: int = 3) -> str:
    return f"{float(f'{float(amount):.{digits}g}'):,.0f}"
