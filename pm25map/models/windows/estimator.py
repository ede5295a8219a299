"""Load a trained estimator, and apply it to separate data sets.

Torch is imported only when the network is needed, so that checks and planning are quick.
"""

import warnings
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from pm25map.argument_types import PathLike
from pm25map.errors import EstimatorError, InputError, Pm25mapWarning
from pm25map.io.estimator_files import read_estimator, refusing_damage
from pm25map.layers import layer
from pm25map.models.windows.metadata import (
    MAX_WINDOW,
    Metadata,
    check_record,
    span,
    supports_aspect,
)
from pm25map.options import named
from pm25map.processes.base import check_uniform

if TYPE_CHECKING:
    import xarray as xr

    from pm25map.models.windows.network import Network
    from pm25map.record.ranks import Exceedances

WEIGHTS = Path(__file__).parent / "weights"
SHIPPED_PRIORS = ("wide", "map")
"""The first is the default."""
_SETS_AT_ONCE = 16


def shipped_sizes() -> list[int]:
    files = (WEIGHTS / SHIPPED_PRIORS[0]).glob("hw-*.safetensors")
    return sorted(int(file.stem.removeprefix("hw-")) for file in files)


def shipped(window: int, prior: str | None = None) -> Path:
    """Return the file of the package's own estimator for this window size and prior."""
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


def load_estimator(source: PathLike | int = 16, *, prior: str | None = None) -> "Estimator":
    """Load an estimator file, or the shipped estimator for a window size.

    Parameters
    ----------
    source
        A file, or 4, 8, 16, 24 or 32.
    prior
        Chooses among the shipped ones: "wide" (the default), or "map" for the paper's.

    Returns
    -------
    Estimator
        With its `metadata`, its file's `checksum`, and the method `estimate`.

    Examples
    --------
    >>> import numpy as np
    >>> estimator = pm25map.load_estimator(4)
    >>> u = np.random.default_rng(0).random((3, 120, 4, 4))
    >>> estimator.estimate(u, tau=0.9)["range"].shape
    (3,)
    """
    estimator = Estimator(source, prior)
    network_of(estimator)
    return estimator


def network_of(estimator: "Estimator") -> "Network":
    """Return the estimator's network on the CPU. It is built on the first call."""
    import torch

    from pm25map.models.windows.network import Network

    if estimator._network is None:
        network = Network(estimator.metadata)
        weights = {name: torch.tensor(w) for name, w in estimator._weights.items()}
        with refusing_damage(estimator._path):
            try:
                network.load_state_dict(weights)
            except RuntimeError as error:
                raise ValueError("its weights do not fit its metadata") from error
        estimator._network = network.requires_grad_(False).eval()
    return estimator._network


class Estimator:
    """A trained network with its `metadata` and its file's `checksum`; see `load_estimator`."""

    _path: Path

    def __init__(self, source: PathLike | int, prior: str | None = None) -> None:
        if isinstance(source, Integral):
            self._path = shipped(int(source), prior)
        elif prior is None:
            self._path = Path(source)  # type: ignore[arg-type]
        else:
            raise InputError(
                f"An estimator file has its own prior: drop {named('prior')}, or the file."
            )
        description, self._weights, self.checksum = read_estimator(self._path, "windows")
        with refusing_damage(self._path):
            self.metadata = Metadata.from_description(description)
        self._network: Network | None = None

    def __repr__(self) -> str:
        size = self.metadata.window
        return f"<Estimator of {self.metadata.process}: {size} x {size}, {self.metadata.margins}>"

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_network": None}

    @property
    def files_read(self) -> tuple[Path, ...]:
        """The estimator's file, which no output may replace."""
        return (self._path.absolute(),)

    def estimate(self, u: ArrayLike, tau: float = 0.9, *, aspect: float = 1.0) -> "xr.Dataset":
        """Estimate the parameters of each data set, with 95% posterior intervals.

        Parameters
        ----------
        u
            Uniform margins shaped (data sets, steps, rows south to north, columns west to east),
            with NaN for missing values. An estimator trained on ranks takes the ranks of `u`.
        tau
            Values up to this are censored.
        aspect
            A cell's width over its height.

        Returns
        -------
        Dataset
            Along `set`: each parameter, `NAME_lower` and `NAME_upper`. Ranges are in cell heights.
        """
        import torch
        import xarray as xr

        from pm25map.models.windows.batches import make_batch
        from pm25map.models.windows.network import read_out

        sets = self._check_sets(np.asarray(u), tau, aspect)
        network = network_of(self)
        pieces = []
        for start in range(0, len(sets), _SETS_AT_ONCE):
            numbers = range(start, min(start + _SETS_AT_ONCE, len(sets)))
            group = [self._censor_set(sets[number], number, tau) for number in numbers]
            batch = make_batch(network, group, [aspect] * len(group))
            with torch.no_grad():
                summary, standardized = batch.summarize(network, parts=group[0].parts)
                pieces.append(
                    read_out(network, self.metadata, summary, standardized, batch.unevenness)
                )
        result = xr.Dataset(
            {name: ("set", torch.cat([p[name] for p in pieces]).numpy()) for name in pieces[0]}
        )
        for name in result:
            if layer(str(name)).units == "km":
                result[name].attrs["units"] = "cell heights"
        return result

    def _check_sets(self, sets: np.ndarray, tau: float, aspect: float) -> np.ndarray:
        size = self.metadata.window
        if sets.ndim != 4 or sets.shape[2:] != (size, size) or not sets.size:
            raise InputError(
                f"The data are shaped {sets.shape}: this estimator takes "
                f"(data sets, steps, {size}, {size})."
            )
        check_uniform(sets)
        check_record(self.metadata, sets.shape[1], tau)
        if not supports_aspect(self.metadata.support, aspect):
            raise EstimatorError(
                f"Cells are {aspect:g} times as wide as high, but the estimator supports "
                f"{span(self.metadata.support.aspect)}: train one with `pm25map train --aspect`."
            )
        return sets

    def _censor_set(self, u: np.ndarray, number: int, tau: float) -> "Exceedances":
        from pm25map.models.windows.doubts import too_rounded
        from pm25map.models.windows.windows import Windows
        from pm25map.record.options import Preparation
        from pm25map.record.preparation import prepare
        from pm25map.record.ranks import censor_exact
        from pm25map.record.timeline import Timeline

        support = self.metadata.support
        values = np.ascontiguousarray(u.transpose(1, 2, 0))
        if self.metadata.margins == "exact":
            data = censor_exact(values, tau)
        else:
            as_given = Preparation(tau=tau, max_missing=support.max_missing)
            data = prepare(values, as_given, Timeline.undated(len(u)), support)
        share = (data.land if support.max_missing else data.valid.all(axis=-1)).mean()
        if share < support.min_land:
            raise InputError(
                f"In data set {number} only {share:.0%} of the cells have an exceedance and at "
                f"most {support.max_missing:.0%} missing steps; the estimator needs "
                f"{support.min_land:.0%}. Leave that set out."
            )
        if too_rounded(data, Windows(values.shape, len(values)), support).item():
            warnings.warn(
                "Some data sets have more tied values than the estimator was trained on: "
                "do not trust their estimates.",
                Pm25mapWarning,
                stacklevel=2,
            )
        return data
