"""Huser-Wadsworth records like real ones: uneven, serially dependent, with seasons and trends."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from scipy import special

from pm25map.models.windows.chi import empirical_chi, half_window_lags
from pm25map.models.windows.windows import Windows, along
from pm25map.processes.base import Lattice, Parameters, Process
from pm25map.processes.gaussian import both_exceed, only_first_exceeds
from pm25map.processes.huser_wadsworth_law import chi_by_level, survival
from pm25map.processes.nugget import add_nugget, chi_with_nugget
from pm25map.processes.textures import persist
from pm25map.processes.uneven import Regime, draw_regimes
from pm25map.record.options import Preparation
from pm25map.record.ranks import Exceedances, in_cache
from pm25map.record.timeline import Timeline
from pm25map.training.climates import Climate, Texture

_SCORES = np.linspace(-3, 4, 29)  # Gaussian scores of the levels at which chi is tabulated
_LEVELS = tuple(special.ndtr(_SCORES).tolist())
_ANGLES = np.linspace(1e-4, np.pi / 2, 33)
_RARITIES = special.ndtr(-_SCORES)[:, None]
_GAUSSIAN_APART = only_first_exceeds(_RARITIES, _ANGLES) / _RARITIES  # 1 - chi
_PAIRS, _STEPS = 12, 150  # samples from which the chi of a record with seasons is worked out


@dataclass(frozen=True)
class Weather:
    """A record before any season, trend or unit is put on it."""

    parameters: Parameters
    scores: np.ndarray
    """On standard normal margins, shaped (rows, columns, steps)."""
    chi: np.ndarray
    """Of cells half a window apart, at each of `_LEVELS`."""
    texture: Texture

    def with_nugget(self, nugget: float, rng: np.random.Generator) -> "Weather":
        chi = [chi_with_nugget(c, nugget, tau) for c, tau in zip(self.chi, _LEVELS, strict=True)]
        return replace(self, scores=add_nugget(self.scores, nugget, rng), chi=np.array(chi))


def _pairs(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The sites half a window apart, eastwards and northwards, shaped (2, pairs) for each end."""
    sites = np.arange(size * size).reshape(size, size)
    first, second = zip(*(along(sites, lag) for lag in half_window_lags(size)), strict=True)
    return np.stack([s.ravel() for s in first]), np.stack([s.ravel() for s in second])


