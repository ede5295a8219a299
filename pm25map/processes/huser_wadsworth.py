"""The process Z = R^delta W^(1 - delta) of Huser and Wadsworth (2019).

R is unit Pareto, one per step, and W a Matern Gaussian process on unit Pareto margins. Everything
here works with log Z, a weighted sum of two unit exponentials.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar

import numpy as np
from scipy import special

from pm25map.processes.base import Lattice, Parameters
from pm25map.processes.built_in import BuiltIn
from pm25map.processes.gaussian import Gaussian, as_record, gaussian_fields, matern_angle
from pm25map.processes.huser_wadsworth_law import survival, tabulated_chi
from pm25map.processes.priors import WidePrior


def _mix(log_w: np.ndarray, delta: float, rng: np.random.Generator) -> np.ndarray:
    """Uniform margins of Z, from log W shaped (sites, steps)."""
    log_r = np.asarray(rng.standard_exponential(log_w.shape[1]), log_w.dtype)
    return 1 - survival(delta * log_r + (1 - delta) * log_w, delta)


class HuserWadsworth(BuiltIn):
    """Parameters: those of the Gaussian process, and delta."""

    name = "hw"
    limits: ClassVar = {**Gaussian.limits, "delta": (0.0, 1.0)}
    priors: ClassVar = {
        "wide": WidePrior(),
        **{name: {**prior, "delta": (0.0, 1.0)} for name, prior in Gaussian.priors.items()},
    }

    @classmethod
    def chi_at(cls, h: np.ndarray, parameters: Mapping[str, np.ndarray], tau: float) -> np.ndarray:
        return tabulated_chi(matern_angle(h, parameters["smoothness"]), parameters["delta"], tau)

    def simulate(
        self, parameters: Parameters, lattice: Lattice, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        self.check(parameters)
        fields = gaussian_fields(parameters, lattice, steps, rng).astype(float)
        log_w = -np.log(special.ndtr(-fields))
        return as_record(_mix(log_w, parameters["delta"], rng), lattice)

    def _related_records(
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
