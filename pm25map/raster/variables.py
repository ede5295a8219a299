"""What any format tells about its variables before their values are read."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from pm25map.errors import InputError

NO_UNIT = ("", "unknown", "none", "n/a", "-", "1", "unitless", "dimensionless", "index")
"""What producers write where they have no unit to give."""

_LONGEST_TEXT = 1024


@dataclass(frozen=True)
class Variable:
    """`read` takes one slice or position per dimension, or `...`, and gives raw values.

    `undone` holds the encoding that xarray has already taken off the values. A variable that
    is made from a tag or a sidecar says so, for the user, in the attribute `_origin`.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]
    read: Callable[[Any], np.ndarray]
    chunks: tuple[int, ...] | None = None
    undone: Mapping[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, variable: xr.Variable) -> "Variable":
        encoding = variable.encoding
        attrs = {k: v for k, v in encoding.items() if k in ("grid_mapping", "bounds")}
        attrs |= variable.attrs
        dims = tuple(map(str, variable.dims))
        if getattr(variable.dtype, "tz", None) and variable.ndim == 1:
            return cls.holding(dims, variable.to_index().to_pydatetime(), **attrs)  # type: ignore[attr-defined]
        return cls(
            dims,
            variable.shape,
            variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object),
            attrs,
            lambda key: np.asarray(variable[key].values),
            encoding.get("chunks"),
            encoding,
        )

    @classmethod
    def holding(cls, dims: tuple[str, ...], values: Any, /, **attrs: Any) -> "Variable":
        """A variable of values that are at hand."""
        array = np.asarray(values)
        return cls(dims, array.shape, array.dtype, attrs, lambda key: np.asarray(array[key]))

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    @property
    def units(self) -> str:
        """In lower case, and empty where there is none."""
        units = self.text("units").lower()
        return "" if units in NO_UNIT else units

    def text(self, attribute: str) -> str:
        return as_text(self.attrs[attribute]) if attribute in self.attrs else ""

    def texts(self) -> list[str]:
        return [as_text(value) for value in np.ravel(self.read(...))]

    def at(self, positions: Mapping[str, int]) -> "Variable":
        """One entry of each of these dimensions, which are dropped."""
        kept = {dim: size for dim, size in self.sizes.items() if dim not in positions}
        if not positions.keys() & self.dims:
            return self

        def read(key: Any) -> np.ndarray:
            chosen = {**positions, **({} if key is ... else dict(zip(kept, key, strict=True)))}
            return self.read(tuple(chosen.get(dim, slice(None)) for dim in self.dims))

        return replace(self, dims=(*kept,), shape=(*kept.values(),), read=read, chunks=None)

    def as_strings(self) -> "Variable":
        """Rows of single characters, which is how classic NetCDF holds text, as strings."""
        if self.dtype != "S1" or not self.dims or self.shape[-1] > _LONGEST_TEXT:
            return self

        def read(key: Any) -> np.ndarray:
            letters = np.ascontiguousarray(self.read(key if key is ... else (*key, slice(None))))
            return letters.view(f"S{self.shape[-1]}")[..., 0]

        return Variable(self.dims[:-1], self.shape[:-1], np.dtype("S"), self.attrs, read)


Variables = Mapping[str, Variable]


@dataclass(frozen=True)
class Header:
    """The variables of a file, those in groups as "group/name", and its own attributes."""

    variables: Mapping[str, Variable]
    attrs: Mapping[str, Any] = field(default_factory=dict)

    def seen_from(self, path: str) -> "Header":
        """What a variable may refer to, by short names: its own group, then those above it, then
        whatever lies along its dimensions in the others."""
        if not any("/" in name for name in self.variables):
            return self
        sizes = self.variables[path].sizes
        seen: dict[str, Variable] = {}

        def above(name: str) -> bool:
            return path.startswith(name.removesuffix(short_name(name)))

        for name in sorted(self.variables, key=lambda n: (not above(n), -n.count("/"))):
            own = self.variables[name].sizes
            fits = all(sizes.get(dim, size) == size for dim, size in own.items())
            if fits and (above(name) or (own and own.keys() <= sizes.keys())):
                seen.setdefault(short_name(name), self.variables[name])
        return Header(seen, self.attrs)


def short_name(path: str) -> str:
    return path.rpartition("/")[2]


def as_text(value: object) -> str:
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return text.replace("\0", " ").strip()


def quoted(text: object, most: int = 60) -> str:
    """Text from a file or a user, fit for a message of one line."""
    line = " ".join(str(text).split())
    return f"'{line if len(line) <= most else line[: most - 3] + '...'}'"


@contextmanager
def naming(label: object) -> Iterator[None]:
    """Put the name of the file or array in front of a finding about it."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{label}: {error}") from error
