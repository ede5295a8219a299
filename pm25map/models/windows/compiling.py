"""Compile the few loops that take most of a map's time on a CPU."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them use vector registers. No compiled loop may meet a NaN.
_OPTIONS: dict[str, Any] = dict(nogil=True, fastmath=True, error_model="numpy", forceinline=True)


def compiled(function: Function) -> Any:
    """Compile a function with Numba on its first call, and keep the machine code for later runs.

    It runs in the calling thread, and releases Python's lock, so tiles still run side by side.
    Numba renews the machine code only when the function's own file changes, so a compiled function
    calls none from another file.
    """
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return numba.njit(**_OPTIONS)(function)
