"""Choose where the network runs, share that device among tasks, and compare two devices.

No real GPU has run this yet.
"""

import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
import torch

from pm25map.engine.cluster import worker_number
from pm25map.errors import InputError, notice
from pm25map.models.windows.options import device_kind
from pm25map.options import named

_LOCK = threading.Lock()
_CALLERS: list[int] = []
"""The caller's number of threads, once for each task that is now kept to one."""
_GPU = threading.Lock()

# Only CUDA's own allocator raises torch.OutOfMemoryError. Its libraries give these texts.
_FULL = ("out of memory", "_STATUS_ALLOC_FAILED")

TOLERANCE = 0.005
"""The `largest_difference` between two devices that rounding can explain."""

# These jump where the long axis passes north or east, so rounding can move them far. The mean
# range, the axis ratio and the azimuth say the same without a jump.
_JUMPING = ("range", "stretch", "rotation")


def gpus() -> list[str]:
    """List the GPUs that torch sees, whether or not they work."""
    cards = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return [f"cuda:{i}" for i in range(cards)]


def choose_device(name: str | None) -> str:
    """Return the named device if it works. Without a name, choose a working GPU or the CPU."""
    kind = device_kind(name)
    if kind == "cpu" or (kind == "auto" and not torch.cuda.is_available()):
        return "cpu"
    device = "cuda" if kind == "auto" else str(name)
    if (device if device != "cuda" else "cuda:0") not in gpus():
        raise InputError(
            f"Torch finds no GPU {name!r} on this machine: use {named('device', 'cpu')}."
        )
    if device == "cuda" and (worker := worker_number()) is not None:  # they take the cards in turn
        device = f"cuda:{worker % torch.cuda.device_count()}"
    if (fault := _fault(device)) is None:
        return device
    if kind != "auto":
        raise InputError(
            f"The GPU {device} cannot be used ({fault}): use {named('device', 'cpu')}."
        )
    notice(f"The GPU {device} cannot be used ({fault}), so the CPU is: see `pm25map doctor`.")
    return "cpu"


@cache
def _fault(device: str) -> str | None:
    """Try a small computation on the GPU, and return the reason if it fails.

    Torch calls a card available even if it has no kernels for it, or if another program holds all
    its memory.
    """
    values = torch.arange(16, dtype=torch.float32).reshape(4, 4)
    try:
        with exclusive_use(torch.device(device)):
            on_device = values.to(device)
            product = (on_device @ on_device + 1).cpu()
    except Exception as error:  # a failed start has several types, and not all are RuntimeErrors
        return first_line(error)
    return None if product.equal(values @ values + 1) else "it multiplies wrongly"


def first_line(error: Exception) -> str:
    """Return an error's cause, without the lines of debugging advice that torch adds."""
    return str(error).strip().partition("\n")[0] or type(error).__name__


def is_out_of_memory(error: RuntimeError) -> bool:
    return isinstance(error, torch.OutOfMemoryError) or any(text in str(error) for text in _FULL)


@contextmanager
def exclusive_use(device: torch.device) -> Iterator[None]:
    """Hold a GPU for this thread alone, and compute in full single precision. A CPU is shared.

    Without the lock, every thread would keep a block in the GPU's memory. Without the precision
    setting, cuDNN's convolutions keep only 10 bits of their inputs, and so do matrix products if
    the caller has allowed TF32.
    """
    if device.type == "cpu":
        yield
        return
    cudnn, products = torch.backends.cudnn, torch.backends.cuda.matmul
    owners, setting, full = (
        ((cudnn.conv, products), "fp32_precision", "ieee")  # torch 2.9 and later
        if hasattr(cudnn, "conv")
        else ((cudnn, products), "allow_tf32", False)
    )
    with _GPU, ExitStack() as restoring:
        for owner in owners:
            restoring.callback(setattr, owner, setting, getattr(owner, setting))
            setattr(owner, setting, full)
        yield


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit torch to one thread, because tiles already run in parallel.

    The setting is global. A task that starts while another runs must therefore restore the caller's
    original number of threads, and not the other task's single thread.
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


def largest_difference(
    actual: Mapping[str, np.ndarray], expected: Mapping[str, np.ndarray]
) -> tuple[float, str]:
    """Return the largest difference between two sets of layers, and the layer that has it.

    The difference is relative for values above 1, and infinite where only one set has a value.
    Flags are left out, because they follow from thresholds.
    """
    skipped = ("flag", *(_JUMPING if "mean_range" in expected else ()))
    differences = []
    for name, values in expected.items():
        if name.startswith(skipped):
            continue
        error = actual[name] - values
        if name == "azimuth":  # it means less, the rounder the ellipse is
            error = np.radians((error + 90) % 180 - 90) * np.log(expected["axis_ratio"])
        else:
            error = error / np.maximum(np.abs(values), 1)
        error = np.where(np.isnan(error), np.inf, np.abs(error))
        error[np.isnan(actual[name]) & np.isnan(values)] = 0
        differences.append((float(error.max()), name))
    return max(differences)
