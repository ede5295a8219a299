"""Simulated training sets, made by the same rank-and-censor code as maps, and kept on disk."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load, save_file
from torch import Tensor
from tqdm import tqdm

from pm25map.errors import InputError
from pm25map.files import atomic
from pm25map.models.windows.batches import Batch, concatenate, make_batch
from pm25map.models.windows.metadata import LEAST_NUGGET, NUGGET_BOUNDS, Metadata, Support
from pm25map.models.windows.network import Network
from pm25map.models.windows.unevenness import MOST_PARTS
from pm25map.processes.base import Lattice, Parameters, Process, related_records
from pm25map.processes.geometry import with_mean_range
from pm25map.processes.textures import log_uniform
from pm25map.record.options import Preparation
from pm25map.record.preparation import prepare
from pm25map.record.ranks import Exceedances, censor_exact
from pm25map.record.timeline import Timeline
from pm25map.training import imperfections, realistic
from pm25map.training.climates import Climate
from pm25map.training.recipe import Recipe
from pm25map.version import __version__
from pm25map.work_folders import fingerprint

CHUNK = 2000
"""Sets per random stream and per file on disk."""
RELATED = 8
"""Training sets that share the costly part of their simulation."""
# The shares of realistic records by length. Long ones cost more, and both ends are edges.
_LENGTHS = (
    (2, 64, 0.04),
    (2, 130, 0.26),
    (130, 340, 0.57),
    (340, 20_000, 0.11),
    (1000, 1200, 0.02),
)
_SPLIT = 0.03  # the share that is longer still, and so is split into parts
_CLEAN = 0.45  # the share without a nugget
_TRIES = 100

Generators = list[np.random.Generator]
"""One for the parameters, and one for the data."""


@dataclass(frozen=True)
class Sample:
    batch: Batch
    truth: Tensor
    """The targets of each set, in the order of the head's outputs."""


@dataclass(frozen=True)
class Stream:
    """Names a sequence of random sets. No two purposes share any, whatever the seeds."""

    purpose: str
    parameters: int = 0
    data: int = 0

    @property
    def name(self) -> str:
        return f"{self.purpose}-{self.parameters}-{self.data}"

    def generators(self, seed: int, chunk: int) -> list[np.random.Generator]:
        purpose = ("train", "validation", "test", "pretrain", "assess").index(self.purpose)
        keys = [(purpose, chunk, self.parameters, data) for data in (0, self.data + 1)]
        return [np.random.default_rng(np.random.SeedSequence(seed, spawn_key=k)) for k in keys]


def _vary(
    bounds: tuple[float, float], usual: tuple[float, float], log: bool, rng: np.random.Generator
) -> float:
    """Draw from the bounds, with extra weight at both ends and on what most users have."""
    wide = rng.random() < 0.6 or not bounds[0] <= usual[0] <= usual[1] <= bounds[1]
    low, high = (math.log(end) if log else end for end in (bounds if wide else usual))
    value = low + (high - low) * rng.uniform(-0.05, 1.05)
    return min(max(math.exp(value) if log else value, bounds[0]), bounds[1])


def _length(recipe: Recipe, realistic: bool, rng: np.random.Generator) -> int:
    shortest, longest = recipe.steps
    if not realistic:
        return round(_vary(recipe.steps, (200, 340), True, rng))
    if 2 * shortest <= longest and rng.random() < _SPLIT:
        return round(log_uniform(longest + 1, MOST_PARTS * longest, rng))
    spans = [(max(low, shortest), min(high, longest), share) for low, high, share in _LENGTHS]
    spans = [span for span in spans if span[0] <= span[1]]
    shares = np.array([share for _, _, share in spans])
    low, high, _ = spans[rng.choice(len(spans), p=shares / shares.sum())]
    return round(log_uniform(low, high, rng))


def _observe(
    values_of: Callable[[], np.ndarray],
    preparation: Preparation,
    timeline: Timeline,
    support: Support,
    rng: np.random.Generator,
) -> Exceedances:
    """Give a record (rows, columns, steps) a coast or gaps, and prepare it as a map would."""
    for _ in range(_TRIES):  # rounding and gaps can leave too little land
        values = values_of()
        size, _, steps = values.shape
        if support.min_land < 1 and (kind := rng.random()) < 0.28:
            land = (
                imperfections.straight_edge(size, rng)
                if kind < 0.1
                else imperfections.coast(size, rng.uniform(support.min_land - 0.05, 1), rng)
            )
            values = np.where(land[..., None], values, np.nan)
        if support.max_missing and rng.random() < 0.2:
            missing = imperfections.gaps(size, steps, support.max_missing, rng)
            values = np.where(missing, np.nan, values)
        data = prepare(values, preparation, timeline, support)
        if data.land.mean() >= 0.8 * support.min_land:
            break
    return data


def _stationary_sets(
    process: Process, about: Metadata, lattice: Lattice, lengths: list[int], generators: Generators
) -> Iterator[tuple[Exceedances, Parameters]]:
    rng, support = generators[1], about.support

    def rounded(u: np.ndarray) -> np.ndarray:
        if support.max_ties and rng.random() < 0.5:
            return imperfections.round_values(u, math.exp(rng.uniform(-3.5, 2.3)), rng)
        return u

    records = related_records(process, lattice, lengths, *generators)
    for steps, (parameters, u) in zip(lengths, records, strict=True):
        u = _checked(u, process, (steps, lattice.rows, lattice.columns))
        tau = _vary(support.tau, (0.9, 0.9), False, rng)
        if about.margins == "exact":
            yield censor_exact(u, tau), parameters
        else:
            as_read, timeline = Preparation(tau=tau), Timeline.undated(steps)
            yield _observe(partial(rounded, u), as_read, timeline, support, rng), parameters


