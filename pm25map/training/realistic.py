"""Simulate the weather of realistic records, in any family, and work out their true chi."""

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
from pm25map.processes.brown_resnick import MaxStableLaw, semivariance_of
from pm25map.processes.gaussian import (
    add_nugget,
    both_exceed,
    chi_of_angle,
    chi_with_nugget,
    only_first_exceeds,
)
from pm25map.processes.geometry import with_mean_range
from pm25map.processes.huser_wadsworth import HuserWadsworth, chi_by_level, survival
from pm25map.record.options import Preparation
from pm25map.record.ranks import Exceedances, in_cache
from pm25map.record.timeline import Timeline
from pm25map.training.fields import MaxLinear, Regime, draw_regimes, moving_maximum
from pm25map.training.imperfections import Climate, Texture, persist

_SCORES = np.linspace(-3, 4.5, 31)  # Gaussian scores of the levels at which chi is tabulated
_LEVELS = tuple(special.ndtr(_SCORES).tolist())
_ANGLES = np.linspace(1e-4, np.pi / 2, 33)
_RARITIES = special.ndtr(-_SCORES)[:, None]
_GAUSSIAN_APART = only_first_exceeds(_RARITIES, _ANGLES) / _RARITIES  # 1 - chi
_STEPS = 150  # the steps that are sampled to compute the chi of a record with seasons
_MATCHED_TAU = 0.9  # the level at which the families have the same chi
_LARGEST_SEMIVARIANCE = 8.0  # half a window apart, where chi is then 0.14; more is slow to simulate
_SAMPLED_PAIRS = 48  # the pairs that are sampled to compute a max-stable field's chi
_LONGEST_MEMORY = 24  # steps


@dataclass(frozen=True)
class Weather:
    """A record before it is given a season, a trend or units."""

    parameters: Parameters
    scores: np.ndarray
    """On standard normal margins, shaped (rows, columns, steps)."""
    chi: np.ndarray
    """The chi of cells half a window apart, at each of `_LEVELS`."""
    texture: Texture

    def with_nugget(self, nugget: float, rng: np.random.Generator) -> "Weather":
        chi = [chi_with_nugget(c, nugget, tau) for c, tau in zip(self.chi, _LEVELS, strict=True)]
        return replace(self, scores=add_nugget(self.scores, nugget, rng), chi=np.array(chi))