def related_weather(
    process: Process,
    lattice: Lattice,
    lengths: Sequence[int],
    prior_rng: np.random.Generator,
    rng: np.random.Generator,
) -> Iterator[Weather]:
    """Records that share their ground and a pool of fields, with their own delta and order."""
    shared = process.draw(prior_rng)
    regimes = draw_regimes(shared, lattice, rng)
    steps = max(*lengths, sum(lengths) // 4)
    pools = [_fields(regime, math.ceil(regime.share * steps) + 1, rng) for regime in regimes]
    ends = _pairs(lattice.rows)
    angles = np.ravel([np.arccos(r.correlation(*ends).clip(0, 1)).mean(axis=1) for r in regimes])
    shares = np.repeat([regime.share / 2 for regime in regimes], 2)

    def texture(delta: float, count: int) -> np.ndarray:
        regime = regimes[0] if rng.random() < regimes[0].share else regimes[-1]
        local = (1 - delta) / math.hypot(delta, 1 - delta)  # about W's share of the spread
        return local * _fields(regime, count, rng).T

    for length in lengths:
        delta = process.draw(prior_rng)["delta"]
        memory = 0.0 if rng.random() < 0.4 else 0.85 * rng.random() ** 1.3
        fields = _sequence(pools, regimes[0].share, length, memory, rng)
        common = persist(rng.standard_normal(length, dtype=np.float32), memory)
        (scores,) = _mix(fields.T, -special.log_ndtr(-common), delta)
        chi = chi_by_level(angles, delta, _LEVELS) @ shares
        yield Weather(
            {**shared, "delta": delta},
            scores.reshape(lattice.rows, lattice.columns, -1),
            chi,
            partial(texture, delta),
        )


def _fields(regime: Regime, count: int, rng: np.random.Generator) -> np.ndarray:
    generator = torch.Generator().manual_seed(int(rng.integers(2**32)))  # thrice numpy's speed
    noise = torch.randn(count, regime.factor.shape[1], generator=generator, dtype=torch.float32)
    return noise.numpy() @ regime.factor.T


def _sequence(
    pools: list[np.ndarray], share: float, steps: int, memory: float, rng: np.random.Generator
) -> np.ndarray:
    """Fields shaped (steps, sites). Calm and rough steps come in spells, each kind persistent."""
    order = persist(rng.standard_normal(steps), rng.uniform(memory, 0.98)).argsort()
    fields = np.empty((steps, pools[0].shape[1]), np.float32)
    for pool, when in zip(pools, np.split(order, [round(share * steps)]), strict=False):
        picked = pool[rng.permutation(len(pool))[: len(when)]]
        picked *= rng.choice(np.array([-1, 1], np.float32), (len(when), 1))
        fields[np.sort(when)] = persist(picked, memory)
    return fields


@in_cache
def _mix(fields: np.ndarray, log_r: np.ndarray, delta: float) -> tuple[np.ndarray]:
    """Gaussian scores of the process, from those of W (sites, steps) and from log R."""
    log_z = torch.from_numpy(np.multiply(fields, 0.5**0.5, order="C")).erfc_().numpy()
    np.log(np.maximum(log_z, 1e-12, out=log_z), out=log_z)
    log_z *= delta - 1
    log_z += delta * log_r + (1 - delta) * math.log(2)
    tail = torch.from_numpy(survival(log_z, delta)).clamp_(1e-7, 1 - 1e-7)
    return (tail.mul_(-2).add_(1).erfinv_().mul_(2**0.5).numpy(),)


def draw_timeline(steps: int, rng: np.random.Generator) -> Timeline:
    """Mostly months for short records and days for long ones."""
    chances = (0.1, 0.15, 0.75) if steps > 1100 else (0.82, 0.08, 0.1)
    per_year = rng.choice([12, 52.18, 365.25], p=chances)
    years = (np.arange(steps) + 0.5) / per_year
    return Timeline.dated(years, years % 1 if per_year > 12 else (np.arange(steps) % 12 + 0.5) / 12)


def draw_preparation(tau: float, timeline: Timeline, rng: np.random.Generator) -> Preparation:
    season, trend = divmod(int(rng.choice(4, p=[0.33, 0.05, 0.12, 0.5])), 2)
    season = season and timeline.phase is not None
    return Preparation(tau=tau, deseasonalize=bool(season), detrend=bool(trend))


def long_run_chi(
    weather: Weather, climate: Climate, preparation: Preparation, rng: np.random.Generator
) -> float:
    """The chi(tau) that the ranked record would show if it went on for ever.

    A season or trend that is left in moves each cell's threshold from step to step. Two cells
    then part where the weather parts them, and where their thresholds differ.
    """
    rare = 1 - preparation.tau
    steps = weather.scores.shape[-1]
    first, second = (end.ravel() for end in _pairs(len(weather.scores)))
    picks, when = (
        ((np.arange(_PAIRS) + rng.random(_PAIRS)) * len(first) / _PAIRS).astype(int),
        np.arange(steps),
    )
    if steps > 2 * _STEPS:
        when = (np.arange(_STEPS) * (5**0.5 - 1) / 2 % 1 * steps).astype(int)
    left_in = climate.left_in(preparation, np.stack([first[picks], second[picks]]), when)
    if left_in is None:
        return float(np.interp(special.ndtri(preparation.tau), _SCORES, weather.chi))
    shift, spread = left_in
    level = np.quantile(shift, preparation.tau, axis=-1, keepdims=True) + 0.5
    for _ in range(8):  # Newton's method for each cell's quantile
        z = (level - shift) / spread
        density = (np.exp(-z * z / 2) / spread).mean(axis=-1, keepdims=True) / (2 * np.pi) ** 0.5
        excess = special.ndtr(-z).mean(axis=-1, keepdims=True) - rare
        level += (excess / np.maximum(density, 1e-3)).clip(-1, 1)
    one, other = ((level - shift) / spread).clip(-6, 6) + 1e-9
    # The pair is taken as Gaussian, with the correlation that gives its chi at their mean level.
    alike = [
        np.interp(1 - chi, row, _ANGLES)
        for chi, row in zip(weather.chi, _GAUSSIAN_APART, strict=True)
    ]
    both = both_exceed(one, other, np.interp((one + other) / 2, _SCORES, alike))
    return float(np.clip(both.mean() / special.ndtr(-np.stack([one, other])).mean(), 0, 1))


def imperfect_removal(
    weather: Weather, climate: Climate, preparation: Preparation, data: Exceedances
) -> float:
    """How much higher chi is counted in anomalies than if season and trend had been known.

    Fitted curves leave a little of each cell's climate, and that parts neighbours in any record.
    """
    if not any(data.removed):
        return 0.0
    size, _, steps = weather.scores.shape
    ideal = weather.scores.reshape(size * size, steps)
    if left_in := climate.left_in(preparation, np.arange(size * size), np.arange(steps)):
        ideal = left_in[0] + left_in[1] * ideal
    highest_censored = int(preparation.tau * (steps + 1) + 1e-9) - 1
    above = (ideal > np.sort(ideal)[:, highest_censored, None]).reshape(data.valid.shape)
    one = Windows((size, size), size)
    found, known = (empirical_chi(d, one) for d in (data, replace(data, score=above & data.valid)))
    return float(np.nan_to_num(found - known).item())
