"""The variables of a file in any format, before their values are read, and their size limits."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from pm25map.errors import InputError

NO_UNIT = ("", "unknown", "none", "n/a", "-", "1", "unitless", "dimensionless", "index")
"""What producers write where they have no unit to give."""

STACK = "band_data"
"""The name of a variable whose bands may be several quantities."""
BAND, NAMES = "band", "band_name"

FACET = "_facet"
"""The attribute that marks a label of bands, such as their level, that must not vary in time."""

_LONGEST_TEXT = 1024

# The largest inputs that are accepted. All are checked from sizes alone.
LONGEST_AXIS = 2_000_000  # the equator at 30 m has 1.3 million cells
MOST_STEPS = 1_000_000  # a century has 876,600 hours
MOST_CELLS = 2 * 10**9  # the globe at 30 arc seconds has 933 million
MOST_VALUES = 10**12  # the globe at 0.01 degree, for 1,500 months
LARGEST_CHUNK = 2**32  # bytes, which is also the limit of NetCDF 4


@dataclass(frozen=True)
class Variable:
    """A variable of any format, whose values have not been read.

    `read` takes one slice or position per dimension, or `...`, and returns raw values. `undone`
    holds the encoding that xarray has already removed from the values. A variable that is made from
    a tag or a sidecar names that source, for messages, in the attribute `_origin`.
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
        """A variable whose values are already in memory."""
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
        """Select one position along each of the given dimensions, and drop those dimensions."""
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
    """The variables of a file, with those in groups as "group/name", and its global attributes.

    `is_array` says that it describes a DataArray, whose other variables are only coordinates.
    """

    variables: Mapping[str, Variable]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    is_array: bool = False

    def seen_from(self, path: str) -> "Header":
        """The variables that the one at `path` may refer to, by their short names.

        Its own group comes first, then the groups above it, then variables of other groups that lie
        along its dimensions.
        """
        if self.is_array or not any("/" in name for name in self.variables):
            return self
        sizes = self.variables[path].sizes
        visible: dict[str, Variable] = {}

        def above(name: str) -> bool:
            return path.startswith(name.removesuffix(short_name(name)))

        for name in sorted(self.variables, key=lambda n: (not above(n), -n.count("/"))):
            other_sizes = self.variables[name].sizes
            fits = all(sizes.get(dim, size) == size for dim, size in other_sizes.items())
            if fits and (above(name) or (other_sizes and other_sizes.keys() <= sizes.keys())):
                visible.setdefault(short_name(name), self.variables[name])
        return Header(visible, self.attrs)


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
    """Put the name of the file or array in front of the message of any InputError in the block."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{label}: {error}") from error


def check_limit(count: int, limit: int, finding: str, remedy: str) -> None:
    """Refuse a size that could not be read in any reasonable time or memory."""
    if count > limit:
        raise InputError(f"{finding} over the limit of {limit:,}: {remedy}.")


def check_axes(sizes: Mapping[str, int]) -> None:
    """Refuse a dimension that is too long to be real, before its coordinate is read."""
    for dim, size in sizes.items():
        remedy = "if that is no damage, cut out the part that you need"
        check_limit(size, LONGEST_AXIS, f"its dimension {dim} has {size:,} entries,", remedy)


def check_chunk(chunk: tuple[int, ...], itemsize: int) -> None:
    size = math.prod(chunk) * itemsize
    check_limit(size, LARGEST_CHUNK, f"its chunks have {size:,} bytes,", "store smaller ones")


def check_steps(steps: int) -> None:
    check_limit(steps, MOST_STEPS, f"{steps:,} time steps are", "give a shorter record")


def check_size(steps: int, rows: int, columns: int, remedy: str) -> None:
    cells = f"{rows:,} x {columns:,} cells"
    check_limit(rows * columns, MOST_CELLS, f"{cells} are", remedy)
    check_limit(steps * rows * columns, MOST_VALUES, f"{steps:,} steps of {cells} are", remedy)
