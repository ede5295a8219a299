"""The largest inputs that are taken on. All are checked from sizes alone."""

import math
from collections.abc import Mapping

from pm25map.errors import InputError

LONGEST_AXIS = 2_000_000  # the equator at 30 m has 1.3 million cells
MOST_STEPS = 1_000_000  # a century has 876,600 hours
MOST_CELLS = 2 * 10**9  # the globe at 30 arc seconds has 933 million
MOST_VALUES = 10**12  # the globe at 0.01 degree, for 1,500 months
LARGEST_CHUNK = 2**32  # bytes, which is also the limit of NetCDF 4


def check_axes(sizes: Mapping[str, int]) -> None:
    for dim, size in sizes.items():
        if size > LONGEST_AXIS:
            raise InputError(
                f"its dimension {dim} has {size:,} entries, over the limit of {LONGEST_AXIS:,}: "
                "if that is no damage, cut out the part that you need."
            )


def check_chunk(chunk: tuple[int, ...], itemsize: int) -> None:
    if (size := math.prod(chunk) * itemsize) > LARGEST_CHUNK:
        raise InputError(
            f"it is stored in pieces of {size / 2**30:,.0f} GiB, over the limit of "
            f"{LARGEST_CHUNK >> 30} GiB: store it in smaller chunks."
        )


def check_steps(steps: int) -> None:
    if steps > MOST_STEPS:
        raise InputError(
            f"{steps:,} time steps are over the limit of {MOST_STEPS:,}: give a shorter record."
        )


def check_size(steps: int, rows: int, columns: int, remedy: str) -> None:
    """Refuse a selection that could not be read in any reasonable time."""
    if rows * columns > MOST_CELLS:
        raise InputError(
            f"{rows:,} x {columns:,} cells are over the limit of {MOST_CELLS:,}: {remedy}."
        )
    if steps * rows * columns > MOST_VALUES:
        raise InputError(
            f"{steps:,} steps of {rows:,} x {columns:,} cells are over the limit of "
            f"{MOST_VALUES:,} values: {remedy}."
        )