def _realistic_sets(
    process: Process, about: Metadata, lattice: Lattice, lengths: list[int], generators: Generators
) -> Iterator[tuple[Exceedances, Parameters]]:
    prior_rng, rng = generators
    for clean in realistic.related_weather(process, lattice, lengths, *generators):
        lowest, highest = NUGGET_BOUNDS
        ends = (lowest, LEAST_NUGGET) if prior_rng.random() < _CLEAN else (LEAST_NUGGET, highest)
        nugget = log_uniform(*ends, prior_rng)
        weather = clean.with_nugget(nugget, rng) if nugget > LEAST_NUGGET else clean
        timeline = realistic.draw_timeline(weather.scores.shape[-1], rng)
        tau = _vary(about.support.tau, (0.9, 0.9), False, rng)
        preparation = realistic.draw_preparation(tau, timeline, rng)
        climate = Climate.draw(weather.texture, timeline, rng)
        values_of = partial(climate.concentrations, weather.scores, rng)
        data = _observe(values_of, preparation, timeline, about.support, rng)
        chi = realistic.long_run_chi(weather, climate, preparation, rng)
        chi += realistic.imperfect_removal(weather, climate, preparation, data)
        further = {"chi_fitted": min(max(chi, 0), 1), "nugget": nugget}
        yield data, {**with_mean_range(weather.parameters), **further}


def _checked(u: np.ndarray, process: Process, shape: tuple[int, int, int]) -> np.ndarray:
    u = np.asarray(u)
    if u.shape != shape or not (u.min() >= -1e-6 and u.max() <= 1 + 1e-6):
        raise InputError(
            f"The process {process.name!r} gave an array shaped {u.shape} with values from "
            f"{u.min():g} to {u.max():g}: `simulate` must give uniform margins shaped {shape}."
        )
    return np.ascontiguousarray(u.transpose(1, 2, 0))


def _simulate_chunk(
    process: Process, recipe: Recipe, stream: Stream, chunk: int, count: int
) -> Sample:
    generators, about = stream.generators(recipe.seed, chunk), recipe.metadata(process)
    with torch.random.fork_rng(devices=[]):
        network = Network(about)
    rng, size = generators[1], recipe.window
    related = RELATED if stream.purpose in ("train", "pretrain") else 1
    make_sets = _realistic_sets if network.realistic else _stationary_sets
    batches = []
    truth: list[list[float]] = []
    for start in range(0, count, RELATED):
        group = []
        for first in range(start, min(start + RELATED, count), related):
            lattice = Lattice(size, size, _vary(recipe.aspect, (0.75, 1.0), False, rng))
            members = range(min(related, count - first))
            lengths = [_length(recipe, network.realistic, rng) for _ in members]
            for data, targets in make_sets(process, about, lattice, lengths, generators):
                group.append((data, lattice.aspect, [targets[name] for name in about.targets]))
        group.sort(key=lambda entry: bool(entry[0].valid.all()))  # masks cost time: keep together
        sets, aspects, parameters_of = zip(*group, strict=True)
        batch = make_batch(network, sets, aspects)
        batches.append(replace(batch, rows=batch.rows.half()))
        truth.extend(parameters_of)
    return Sample(concatenate(batches), torch.tensor(truth, dtype=torch.float32))


def simulation_key(process: Process, recipe: Recipe) -> str:
    """A fingerprint of all that decides the simulated sets, the process's own code included."""
    probe_rng = np.random.default_rng(0)
    probe = process.simulate(process.draw(probe_rng), Lattice(4, 4), 4, probe_rng)
    kind = (
        recipe.window,
        recipe.architecture,
        recipe.margins,
        recipe.metadata(process).support,
        recipe.metadata(process).further,
        recipe.pretrain,
    )
    values = np.round(probe, 3).tolist()
    return fingerprint(__version__, process.name, process.prior, values, kind, recipe.seed)


def simulate_sets(
    process: Process,
    recipe: Recipe,
    stream: Stream,
    count: int,
    cache: Path | None = None,
    progress: bool = False,
) -> Sample:
    """Simulate `count` sets, or read them from the cache, which belongs to this recipe alone."""
    batches, truths = [], []
    label = f"Simulating {stream.purpose} sets"
    with tqdm(total=count, desc=label, unit="set", disable=not progress) as bar:
        for chunk, start in enumerate(range(0, count, CHUNK)):
            size = min(CHUNK, count - start)
            name = f"{stream.name}-{chunk}-{size}.safetensors"
            if cache and (cache / name).exists():
                tensors = load((cache / name).read_bytes())
                truth = tensors.pop("truth")
                sample = Sample(Batch(**tensors), truth)
            else:
                sample = _simulate_chunk(process, recipe, stream, chunk, size)
                if cache:
                    with atomic(cache / name, overwrite=True) as temporary:
                        save_file({**sample.batch.tensors(), "truth": sample.truth}, temporary)
            batches.append(sample.batch)
            truths.append(sample.truth)
            bar.update(size)
    return Sample(concatenate(batches), torch.cat(truths))
