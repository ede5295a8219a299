"""Simulated records on synthetic networks, prepared and summarized as a user's are."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file, save_file

from pm25map.io.files import atomic
from pm25map.models.sites.prior import FEWEST_VALUES, SITES, STEPS, TAUS, draw_parameters, targets
from pm25map.models.sites.process import Noise, simulate_sites
from pm25map.models.sites.statistics import SiteLayout, summarize_sites
from pm25map.processes.textures import log_uniform
from pm25map.record.options import Preparation
from pm25map.record.preparation import prepare
from pm25map.record.timeline import Timeline
from pm25map.training.sites.networks import draw_places, draw_valid

SHARD = 1000
_PER_LAYOUT = 8
_CHEAP = 80_000  # values; larger records are drawn less often, in proportion to their cost


def simulate_sets(count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The fields of `SiteStatistics` and the "truth", each with one row a set."""
    sets: list[tuple[np.ndarray, ...]] = []
    while len(sets) < count:
        sets += _on_one_layout(rng)
    names = "bands", "directions", "overall", "truth"
    return dict(zip(names, map(np.stack, zip(*sets[:count], strict=True)), strict=True))


def stored_sets(folder: Path, shard: int) -> dict[str, np.ndarray]:
    """The `SHARD` sets of this seed. They are simulated once, and then read from the folder."""
    path = folder / f"sets-{shard}.safetensors"
    if not path.exists():
        sets = simulate_sets(SHARD, np.random.default_rng(shard))
        with atomic(path, overwrite=True) as temporary:
            save_file({name: np.ascontiguousarray(v) for name, v in sets.items()}, temporary)
    return load_file(path)


def _draw_size(rng: np.random.Generator) -> tuple[int, int]:
    while True:
        if rng.random() < 0.5:
            sites, steps = log_uniform(*SITES, rng), log_uniform(*STEPS, rng)
        else:
            sites, steps = rng.lognormal(np.log([85, 1200]), 0.55)
        if rng.random() < _CHEAP / (sites * (steps + 3 * sites)) and steps >= STEPS[0]:
            return round(sites), round(steps)


def _on_one_layout(rng: np.random.Generator) -> Iterator[tuple[np.ndarray, ...]]:
    """A few sets, which share their layout and, in another order, their random numbers."""
    sites, steps = _draw_size(rng)
    places = draw_places(sites, rng)
    valid = draw_valid(places, steps, rng)
    kept = valid.sum(axis=1) >= FEWEST_VALUES
    if (sites := kept.sum()) < SITES[0]:
        return
    years = np.arange(steps) / (365.25 if steps > 400 else rng.choice([12, 52, 365.25]))
    timeline = Timeline.dated(years, (years + rng.random()) % 1)
    layout = SiteLayout(places[kept], valid[kept], timeline.phase)
    lag_one = max(rng.uniform(-0.12, 0.85), 0)
    others = (lag_one * rng.uniform(-0.5, 2, 2).clip(0, 1)).tolist()
    noise = Noise.draw(sites, steps, (lag_one, others[0], others[1]), rng)
    gaps = np.where(layout.valid, np.float32(0), np.float32("nan"))
    for _ in range(_PER_LAYOUT):
        parameters = draw_parameters(layout.scale, rng) | {"autocorrelation": lag_one}
        signs = rng.choice(np.array([-1, 1], np.float32), (sites, 1))
        noise = Noise(
            noise.field[rng.permutation(sites)] * signs,
            noise.nugget[rng.permutation(sites)] * signs,
            Noise.draw(0, steps, (0, 0, others[1]), rng).common,
        )
        preparation = Preparation(
            deseasonalize=timeline.phase is not None and rng.random() < 0.35,
            detrend=rng.random() < 0.1,
            tau=0.9 if rng.random() < 0.7 else rng.uniform(*TAUS),
            max_missing=1.0,
        )
        log_z = simulate_sites(parameters, layout.places, noise)
        values = _concentrations(log_z, preparation, timeline, rng) + gaps
        data = prepare(values, preparation, timeline)
        if data.land.all():
            yield *summarize_sites(data, layout), targets(parameters, layout.scale)


def _concentrations(
    log_z: np.ndarray, preparation: Preparation, timeline: Timeline, rng: np.random.Generator
) -> np.ndarray:
    """Values from symmetric to very skewed, at times rounded, with any season or trend that the
    preparation is to remove. The errors of that removal then count as the estimator's own."""
    values, terms = log_z, []
    if preparation.words:
        values = np.abs(log_z) ** log_uniform(0.3, 1.5, rng)
        values += np.float32(rng.uniform(0, 2) * values[0].std())
    step = np.float32(log_uniform(0.01, 0.2, rng) * values[0].std())
    if preparation.deseasonalize:
        terms.append(timeline.season(2) * [1, 0.3, 1, 0.3])
    if preparation.detrend:
        terms.append(timeline.trend()[:, :1] * 0.4)
    if terms and rng.random() < 0.75:
        curves = np.hstack(terms).T
        weights = rng.normal(size=len(curves)) + rng.normal(0, 0.3, (len(values), len(curves)))
        values = values * np.exp((rng.uniform(0, 0.4) * weights @ curves).astype(np.float32))
    return np.rint(values / step) if rng.random() < 0.2 else values
