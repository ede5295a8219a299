"""Leave out each window's steps without an exceedance, which add nothing to its sums.

In monthly records of PM2.5, a window of 16 cells has one at half of the steps that its block has.
"""

from typing import NamedTuple

import numpy as np

from pm25map.models.windows.windows import Windows


class Group(NamedTuple):
    """Windows with about equally many steps that count."""

    windows: np.ndarray
    """Their numbers, along (window rows, window columns)."""
    steps: np.ndarray
    """Shaped (windows, steps): those that count, and then quiet ones to fill the line."""

    def places(self, length: int) -> np.ndarray:
        """The same along (window rows, window columns, steps), for a record of this length."""
        return (self.windows[:, None] * length + self.steps).ravel()


def groups_of(score: np.ndarray, windows: Windows, wanted: np.ndarray, size: int) -> list[Group]:
    """The wanted windows of scores (rows, columns, steps), in groups of about `size` steps."""
    length, numbers = score.shape[-1], np.flatnonzero(wanted)
    quiet = windows.total((score > 0).view(np.uint8))[wanted] == 0
    busy = length - quiet.sum(axis=1)
    steps, left = quiet.argsort(axis=1, kind="stable"), np.argsort(-busy, kind="stable")
    groups = []
    while left.size:
        longest = min(max(busy[left[0]], 1), length)
        own, left = np.split(left, [max(size // longest, 1)])
        groups.append(Group(numbers[own], steps[own, :longest]))
    return groups
