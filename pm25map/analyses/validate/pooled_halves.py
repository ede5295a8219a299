"""The second pass of `validate`: each half's pooled layers, and plain methods on its rings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pm25map.analyses.validate.correlation_map import correlation
from pm25map.engine.plan import Sample
from pm25map.models.pooling.rings import Rings
from pm25map.models.pooling.second_pass import Pooling
from pm25map.models.regional.common_factor import gaussian_chi

_NEAR_ENOUGH = 0.1  # the share by which the lattice may miss a ring's distance


def prefixed(prefix: str, named: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + name: value for name, value in named.items()}


def under(prefix: str, named: Mapping[str, Any]) -> dict[str, Any]:
    return {name.removeprefix(prefix): v for name, v in named.items() if name.startswith(prefix)}


@dataclass(frozen=True)
class PooledHalves:
    poolings: Mapping[str, Pooling]
    """By the prefix of each half's layers and samples."""

    @property
    def layers(self) -> tuple[str, ...]:
        return tuple(
            prefix + name
            for prefix, own in self.poolings.items()
            for name in (*own.layers, *_plain_names(own))
        )

    def fit(self, samples: Sequence[Sample]) -> dict[str, Any]:
        fitted = {}
        for prefix, pooling in self.poolings.items():
            own = [under(prefix, sample) for sample in samples]
            rings, tau = pooling.rings(own), pooling.model.settings.tau
            plain = [_plain(rings, km, tau) for km in pooling.distances] if rings else []
            fitted[prefix] = pooling.fit(own), np.concatenate(plain) if plain else None
        return fitted

    def apply(
        self, fitted: dict[str, Any], rows: slice, columns: slice, layers: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        found: dict[str, np.ndarray] = {}
        for prefix, pooling in self.poolings.items():
            pooled, plain = fitted[prefix]
            found |= prefixed(prefix, pooling.apply(pooled, rows, columns, under(prefix, layers)))
            if plain is not None:
                planes = pooling.at_windows(plain, rows, columns)
                found |= prefixed(prefix, dict(zip(_plain_names(pooling), planes, strict=True)))
        return found


def _plain_names(pooling: Pooling) -> list[str]:
    return [f"{method} {km}" for km in pooling.distances for method in ("counted", "gaussian")]


def _plain(rings: Rings, km: int, tau: float) -> np.ndarray:
    pairs, normal = rings.pairs(km), rings.normal
    found = [correlation(normal[a], normal[b]) for a, b in pairs.pieces(normal.shape[1])]
    chi = gaussian_chi(np.nan_to_num(np.concatenate(found)), tau)
    distance, gaussian = rings.means(pairs, pairs.km, chi)
    planes = np.stack([rings.counted(pairs).value, gaussian])
    return np.where(np.abs(distance / km - 1) < _NEAR_ENOUGH, planes, np.nan)
