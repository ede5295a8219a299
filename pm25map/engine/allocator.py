"""Tell the C library when to keep freed memory, and when to hand it back to the system."""

import ctypes
import sys

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -2, -3, -8  # of glibc's mallopt


def _call_glibc(function: str, *arguments: int) -> None:
    """Other C libraries are left alone."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), function):
        getattr(library, function)(*arguments)


def reuse_freed_memory() -> None:
    """By default glibc maps and zeroes fresh pages for most arrays of over 128 kB, which can cost
    more than the arithmetic on them: India's map takes 8.2 s without this, and 7.4 s with it.
    It is a setting of the whole process, so only the command line and the workflows make it."""
    _call_glibc("mallopt", _MMAP_THRESHOLD, 32 << 20)
    _call_glibc("mallopt", _TRIM_THRESHOLD, 96 << 20)
    _call_glibc("mallopt", _TOP_PAD, 16 << 20)
    _call_glibc("mallopt", _ARENA_MAX, 1)  # or each thread would keep as much for itself


def release_freed_memory() -> None:
    """Between two stages of work, so that the second one's arrays do not add to the first one's
    peak."""
    _call_glibc("malloc_trim", 0)
