"""The priors that the built-in processes share."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pm25map.errors import InputError

Bounds = tuple[float, float]
Prior = Mapping[str, Bounds]

_CELL_KM = 11.1195  # the height of a 0.1 degree cell, for which the map prior was set in km
MAP_RANGE, STUDY_RANGE = (20 / _CELL_KM, 1250 / _CELL_KM), (2.0, 10.0)
MAP_ELLIPSE = {"stretch": (0.5, 3.5), "rotation": (-math.pi / 2, 0.0)}


@dataclass(frozen=True, eq=False)
class WidePrior(Mapping[str, Bounds]):
    """Uniform in the azimuth of the long axis, and in the logarithms of the mean range, the
    smoothness and the axis ratio. As a mapping it gives each parameter's outer bounds.

    The density of delta falls in a line to a ninth, because real records mostly have it low.
    """

    mean_range: Bounds = (1.5, 200.0)
    """The geometric mean of the two axes' ranges, in cell heights."""
    smoothness: Bounds = (0.2, 4.0)
    delta: Bounds = (0.0, 1.0)
    axis_ratio: float = 5.0

    @classmethod
    def with_outer_bounds(cls, outer: Prior) -> "WidePrior":
        ratio, (low, high) = outer.get("stretch", (1, 1))[1], outer["range"]
        mean_range = low * ratio**0.5, high / ratio**0.5
        return cls(mean_range, outer["smoothness"], outer["delta"], ratio)

    def _bounds(self) -> dict[str, Bounds]:
        ratio, (low, high) = self.axis_ratio, self.mean_range
        return {
            "range": (low / ratio**0.5, high * ratio**0.5),
            "smoothness": self.smoothness,
            "delta": self.delta,
            **({**MAP_ELLIPSE, "stretch": (1 / ratio, ratio)} if ratio > 1 else {}),
        }

    def __getitem__(self, name: str) -> Bounds:
        return self._bounds()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._bounds())

    def __len__(self) -> int:
        return len(self._bounds())

    def with_bounds(self, bounds: Prior) -> "WidePrior":
        """Those of `range` are taken for the mean range."""
        if bounds.keys() & MAP_ELLIPSE.keys():
            raise InputError(
                "The wide prior favours no direction, so its stretch and rotation cannot be "
                "bounded: choose the map prior."
            )
        return replace(
            self,
            mean_range=bounds.get("range", self.mean_range),
            smoothness=bounds.get("smoothness", self.smoothness),
            delta=bounds.get("delta", self.delta),
        )

    def draw(self, rng: np.random.Generator) -> dict[str, float]:
        logs = np.log([self.mean_range, self.smoothness, (1 / self.axis_ratio, self.axis_ratio)])
        mean_range, smoothness, stretch = np.exp(rng.uniform(*logs.T)).tolist()
        low, high = self.delta
        drawn = {
            "range": mean_range / stretch**0.5,
            "smoothness": smoothness,
            "delta": low + (high - low) * (9 - math.sqrt(81 - 80 * rng.random())) / 8,
            "stretch": stretch,
            "rotation": float(rng.uniform(*MAP_ELLIPSE["rotation"])),
        }
        return {name: drawn[name] for name in self}
