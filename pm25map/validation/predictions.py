"""What windows' fits predict of chi at other distances and levels."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pm25map.estimator.windows import Lag
from pm25map.mapping.chi import half_window_lags
from pm25map.mapping.ground import Ground
from pm25map.mapping.job import MapJob
from pm25map.processes.built_in import BuiltIn
from pm25map.processes.catalogue import with_chi

BLOCK = 8
"""Window sizes are compared on the central block of so many cells each way..."""
LOCAL_LAGS = ((0, 2), (2, 0), (0, 4), (4, 0))
"""...by their chi at these lags."""
_HALVINGS = 10


@dataclass(frozen=True)
class Predictor:
    process: type[BuiltIn]
    parameters: dict[str, np.ndarray]
    ground: Ground
    window: int

    @classmethod
    def of(
        cls, layers: Mapping[str, np.ndarray], job: MapJob, ground: Ground
    ) -> "Predictor | None":
        """The fitted model, with its range scaled so that it passes through `chi_fitted`.

        An estimator may give that layer directly, with all that lifts it in the record.
        """
        about = job.estimator.metadata
        process = with_chi(about.process, about.prior)
        if process is None:
            return None
        predictor = cls(process, {name: layers[name] for name in about.prior}, ground, about.window)
        if "chi_fitted" in about.further:
            for halving in range(_HALVINGS):
                low = predictor.half_a_window(job.settings.tau) < layers["chi_fitted"]
                step = np.exp(np.where(low, 2.0, -2.0) / 2**halving)
                predictor.parameters["range"] = predictor.parameters["range"] * step
        return predictor

    def chi(self, lag: Lag, tau: float) -> np.ndarray:
        north, east = lag[0] * self.ground.height, lag[1] * self.ground.height * self.ground.aspect
        return np.asarray(self.process.chi(self.parameters, east, north, tau))

    def half_a_window(self, tau: float) -> np.ndarray:
        return np.mean([self.chi(lag, tau) for lag in half_window_lags(self.window)], axis=0)
