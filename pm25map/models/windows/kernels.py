"""Operations that take much of a map's time, each with a faster form for CPUs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from pm25map.models.windows.windows import Array

# On EPYCs, numpy's logarithm is 2.5 times as fast as torch's with AVX-512, and 0.65 without.
_NUMPY_LOG = torch.backends.cpu.get_cpu_capability() == "AVX512"


def _numpy_can(values: Tensor) -> bool:
    return values.device.type == "cpu" and not torch.is_grad_enabled()


def large_empty(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """An unfilled float32 tensor. Numpy asks for huge pages, which fill many times faster."""
    if like.device.type == "cpu":
        return torch.from_numpy(np.empty(shape, np.float32))
    return like.new_empty(shape)


def quickest(values: Tensor) -> Any:
    """On a CPU, the same memory as an array: numpy adds bytes in half of torch's time."""
    return values.numpy() if values.device.type == "cpu" else values


def pick(values: Array, places: Array) -> Array:
    """The elements at these places of the flattened array."""
    flat = values.reshape(-1)
    if isinstance(flat, np.ndarray):
        return flat.take(places, mode="wrap")  # spares the check of bounds
    return flat.index_select(0, places)


def log_(values: Tensor) -> Tensor:
    """The logarithm, in place where no gradient is needed."""
    if not _numpy_can(values):
        return values.log()
    if not _NUMPY_LOG:
        return values.log_()
    array = values.numpy()
    np.log(array, out=array)
    return values


def linear(values: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """values @ weight.T + bias."""
    if _numpy_can(values):  # on an EPYC, numpy's OpenBLAS is up to 1.6 times as fast as torch's MKL
        rows = values.reshape(-1, values.shape[-1]).numpy()
        product = rows @ weight.detach().numpy().T
        if bias is not None:
            product += bias.detach().numpy()
        return torch.from_numpy(product.reshape(*values.shape[:-1], len(weight)))
    if values.device.type == "mps":  # torch 2.8 misreads views there, without an error
        values, weight = values.contiguous(), weight.contiguous()
    return functional.linear(values, weight, bias)


class Dense(nn.Linear):
    """A linear layer with the faster product."""

    def forward(self, input: Tensor) -> Tensor:
        return linear(input, self.weight, self.bias)
