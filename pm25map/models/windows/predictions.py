"""What windows' fits predict of chi at other distances and levels."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pm25map.models.windows.chi import half_window_lags
from pm25map.models.windows.ground import Ground
from pm25map.processes.built_in import BuiltIn
from pm25map.processes.nugget import chi_with_nugget

_HALVINGS = 10


@dataclass(frozen=True)
class Predictor:
    process: type[BuiltIn]
    parameters: dict[str, np.ndarray]
    """With the range in km."""
    ground: Ground
    window: int
    nugget: np.ndarray | float = 0.0

    def through(self, chi_fitted: np.ndarray, tau: float) -> "Predictor":
        """The same model, with its range scaled so that it passes through the map's `chi_fitted`.

        An estimator may give that layer directly, with all that lifts it in the record.
        """
        scaled = replace(self, parameters=dict(self.parameters))
        for halving in range(_HALVINGS):
            step = np.exp(np.where(scaled.half_a_window(tau) < chi_fitted, 2.0, -2.0) / 2**halving)
            scaled.parameters["range"] = scaled.parameters["range"] * step
        return scaled

    def chi(self, lag: tuple[Any, Any], tau: float) -> np.ndarray:
        """So many cells north and east."""
        north, east = lag[0] * self.ground.height, lag[1] * self.ground.height * self.ground.aspect
        clean = np.asarray(self.process.chi(self.parameters, east, north, tau))
        return chi_with_nugget(clean, self.nugget, tau)

    def half_a_window(self, tau: float) -> np.ndarray:
        return np.mean([self.chi(lag, tau) for lag in half_window_lags(self.window)], axis=0)
