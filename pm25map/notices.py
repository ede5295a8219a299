"""Tell the user something about the data without stopping."""

import warnings
from collections.abc import Iterable

from pm25map.errors import Pm25mapWarning


def notice(message: str) -> None:
    """Warn from one place, so that a notice repeated by many tasks is shown once."""
    warnings.warn(message, Pm25mapWarning, stacklevel=1)


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join the first few items for a one-line message."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more
