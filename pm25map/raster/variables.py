"""What any format tells about a variable before its values are read."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pm25map.errors import InputError


@dataclass(frozen=True)
class Variable:
    """`read` takes one slice or position per dimension, or `...`, and gives raw values."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]
    read: Callable[[Any], np.ndarray]
    chunks: tuple[int, ...] | None = None

    @classmethod
    def of(cls, variable: xr.Variable) -> "Variable":
        attrs = {k: v for k, v in variable.encoding.items() if k == "grid_mapping"} | variable.attrs
        if {"scale_factor", "add_offset", "_Unsigned"} & {*variable.encoding}:
            # xarray has unpacked the values, but left their limits as they were.
            attrs = {k: v for k, v in attrs.items() if not str(k).startswith("valid_")}
        return cls(
            tuple(map(str, variable.dims)),
            variable.shape,
            variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object),
            attrs,
            lambda key: np.asarray(variable[key].values),
            variable.encoding.get("chunks"),
        )

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    def text(self, attribute: str) -> str:
        return str(self.attrs.get(attribute, "")).strip()


@contextmanager
def naming(label: object) -> Iterator[None]:
    """Put the name of the file or array in front of a finding about it."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{label}: {error}") from error
