"""Estimator files: safetensors, with versioned JSON metadata. Nothing is unpickled."""

import hashlib
from pathlib import Path

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import load, save

from pm25map.argument_types import PathLike
from pm25map.errors import EstimatorError
from pm25map.io.files import atomic
from pm25map.models.windows.metadata import MAX_WINDOW, Metadata
from pm25map.options import named

WEIGHTS = Path(__file__).parent / "weights"
SHIPPED_PRIORS = ("wide", "map")
"""The first is the default."""
MAX_FILE_BYTES = 200_000_000
_KEY = "pm25map"
_IN_FILES = {"body.from_conditions.weight": "body.told.weight"}
"""Weights that the format names otherwise than the network does."""


def shipped_sizes() -> list[int]:
    files = (WEIGHTS / SHIPPED_PRIORS[0]).glob("hw-*.safetensors")
    return sorted(int(file.stem.removeprefix("hw-")) for file in files)


def shipped(window: int, prior: str | None = None) -> Path:
    """The file of the estimator that comes with the package for this window size and prior."""
    prior = SHIPPED_PRIORS[0] if prior is None else prior
    if prior not in SHIPPED_PRIORS:
        raise EstimatorError(
            f"No estimator is shipped under the prior {prior!r}: "
            f"choose {' or '.join(SHIPPED_PRIORS)}, or give {named('estimator')}."
        )
    path = WEIGHTS / prior / f"hw-{window}.safetensors"
    if path.exists():
        return path
    remedy = f"use one of {', '.join(map(str, shipped_sizes()))}"
    if 4 <= window <= MAX_WINDOW:
        remedy += (
            f", or make one with `pm25map train --window {window} -o {path.name} "
            f"--prior {prior}` and give that file as {named('estimator')}"
        )
    raise EstimatorError(f"No estimator is shipped for windows of {window} cells: {remedy}.")


def unusable(path: PathLike, cause: object) -> EstimatorError:
    return EstimatorError(
        f"{path} is not a usable estimator file ({str(cause).splitlines()[0]}). "
        "Fetch it again, or make one with `pm25map train`."
    )


def read(path: PathLike) -> tuple[Metadata, dict[str, np.ndarray], str]:
    """A file's metadata, weights and SHA-256."""
    file = Path(path)
    if not file.is_file():
        raise EstimatorError(f"There is no estimator file {path}: check the path.")
    try:
        if file.stat().st_size > MAX_FILE_BYTES:
            raise ValueError(f"it is larger than the limit of {MAX_FILE_BYTES // 10**6} MB")
        with safe_open(file, "numpy") as opened:
            text = (opened.metadata() or {}).get(_KEY)
        if text is None:
            raise ValueError("it has no pm25map metadata")
        metadata, content = Metadata.from_json(text), file.read_bytes()
        ours = {stored: name for name, stored in _IN_FILES.items()}
        weights = {ours.get(name, name): values for name, values in load(content).items()}
        if not all(w.dtype == np.float32 and np.isfinite(w).all() for w in weights.values()):
            raise ValueError("its weights are not all finite float32 numbers")
    except KeyError as error:
        raise unusable(path, f"its metadata lacks {error}") from error
    except (SafetensorError, ValueError, TypeError, LookupError, RecursionError) as error:
        raise unusable(path, error) from error
    return metadata, weights, hashlib.sha256(content).hexdigest()


def write(
    path: PathLike, metadata: Metadata, weights: dict[str, np.ndarray], overwrite: bool
) -> None:
    stored = {_IN_FILES.get(name, name): values for name, values in weights.items()}
    with atomic(path, overwrite) as temporary:
        temporary.write_bytes(save(stored, {_KEY: metadata.to_json()}))
