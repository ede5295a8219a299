"""A trained estimator, and its use on separate data sets."""

import math
import warnings
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from pm25map.errors import EstimatorError, InputError, Pm25mapWarning
from pm25map.estimator import storage
from pm25map.estimator.metadata import MAX_STEPS
from pm25map.files import PathLike

if TYPE_CHECKING:
    import xarray as xr

    from pm25map.estimator.network import Network
    from pm25map.margins.ranks import Exceedances

_SETS_AT_ONCE = 16
_ROUNDING = 1e-6


def load_estimator(source: PathLike | int = 16) -> "Estimator":
    """Load an estimator file, or the shipped estimator for a window size."""
    estimator = Estimator(source)
    estimator._network()
    return estimator


class Estimator:
    """A trained network with its `metadata` and its file's `checksum`; see `load_estimator`."""

    def __init__(self, source: PathLike | int) -> None:
        # Torch is not imported until the network is needed, so that checks and planning are quick.
        self._path = storage.shipped(int(source)) if isinstance(source, Integral) else Path(source)  # type: ignore[arg-type]
        self.metadata, self._weights, self.checksum = storage.read(self._path)
        self._networks: dict[str, Network] = {}

    def __repr__(self) -> str:
        about = self.metadata
        return f"<Estimator of {about.process}: {about.window} x {about.window}, {about.margins}>"

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_networks": {}}

    def _network(self, device: str = "cpu") -> "Network":
        import torch

        from pm25map.estimator.network import Network

        if device not in self._networks:
            network = Network(self.metadata)
            try:
                network.load_state_dict({k: torch.tensor(w) for k, w in self._weights.items()})
            except RuntimeError as error:
                raise storage.unusable(self._path, "its weights do not fit its metadata") from error
            self._networks[device] = network.requires_grad_(False).eval().to(device)
        return self._networks[device]

    def _check_record(self, steps: int, tau: float) -> None:
        """Refuse a record length or a censoring level that the network has not been trained on."""
        support = self.metadata.support
        shortest, longest = support.steps
        if not support.tau[0] - _ROUNDING <= tau <= support.tau[1] + _ROUNDING:
            raise EstimatorError(
                f"tau is {tau:g}, but the estimator serves {_span(support.tau)}: "
                "change --tau, or train an estimator with `pm25map train --tau`."
            )
        if steps > MAX_STEPS:
            raise InputError(
                f"The record has {steps:,} steps and the limit is {MAX_STEPS:,}: "
                "select a period with --time, or average over time first."
            )
        # A long record is dealt into parts, none of which may be too short.
        can_deal = self.metadata.margins == "ranks"
        part = steps // math.ceil(steps / longest) if can_deal and steps else steps
        if not shortest <= part <= longest:
            more = " or more" if can_deal and 2 * shortest <= longest else ""
            raise EstimatorError(
                f"The record has {steps} steps, but the estimator needs "
                f"{shortest if more else _span(support.steps)}{more}: "
                "give such a record, or train an estimator with `pm25map train --steps`."
            )

    def _serves_aspect(self, aspect: np.ndarray | float) -> np.ndarray:
        low, high = self.metadata.support.aspect
        return np.logical_and(low * 0.999 <= aspect, aspect <= high * 1.001)

    def _censor(self, values: np.ndarray, tau: float, max_missing: float) -> "Exceedances":
        from pm25map.margins.ranks import censor_exact, rank_and_censor

        if self.metadata.margins == "exact":
            return censor_exact(values, tau)
        longest = self.metadata.support.steps[1]
        return rank_and_censor(values, tau, max_missing=max_missing, longest=longest)

    def estimate(self, u: ArrayLike, tau: float = 0.9, *, aspect: float = 1.0) -> "xr.Dataset":
        """Estimate the parameters of each data set, with 95% posterior intervals.

        `u` holds uniform margins shaped (data sets, steps, rows south to north, columns west to
        east), with NaN for missing values. An estimator trained on ranks takes the ranks of `u`.
        `aspect` is a cell's width over its height; the range comes back in cell heights.
        """
        import torch
        import xarray as xr

        from pm25map.estimator.batches import make_batch
        from pm25map.estimator.readout import read_out

        sets = self._check_sets(np.asarray(u), tau, aspect)
        network, pieces = self._network(), []
        for start in range(0, len(sets), _SETS_AT_ONCE):
            numbers = range(start, min(start + _SETS_AT_ONCE, len(sets)))
            group = [self._censor_set(sets[number], number, tau) for number in numbers]
            batch = make_batch(network.body, group, [aspect] * len(group))
            with torch.no_grad():
                summary, told = batch.summarize(network, parts=group[0].parts)
                pieces.append(read_out(network, self.metadata, summary, told, batch.unevenness)[0])
        result = xr.Dataset(
            {name: ("set", torch.cat([p[name] for p in pieces]).numpy()) for name in pieces[0]}
        )
        for name in result.keys() & {"range", "range_lower", "range_upper"}:
            result[name].attrs["units"] = "cell heights"
        return result

    def _check_sets(self, sets: np.ndarray, tau: float, aspect: float) -> np.ndarray:
        size = self.metadata.window
        if sets.ndim != 4 or sets.shape[2:] != (size, size) or not sets.size:
            raise InputError(
                f"The data are shaped {sets.shape}: this estimator takes "
                f"(data sets, steps, {size}, {size})."
            )
        if sets.dtype.kind != "f" or (sets < 0).any() or (sets > 1).any():
            raise InputError(
                "The data are not on uniform margins: give floating-point values from 0 to 1, "
                "such as each cell's ranks over (steps + 1)."
            )
        self._check_record(sets.shape[1], tau)
        if not self._serves_aspect(aspect):
            raise EstimatorError(
                f"Cells are {aspect:g} times as wide as high, but the estimator serves "
                f"{_span(self.metadata.support.aspect)}: train one with `pm25map train --aspect`."
            )
        return sets

    def _censor_set(self, u: np.ndarray, number: int, tau: float) -> "Exceedances":
        support = self.metadata.support
        data = self._censor(np.ascontiguousarray(u.transpose(1, 2, 0)), tau, support.max_missing)
        share = (data.land if support.max_missing else data.valid.all(axis=-1)).mean()
        if share < support.min_land:
            raise InputError(
                f"In data set {number} only {share:.0%} of the cells have an exceedance and at "
                f"most {support.max_missing:.0%} missing steps; the estimator needs "
                f"{support.min_land:.0%}. Leave that set out."
            )
        if data.ties[data.land].mean() > support.max_ties:
            warnings.warn(
                "Some data sets have more tied values than the estimator was trained on: "
                "do not trust their estimates.",
                Pm25mapWarning,
                stacklevel=2,
            )
        return data


def _span(bounds: tuple[float, float]) -> str:
    return f"{bounds[0]:g}" if bounds[0] == bounds[1] else f"{bounds[0]:g} to {bounds[1]:g}"