def _pairs(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return both ends of the pairs half a window apart, each shaped (east or north, pairs)."""
    sites = np.arange(size * size).reshape(size, size)
    first, second = zip(*(along(sites, lag) for lag in half_window_lags(size)), strict=True)
    return np.stack([s.ravel() for s in first]), np.stack([s.ravel() for s in second])


def related_weather(
    process: Process,
    lattice: Lattice,
    lengths: Sequence[int],
    prior_rng: np.random.Generator,
    rng: np.random.Generator,
    family: str = "hw",
) -> Iterator[Weather]:
    """Yield records that share their ground and their costly draws.

    A record of another of the `FAMILIES` is the twin of a Huser-Wadsworth record, and carries its
    `parameters`. It has the same ground, kinds of step, serial dependence and texture, so only the
    tails can tell the two apart.
    """
    shared = process.draw(prior_rng)
    regimes = draw_regimes(shared, lattice, rng)

    def texture(delta: float, count: int) -> np.ndarray:
        regime = regimes[0] if rng.random() < regimes[0].share else regimes[-1]
        local = (1 - delta) / math.hypot(delta, 1 - delta)  # about W's share of the spread
        return local * _fields(regime, count, rng).T

    if family == "hw":
        deltas = [process.draw(prior_rng)["delta"] for _ in lengths]
        records = _huser_wadsworth_records(regimes, lengths, deltas, rng)
    else:
        deltas = [shared["delta"]] * len(lengths)
        law = MaxStableLaw(inverted=family == "inverted")
        records = _max_stable_records(law, shared, regimes, lengths, rng)
    for delta, (scores, chi) in zip(deltas, records, strict=True):
        yield Weather(
            {**shared, "delta": delta},
            scores.reshape(lattice.rows, lattice.columns, -1),
            chi,
            partial(texture, delta),
        )


def _draw_memory(rng: np.random.Generator) -> float:
    """Draw the lag-one correlation of a record's normal scores."""
    return 0.0 if rng.random() < 0.4 else 0.85 * rng.random() ** 1.3


def _spells(share: float, steps: int, memory: float, rng: np.random.Generator) -> list[np.ndarray]:
    """Split the steps into spells of calm steps, which have this share, and of rough ones."""
    order = persist(rng.standard_normal(steps), rng.uniform(memory, 0.98)).argsort()
    return [np.sort(when) for when in np.split(order, [round(share * steps)])]


def _huser_wadsworth_records(
    regimes: list[Regime], lengths: Sequence[int], deltas: list[float], rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each record's scores (sites, steps) and its chi by level, from one pool of fields."""
    pooled = max(*lengths, sum(lengths) // 4)
    pools = [_fields(regime, math.ceil(regime.share * pooled) + 1, rng) for regime in regimes]
    ends = _pairs(math.isqrt(len(regimes[0].east)))
    angles = np.ravel([np.arccos(r.correlation(*ends).clip(0, 1)).mean(axis=1) for r in regimes])
    shares = np.repeat([regime.share / 2 for regime in regimes], 2)
    for steps, delta in zip(lengths, deltas, strict=True):
        memory = _draw_memory(rng)
        fields = np.empty((steps, pools[0].shape[1]), np.float32)
        for pool, when in zip(pools, _spells(regimes[0].share, steps, memory, rng), strict=False):
            picked = pool[rng.permutation(len(pool))[: len(when)]]
            picked *= rng.choice(np.array([-1, 1], np.float32), (len(when), 1))
            fields[when] = persist(picked, memory)
        common = persist(rng.standard_normal(steps, dtype=np.float32), memory)
        (scores,) = _mix(fields.T, -special.log_ndtr(-common), delta)
        yield scores, chi_by_level(angles, delta, _LEVELS) @ shares


def matching_power_law(law: MaxStableLaw, parameters: Parameters, size: int) -> tuple[float, float]:
    """Return the scale and power of a semivariogram, scale * (distance / range) ** power.

    It is chosen to give the chi of this Huser-Wadsworth process, one cell and half a window apart.
    """
    distances = np.array([1, size // 2]) / with_mean_range(parameters)["mean_range"]
    shape = {name: np.asarray(value) for name, value in parameters.items()}
    chi = HuserWadsworth.chi_at(distances, shape, _MATCHED_TAU)
    semivariances = semivariance_of(law.coefficient(chi, _MATCHED_TAU))
    near, far = semivariances.clip(1e-8, [0.8 * _LARGEST_SEMIVARIANCE, _LARGEST_SEMIVARIANCE])
    power = float(np.clip(math.log(far / near, size // 2), 0.1, 2))
    return far / distances[1] ** power, power


def _max_stable_records(
    law: MaxStableLaw,
    twin: Parameters,
    regimes: list[Regime],
    lengths: Sequence[int],
    rng: np.random.Generator,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield records of a Brown-Resnick process, or its inverse, whose chi matches its twin's."""
    size = math.isqrt(len(regimes[0].east))
    scale, power = matching_power_law(law, twin, size)
    simulators = [MaxLinear(scale * regime.distances() ** power, rng) for regime in regimes]
    first, second = (end.ravel() for end in _pairs(size))
    sampled = _spread_over(len(first), min(_SAMPLED_PAIRS, len(first)), rng)
    chi = np.zeros(len(_LEVELS))
    for regime, simulator in zip(regimes, simulators, strict=True):
        coefficients = simulator.coefficients(first[sampled], second[sampled])
        chi += regime.share * law.chi(coefficients, np.array(_LEVELS)[:, None]).mean(axis=1)
    for steps in lengths:
        memory = _draw_memory(rng)
        frechet = np.empty((steps, size * size), np.float32)
        angles = np.arccos(memory ** np.arange(1, _LONGEST_MEMORY))
        shared = 2 - law.coefficient(chi_of_angle(angles, _MATCHED_TAU), _MATCHED_TAU)
        shared = shared[shared > 0.01]
        spells = _spells(regimes[0].share, steps, memory, rng)
        for simulator, when in zip(simulators, spells, strict=False):
            frechet[when] = moving_maximum(simulator.draw(len(when) + len(shared), rng), shared)
        above = torch.from_numpy(frechet.T.copy()).reciprocal_().neg_().expm1_().neg_()
        yield _normal_scores(above) * np.float32(-1 if law.inverted else 1), chi


def _spread_over(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """A stratified sample of the numbers below `count`."""
    return ((np.arange(size) + rng.random(size)) * count / size).astype(int)


def _normal_scores(chance_above: torch.Tensor) -> np.ndarray:
    return chance_above.clamp_(1e-7, 1 - 1e-7).mul_(-2).add_(1).erfinv_().mul_(2**0.5).numpy()


def _fields(regime: Regime, count: int, rng: np.random.Generator) -> np.ndarray:
    generator = torch.Generator().manual_seed(int(rng.integers(2**32)))  # thrice numpy's speed
    noise = torch.randn(count, regime.factor.shape[1], generator=generator, dtype=torch.float32)
    return noise.numpy() @ regime.factor.T


@in_cache
def _mix(fields: np.ndarray, log_r: np.ndarray, delta: float) -> tuple[np.ndarray]:
    """Return the process's normal scores, from those of W (sites, steps) and from log R."""
    log_z = torch.from_numpy(np.multiply(fields, 0.5**0.5, order="C")).erfc_().numpy()
    np.log(np.maximum(log_z, 1e-12, out=log_z), out=log_z)
    log_z *= delta - 1
    log_z += delta * log_r + (1 - delta) * math.log(2)
    return (_normal_scores(torch.from_numpy(survival(log_z, delta))),)


def draw_timeline(steps: int, rng: np.random.Generator) -> Timeline:
    """Draw the dates of a record: mostly months if it is short, and days if it is long."""
    chances = (0.1, 0.15, 0.75) if steps > 1100 else (0.82, 0.08, 0.1)
    per_year = rng.choice([12, 52.18, 365.25], p=chances)
    years = (np.arange(steps) + 0.5) / per_year
    return Timeline.dated(years, years % 1 if per_year > 12 else (np.arange(steps) % 12 + 0.5) / 12)


def draw_preparation(tau: float, timeline: Timeline, rng: np.random.Generator) -> Preparation:
    season, trend = divmod(int(rng.choice(4, p=[0.33, 0.05, 0.12, 0.5])), 2)
    season = season and timeline.phase is not None
    return Preparation(tau=tau, deseasonalize=bool(season), detrend=bool(trend))


def long_run_chi(
    weather: Weather,
    climate: Climate,
    preparation: Preparation,
    rarities: Sequence[float],
    pairs: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the chi of an infinitely long ranked record, at these exceedance probabilities.

    A season or trend that is left in moves each cell's threshold from step to step. One of two
    cells then exceeds alone either because of the weather, or because their thresholds differ. The
    result is averaged over a sample of so many `pairs`.
    """
    steps = weather.scores.shape[-1]
    first, second = (end.ravel() for end in _pairs(len(weather.scores)))
    picks = _spread_over(len(first), pairs, rng)
    when = np.arange(steps)
    if steps > 2 * _STEPS:
        when = (np.arange(_STEPS) * (5**0.5 - 1) / 2 % 1 * steps).astype(int)
    left_in = climate.left_in(preparation, np.stack([first[picks], second[picks]]), when)
    if left_in is None:
        return np.interp(-special.ndtri(rarities), _SCORES, weather.chi)
    shift, spread = left_in
    rarity = np.reshape(rarities, (-1, 1, 1, 1))
    # Newton's method for each cell's quantile, from above, on the logarithm of its exceedance rate.
    level = (shift - spread * special.ndtri(rarity)).max(axis=-1, keepdims=True)
    for _ in range(5):
        z = (level - shift) / spread
        density = (np.exp(-z * z / 2) / spread).mean(axis=-1, keepdims=True) / (2 * np.pi) ** 0.5
        rate = special.ndtr(-z).mean(axis=-1, keepdims=True)
        level += (np.log(rate / rarity) * rate / density).clip(-2, 2)
    one, other = ((level - shift) / spread).clip(-6, 7).swapaxes(0, 1) + 1e-9
    # The pair is taken as Gaussian, with the correlation that gives its chi at their mean level.
    alike = [
        np.interp(1 - chi, row, _ANGLES)
        for chi, row in zip(weather.chi, _GAUSSIAN_APART, strict=True)
    ]
    both = both_exceed(one, other, np.interp((one + other) / 2, _SCORES, alike))
    either = special.ndtr(-one) + special.ndtr(-other)
    return (2 * both.mean(axis=(1, 2)) / either.mean(axis=(1, 2))).clip(0, 1)


def imperfect_removal(
    weather: Weather, climate: Climate, preparation: Preparation, data: Exceedances
) -> float:
    """Return counted chi of the anomalies, minus its value if season and trend had been known.

    Fitted curves leave a little of each cell's climate in, which makes neighbours differ more.
    """
    if not any(data.removed):
        return 0.0
    size, _, steps = weather.scores.shape
    ideal = weather.scores.reshape(size * size, steps)
    if left_in := climate.left_in(preparation, np.arange(size * size), np.arange(steps)):
        ideal = left_in[0] + left_in[1] * ideal
    highest_censored = int(preparation.tau * (steps + 1) + 1e-9) - 1
    above = (ideal > np.sort(ideal)[:, highest_censored, None]).reshape(data.valid.shape)
    window = Windows((size, size), size)
    counted, ideal_chi = (
        empirical_chi(d, window) for d in (data, replace(data, score=above & data.valid))
    )
    return float(np.nan_to_num(counted - ideal_chi).item())
