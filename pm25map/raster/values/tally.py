"""Count the values that reading takes as missing, by cause, and tell the user."""

import threading
from collections import Counter
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np

from pm25map.notices import notice


class Cause(NamedTuple):
    """Why values are missing or, if they are `kept`, doubtful. A `note` is told to the user."""

    text: str
    note: str = ""
    kept: bool = False


Counts = Counter[Cause]


def undeclared(value: float) -> Cause:
    return Cause(
        f"as the undeclared fill value {value:.6g}",
        f"{value:.6g} is not declared as a fill value, but was read as missing.",
    )


def mask(values: np.ndarray, where: np.ndarray, cause: Cause, counts: Counts) -> None:
    """Make values missing, and count those that were not so before."""
    if where.any() and (count := np.count_nonzero(~np.isnan(values[where]))):
        counts[cause] += int(count)
        values[where] = np.nan


def tell(causes: Collection[Cause], label: str) -> None:
    for cause in sorted(causes):
        if cause.note:
            notice(f"{label}: {cause.note}")


class Tally:
    """The counts of a lazy array's blocks, noted as each is read, for whatever purpose.

    So counting needs no pass of its own, and the totals are told after the last block. Tasks in
    other processes get an empty copy: they tell each cause, but no total.
    """

    def __init__(self, blocks: int = 0, told: Collection[Cause] = ()) -> None:
        self.blocks, self.told = blocks, frozenset(told)
        self._counts: dict[Hashable, Counts] = {}
        self._lock = threading.Lock()

    def add(self, block: Hashable, counts: Counts) -> None:
        with self._lock:
            last = block not in self._counts and len(self._counts) + 1 == self.blocks
            self._counts[block] = counts
        if not last:
            tell(counts.keys() - self.told, "In some of the data")
            return
        for cause, count in sorted(self.totals().items()):
            tell([cause], f"In all, {count:,} value{'s' * (count > 1)}")

    @property
    def complete(self) -> bool:
        return len(self._counts) >= self.blocks

    def totals(self) -> Counts:
        with self._lock:
            totals: Counts = Counter()
            for counts in self._counts.values():
                totals.update(counts)
        return totals

    def __reduce__(self) -> tuple[Any, ...]:
        return Tally, (self.blocks, sorted(self.told))

    def __deepcopy__(self, memo: object) -> "Tally":
        return self  # a copy of an array keeps its tasks, which count here

    def __dask_tokenize__(self) -> str:
        return "tally"
