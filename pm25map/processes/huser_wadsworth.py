"""The process Z = R^delta W^(1 - delta) of Huser and Wadsworth (2019).

R is unit Pareto, one per step, and W a Matern Gaussian process on unit Pareto margins. Everything
here works with log Z, a weighted sum of two unit exponentials.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from pm25map.processes.base import Lattice, Parameters, Process
from pm25map.processes.gaussian import as_record, gaussian_fields
from pm25map.processes.limits import check_parameters


def survival(x: np.ndarray, delta: float) -> np.ndarray:
    """P(log Z > x) for x >= 0, in a form that is exact at and near delta = 1/2."""
    heavy, light = max(float(delta), 1 - float(delta)), min(float(delta), 1 - float(delta))
    scaled = x / heavy
    if light < 1e-12:
        return np.exp(-scaled)
    gap = (heavy - light) / light
    if gap > 0.5:  # far enough from 1/2 that nothing cancels, and exp is faster than expm1
        return np.exp(-scaled) * (1 + 1 / gap) - np.exp(x / -light) / gap
    excess = scaled if gap < 1e-12 else np.expm1(scaled * -gap) / -gap
    return np.exp(-scaled) * (1 + excess)


def _mix(log_w: np.ndarray, delta: float, rng: np.random.Generator) -> np.ndarray:
    """Uniform margins of Z, from log W shaped (sites, steps)."""
    log_r = np.asarray(rng.standard_exponential(log_w.shape[1]), log_w.dtype)
    return 1 - survival(delta * log_r + (1 - delta) * log_w, delta)


class HuserWadsworth(Process):
    """Parameters: those of the Gaussian process, and delta."""

    name = "hw"

    def simulate(
        self, parameters: Parameters, lattice: Lattice, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        check_parameters("hw", parameters)
        fields = gaussian_fields(parameters, lattice, steps, rng).astype(float)
        log_w = -np.log(special.ndtr(-fields))
        return as_record(_mix(log_w, parameters["delta"], rng), lattice)

    def _family(
        self,
        lattice: Lattice,
        lengths: Sequence[int],
        prior_rng: np.random.Generator,
        rng: np.random.Generator,
    ) -> Iterator[tuple[Parameters, np.ndarray]]:
        """Share one pool of Gaussian fields; each record has its own picks, signs, R and delta."""
        import torch  # its erfc is several times faster than scipy's

        shared = self.draw(prior_rng)
        pool = max(*lengths, sum(lengths) // 4)
        fields = torch.from_numpy(gaussian_fields(shared, lattice, pool, rng).T.copy()) * 0.5**0.5
        log_w = -np.log(torch.erfc(torch.cat([fields, -fields])).numpy() / 2)
        for steps in lengths:
            parameters = {**shared, "delta": self.draw(prior_rng)["delta"]}
            picks = rng.permutation(pool)[:steps] + pool * rng.integers(2, size=steps)
            yield parameters, as_record(_mix(log_w[picks].T, parameters["delta"], rng), lattice)
