"""Read and write estimator files, and the checkpoints and simulated sets that training keeps.

All are safetensors files, so reading one never runs code. An estimator file holds a network's
weights, and a JSON description that has a format number. Every format that was ever stored opens.
"""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from pm25map.argument_types import PathLike
from pm25map.errors import EstimatorError
from pm25map.io.files import atomic

FORMAT = 4
MAX_FILE_BYTES = 200_000_000
_KEY = "pm25map"
_STORED_NAMES = {"body.from_conditions.weight": "body.told.weight"}
"""The weights whose name in a file differs from their name in the network."""

Arrays = dict[str, np.ndarray]
Sampling = Literal["windows", "monitors"]
"""The kind of data that an estimator takes."""


class EstimatorFile(NamedTuple):
    description: dict[str, Any]
    weights: Arrays
    checksum: str
    """The file's SHA-256."""


def read_arrays(path: Path) -> tuple[Arrays, dict[str, str]]:
    """Return a safetensors file's arrays, and the texts in its header."""
    with safe_open(path, "numpy") as file:
        names = file.keys()
        return {name: file.get_tensor(name) for name in names}, file.metadata() or {}


def write_arrays(
    arrays: Mapping[str, ArrayLike], path: PathLike, header: dict[str, str], overwrite: bool = True
) -> None:
    """Write a safetensors file whole, or not at all. The arrays may be tensors on the CPU."""
    contiguous = {name: np.asarray(values, order="C") for name, values in arrays.items()}
    with atomic(path, overwrite) as temporary:
        save_file(contiguous, temporary, header or None)


def cached_arrays(path: Path, compute: Callable[[], Mapping[str, ArrayLike]]) -> Arrays:
    """Read the arrays at `path`. If there are none yet, first compute and write them."""
    if not path.exists():
        write_arrays(compute(), path, {})
    return read_arrays(path)[0]


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """Turn the errors that a damaged estimator file causes into one that names the file."""
    try:
        yield
    except (SafetensorError, ValueError, TypeError, LookupError, RecursionError) as error:
        cause = f"its metadata lacks {error}" if isinstance(error, KeyError) else str(error)
        raise EstimatorError(
            f"{path} is not a usable estimator file ({cause.splitlines()[0]}). "
            "Fetch it again, or make one with `pm25map train`."
        ) from error


def read_estimator(path: Path, takes: Sampling) -> EstimatorFile:
    """Read an estimator file of any format, and check that it `takes` this kind of data."""
    if not path.is_file():
        raise EstimatorError(f"There is no estimator file {path}: check the path.")
    with refusing_damage(path):
        if path.stat().st_size > MAX_FILE_BYTES:
            raise ValueError(f"it is larger than the limit of {MAX_FILE_BYTES // 10**6} MB")
        arrays, header = read_arrays(path)
        description = _description(header)
        if (version := description.pop("format")) not in range(1, FORMAT + 1):
            raise ValueError(
                f"it has format {version!r} and this pm25map reads up to {FORMAT}: upgrade pm25map"
            )
        if (made_for := description.pop("takes", "windows")) != takes:
            raise ValueError(f"it was trained for {made_for}, and not for {takes}")
        if not all(w.dtype == np.float32 and np.isfinite(w).all() for w in arrays.values()):
            raise ValueError("its weights are not all finite float32 numbers")
    network_names = {stored: name for name, stored in _STORED_NAMES.items()}
    weights = {
        network_names.get(name, name): values
        for name, values in arrays.items()
        if not name.startswith("resample.")  # a second head of format 1, which nothing needs
    }
    return EstimatorFile(description, weights, hashlib.sha256(path.read_bytes()).hexdigest())


def _description(header: Mapping[str, str]) -> dict[str, Any]:
    if header.get("pm25map_sites_format") == "1":  # the first estimator for monitors
        return {"format": 1, "takes": "monitors", "recipe": json.loads(header["training"])}
    if _KEY not in header:
        raise ValueError("it has no pm25map metadata")
    return dict(json.loads(header[_KEY]))


def write_estimator(
    description: Mapping[str, Any], weights: Mapping[str, Any], path: PathLike, overwrite: bool
) -> None:
    """Write an estimator file. The description of one for monitors has "takes": "monitors"."""
    stored = {_STORED_NAMES.get(name, name): values for name, values in weights.items()}
    write_arrays(stored, path, {_KEY: json.dumps({"format": FORMAT, **description})}, overwrite)
