"""The Brown-Resnick r-Pareto process, with the maximum over the lattice as risk functional.

Z = R W, where R is unit Pareto and W is a spectral function whose maximum is one.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pm25map.processes.base import Lattice, Parameters
from pm25map.processes.built_in import BuiltIn
from pm25map.processes.pareto_margins import ParetoMargins
from pm25map.processes.spectral import POWER_LIMITS, POWER_PRIORS, SpectralFunctions, semivariogram
from pm25map.processes.symmetry import random_symmetry

_NEAR = 8  # sites at which a candidate is tried before it is drawn in full


def log_profiles(functions: SpectralFunctions, count: int, coefficient: float) -> np.ndarray:
    """Exact draws of log W: functions that peak at their anchor, which is uniform on the sites.

    One try at every site yields `coefficient` (the extremal one) on average; it only sizes batches.
    """
    rng = functions.rng
    nearest = np.argsort(functions.g, axis=1)[:, 1 : _NEAR + 1]
    found = [np.empty((0, len(nearest)), dtype=np.float32)]
    while (lacking := count - sum(map(len, found))) > 0:
        tries = rng.poisson((lacking + 3 * lacking**0.5) / coefficient, len(nearest))
        for site, near in enumerate(nearest):
            _, candidates = functions.draw_below(site, near, np.zeros((1, tries[site])))
            found.append(candidates[candidates.max(axis=1) <= 0])
    profiles = np.concatenate(found)
    return profiles[rng.permutation(len(profiles))[:count]]


class RPareto(BuiltIn):
    """Parameters: those of the Brown-Resnick process.

    The process is defined on the whole lattice, so a part of it is not an r-Pareto process.
    """

    name = "r-pareto"
    limits, priors = POWER_LIMITS, POWER_PRIORS

    def simulate(
        self, parameters: Parameters, lattice: Lattice, steps: int, rng: np.random.Generator
    ) -> np.ndarray:
        self.check(parameters)
        if lattice.rows * lattice.columns == 1:
            return rng.random((steps, 1, 1))
        functions = SpectralFunctions(semivariogram(parameters, lattice), rng)
        margins = ParetoMargins(functions)
        log_w = log_profiles(functions, steps, margins.coefficient)
        u = margins.uniform(log_w + rng.standard_exponential((steps, 1)))
        return u.reshape(steps, lattice.rows, lattice.columns)

    def _related_records(
        self,
        lattice: Lattice,
        lengths: Sequence[int],
        prior_rng: np.random.Generator,
        rng: np.random.Generator,
    ) -> Iterator[tuple[Parameters, np.ndarray]]:
        """Share the margins and one pool of W; each record has its own picks, R and symmetry."""
        if len(lengths) <= 2:
            yield from super()._related_records(lattice, lengths, prior_rng, rng)
            return
        parameters = self.draw(prior_rng)
        functions = SpectralFunctions(semivariogram(parameters, lattice), rng)
        margins = ParetoMargins(functions)
        pool = log_profiles(functions, max(*lengths, sum(lengths) // 4), margins.coefficient)
        for steps in lengths:
            log_r = rng.standard_exponential((steps, 1), dtype=np.float32)
            u = margins.uniform(pool[rng.permutation(len(pool))[:steps]] + log_r)
            u = u[:, random_symmetry(parameters, lattice, rng)]
            yield parameters, u.reshape(steps, lattice.rows, lattice.columns)
