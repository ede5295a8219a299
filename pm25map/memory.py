"""Keep the C library from handing each large temporary array back to the system."""

import ctypes
import sys

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -2, -3, -8  # of glibc's mallopt


def reuse_freed_memory() -> None:
    """By default glibc maps and zeroes fresh pages for most arrays of over 128 kB, which can cost
    more than the arithmetic on them: India's map takes 8.2 s without this, and 7.4 s with it.
    It is a setting of the whole process, so only the command line and the workflows make it.
    Other C libraries are left alone."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt:
        mallopt(_MMAP_THRESHOLD, 32 << 20)
        mallopt(_TRIM_THRESHOLD, 256 << 20)
        mallopt(_TOP_PAD, 16 << 20)
        mallopt(_ARENA_MAX, 1)  # or each thread would keep as much for itself
