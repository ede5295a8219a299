"""Convert a window's layers to the quantities that are pooled, and convert those back."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pm25map.layers import FAMILY_LAYERS, WITH_ENDS
from pm25map.models.pooling.fay_herriot import NOISE_SHARE, Estimate, Z

Layers = Mapping[str, np.ndarray]

POOLED = {"chi_fitted": "chi_pooled", "mean_range": "mean_range_pooled", "delta": "delta_pooled"}
CELL = "cell km"
_EDGE = 1e-6  # keeps chi from 0 and 1, where its transform is infinite
_TAIL_RELIABILITY = 0.3
"""The data say little of a window's family and exponents, so their posteriors follow only about
this share of the evidence. A probability's sampling variance is the same share of p (1 - p)."""
_DELTA_RELIABILITY = 0.75  # 1 - (delta's usual posterior variance) / (its prior variance)
_DELTA = list(POOLED).index("delta")


@dataclass(frozen=True)
class Quantities:
    """The quantities that a map pools, stacked along a first axis.

    First come those of `POOLED`, then the probabilities of the families, and then one for each
    `rare` layer: the logarithm of the exponent log chi(rare) / log chi(tau). That exponent hardly
    depends on the strength of dependence. It is near 1 for a max-stable process, and log(rarity) /
    log(1 - tau) for an inverted one.
    """

    probabilities: tuple[str, ...]
    """Which of `prob_dependent` and the `FAMILY_LAYERS` the estimator gives."""
    rare: Mapping[str, float]
    """The probability that a step passes each layer's level, in descending order."""
    tau: float

    @property
    def families(self) -> tuple[str, ...]:
        return self.probabilities[1:]

    @cached_property
    def replaced(self) -> tuple[str, ...]:
        """The layers in which the pooled value replaces the window's own."""
        return *self.probabilities, *_with_ends(self.rare)

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The windows' layers that pooling starts from."""
        return *_with_ends(POOLED), *map(unpooled, self.replaced), CELL

    @cached_property
    def regressed(self) -> slice:
        """The quantities regressed on the madograms. An exponent's slopes would be mostly noise."""
        return slice(len(POOLED) + len(self.families))

    def noise(self, direct: Estimate) -> np.ndarray:
        """The sampling variance of the residuals."""
        noise = NOISE_SHARE * direct.variance
        noise[len(POOLED) : self.regressed.stop] *= _TAIL_RELIABILITY / NOISE_SHARE
        return noise

    def kept(self, direct: Estimate, true_variance: np.ndarray) -> np.ndarray:
        """Return the share of its residual that each estimate should keep.

        The estimator's prior has already shrunk some quantities, so these are shrunk less here.
        """
        kept = true_variance / (true_variance + self.noise(direct))
        kept[_DELTA] /= _DELTA_RELIABILITY
        kept[len(POOLED) :] /= _TAIL_RELIABILITY
        return kept

    def direct(self, layers: Layers) -> Estimate:
        """Stack the windows' own estimates. The range is in cells, as the madogram's lags are."""
        chi, mean_range, delta = (_interval(layers, name) for name in POOLED)
        stack = [chi, np.log(mean_range / layers[CELL]), delta]
        for name in self.families:
            chance = layers[unpooled(name)]
            reach = Z * np.sqrt(chance * (1 - chance))
            stack.append(np.stack([chance, chance - reach, chance + reach]))
        for name in self.rare:
            stack.append(_log_log(_interval(layers, unpooled(name))) - _log_log(chi[0]))
        return Estimate(*np.stack(stack, axis=1))

    def layers(
        self, direct: Estimate, pooled: Estimate, shares: np.ndarray, credit: float, layers: Layers
    ) -> dict[str, np.ndarray]:
        """Convert the `pooled` quantities to the map's layers.

        `layers` holds the windows' own values, and `shares` how much of each residual was removed.
        """
        chi, log_range, delta = np.stack([part[: len(POOLED)] for part in pooled], axis=1)
        intervals = chi.clip(0, 1), np.exp(log_range) * layers[CELL], delta.clip(0, 1)
        with_ends = dict(zip(POOLED.values(), intervals, strict=True))
        chi_move = _log_log(chi[0]) - _log_log(direct.value[0])
        ceiling = intervals[0]
        for number, (name, rarity) in enumerate(self.rare.items(), start=self.regressed.stop):
            # A rare level follows the pooled chi as far as its exponent is pooled.
            move = pooled.value[number] - direct.value[number] + shares[number] * chi_move
            with_ends[name] = _interval(layers, unpooled(name)) ** np.exp(move)
            if credit and rarity < 1 - self.tau:  # chi never rises with the level
                with_ends[name] = ceiling = np.minimum(with_ends[name], ceiling)
        chances = pooled.value[len(POOLED) : self.regressed.stop].clip(0)
        probabilities = dict(zip(self.families, chances / chances.sum(axis=0), strict=True))
        if self.probabilities:
            above_half = special.ndtr((delta[0] - 0.5) / np.sqrt(direct.variance[_DELTA]))
            dependent = _prob_dependent(probabilities, above_half, credit, layers)
            probabilities["prob_dependent"] = dependent
        return by_end(with_ends) | probabilities


def unpooled(name: str) -> str:
    """Return the name under which tiles store a window's own value of a replaced layer."""
    return f"unpooled {name}"


def by_end(intervals: Layers) -> dict[str, np.ndarray]:
    """Split stacks of an estimate and the two ends of its interval into named layers."""
    return {
        name + end: plane
        for name, planes in intervals.items()
        for end, plane in zip(WITH_ENDS, planes, strict=True)
    }


def _prob_dependent(
    families: Layers, above_half: np.ndarray, credit: float, layers: Layers
) -> np.ndarray:
    """Return the probability of Brown-Resnick, or of Huser-Wadsworth with delta of 1/2 or more.

    `above_half` is the pooled probability of such a delta within the Huser-Wadsworth family. That
    is the only family of an estimator that does not choose among them.
    """
    hw, max_stable = FAMILY_LAYERS[:2]
    given_hw = layers[unpooled("prob_dependent")] - layers.get(unpooled(max_stable), 0)
    given_hw = (given_hw / (layers.get(unpooled(hw), 1) + 1e-12)).clip(0, 1)
    given_hw += credit * (above_half - given_hw)
    return (families.get(hw, 1) * given_hw + families.get(max_stable, 0)).clip(0, 1)


def _with_ends(names: Iterable[str]) -> list[str]:
    return [name + end for name in names for end in WITH_ENDS]


def _interval(layers: Layers, name: str) -> np.ndarray:
    return np.stack([layers[name + end] for end in WITH_ENDS])


def _log_log(chi: np.ndarray) -> np.ndarray:
    return np.log(-np.log(chi.clip(_EDGE, 1 - _EDGE)))
