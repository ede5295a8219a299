"""Where the network runs."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from pm25map.errors import InputError

_LOCK = threading.Lock()
_CALLERS: list[int] = []
"""The caller's number of threads, once for each task that is now kept to one."""


def choose_device(name: str | None) -> str:
    """The named device, or this machine's GPU if it has one."""
    if name in (None, "auto"):
        return "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise InputError(f"There is no device {name!r}: use cpu, cuda or, say, cuda:1.")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(f"Torch finds no GPU {name!r} on this machine: use --device cpu.")
    return str(device)


@contextmanager
def one_thread() -> Iterator[None]:
    """Tiles run side by side, and torch's own threads would multiply with them.

    The setting is shared, so a task that starts while another runs must not take the other's one
    thread for the caller's choice.
    """
    with _LOCK:
        current = torch.get_num_threads()
        _CALLERS.append(_CALLERS[0] if _CALLERS else current)
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _LOCK:
            torch.set_num_threads(_CALLERS.pop())
