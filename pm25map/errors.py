"""Errors and notices for the user. Each message is one line: the finding, then the remedy."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

REGRID = (
    "resample the data by nearest neighbour, to square cells half as large again "
    "(gdalwarp -r near, or cdo remapnn)"
)
"""The remedy for a grid that cannot be used. Interpolation would make the field smoother."""


class Pm25mapError(Exception):
    """Base of every error that the command line prints without a traceback.

    In Python it names arguments, and from a command or a workflow it names flags.

    Examples
    --------
    >>> try:
    ...     pm25map.map_dependence(raster, min_land=2)
    ... except pm25map.Pm25mapError as error:
    ...     print(error)
    `min_land` is 2: use a value from 0 to 1.
    """


class InputError(Pm25mapError, ValueError):
    """A data file, array or option cannot be used as it is."""


class EstimatorError(Pm25mapError, ValueError):
    """An estimator file is damaged, or was not trained for what it is asked to do."""


class OutputError(Pm25mapError, OSError):
    """An output cannot be written, or would replace something unasked."""


class Pm25mapWarning(UserWarning):
    """A notice about the data that does not stop the work."""


_SHOWN: dict[Any, Any] = {}
_LISTS: list[list[str]] = []


def notice(message: str) -> None:
    """Warn from one place, so that a notice repeated by many tasks is shown once.

    That place is no file, or a notebook would print its path and a line of our code each time.
    """
    for kept in _LISTS:
        kept.append(message)
    warnings.warn_explicit(message, Pm25mapWarning, "<pm25map>", 1, __name__, _SHOWN)


@contextmanager
def keeping_notices() -> Iterator[list[str]]:
    """A list that gets each notice too, whether or not warnings are shown."""
    kept: list[str] = []
    _LISTS.append(kept)
    try:
        yield kept
    finally:
        _LISTS[:] = [other for other in _LISTS if other is not kept]


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join the first few items for a one-line message."""
    texts = [printable(str(item)) for item in items]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def join_with_and(phrases: Sequence[str]) -> str:
    """Join phrases as a sentence lists them: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))


def printable(text: str) -> str:
    """A user's text without the control characters that a terminal would obey."""
    return "".join(filter(str.isprintable, text))


def percent(share: float) -> str:
    """A share in whole percent. One that is not quite none or all is not rounded to that."""
    if 0 < share < 0.005:
        return "under 1%"
    return "over 99%" if 0.995 <= share < 1 - 1e-9 else f"{share:.0%}"


def significant(value: Any, digits: int) -> float:
    """Round to so many significant digits."""
    return float(f"{float(value):.{digits}g}")


def roughly(amount: Any, digits: int = 3) -> str:
    """A large number to a few significant digits, such as 239,000,000."""
    return f"{significant(amount, digits):,.0f}"
