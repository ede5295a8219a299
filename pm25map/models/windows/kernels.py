"""The operations that take much of a map's time, each in a form that is faster on a CPU."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

# On AMD EPYCs, numpy's log is 2.5 times as fast as torch's with AVX-512, and 0.65 times without.
_NUMPY_LOG = torch.backends.cpu.get_cpu_capability() == "AVX512"
ROUND = 64
"""Matrix products are fastest on a CPU when their number of rows is a multiple of this."""
_LEAST_FOR_ONEDNN = 2_000_000  # multiplications

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them use vector registers. No compiled loop may meet a NaN.
_OPTIONS: dict[str, Any] = dict(nogil=True, fastmath=True, error_model="numpy", forceinline=True)


def _is_cpu_inference(values: Tensor) -> bool:
    return values.device.type == "cpu" and not torch.is_grad_enabled()


def take_steps(values: Tensor, steps: np.ndarray) -> Tensor:
    """Return a contiguous copy that has only these indices along the last axis."""
    if values.device.type == "cpu":
        return torch.from_numpy(values.numpy().take(steps, axis=-1, mode="wrap"))
    return values.index_select(-1, torch.from_numpy(steps).to(values.device))


def planes_last(planes: Tensor) -> Tensor:
    """Copy the planes with their first axis moved to the end. Numpy takes 0.6 of torch's time."""
    if _is_cpu_inference(planes):
        return torch.from_numpy(np.ascontiguousarray(np.moveaxis(planes.numpy(), 0, -1)))
    return planes.movedim(0, -1).contiguous()


def log_(values: Tensor) -> Tensor:
    """Take the logarithm, in place if no gradient is needed."""
    if not _is_cpu_inference(values):
        return values.log()
    if not _NUMPY_LOG:
        return values.log_()
    array = values.numpy()
    np.log(array, out=array)
    return values


def linear(values: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """values @ weight.T + bias.

    On a CPU a large product is done as a 1 x 1 convolution of 16 images. Torch hands that to
    oneDNN, which on an EPYC is twice as fast as its matrix library. OneDNN takes 0.4 ms to compile
    each new shape, so the rows are padded to a round number that recurs.
    """
    count = values.numel() // values.shape[-1]
    is_large = count * weight.numel() >= _LEAST_FOR_ONEDNN
    if not (is_large and _is_cpu_inference(values) and torch.backends.mkldnn.is_available()):
        return functional.linear(values, weight, bias)
    rows = values.reshape(count, -1)
    if count % ROUND:  # this leaves at most eight sizes from one power of two to the next
        rows = functional.pad(rows, (0, 0, 0, -count % 2 ** max(count.bit_length() - 4, 4)))
    images = rows.contiguous().view(16, -1, 1, rows.shape[1]).permute(0, 3, 1, 2)
    product = functional.conv2d(images, weight[..., None, None], bias).permute(0, 2, 3, 1)
    return product.reshape(len(rows), -1)[:count].view(*values.shape[:-1], len(weight))


class Dense(nn.Linear):
    """A linear layer with the faster product."""

    def forward(self, input: Tensor) -> Tensor:
        return linear(input, self.weight, self.bias)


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
