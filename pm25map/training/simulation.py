"""Simulate training sets, rank and censor them as maps do, and keep them on disk."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from dask.highlevelgraph import HighLevelGraph
from torch import Tensor
from tqdm import tqdm

from pm25map.engine.cluster import connect, run_tasks
from pm25map.engine.options import Cluster
from pm25map.errors import InputError
from pm25map.io.estimator_files import cached_arrays
from pm25map.io.work_folders import fingerprint
from pm25map.models.windows.batches import Batch, concatenate, make_batch
from pm25map.models.windows.conditions import MOST_PARTS
from pm25map.models.windows.devices import one_thread
from pm25map.models.windows.metadata import LEAST_NUGGET, NUGGET_BOUNDS, RARITIES, Metadata, Support
from pm25map.models.windows.network import Network
from pm25map.processes.base import Lattice, Parameters, Process
from pm25map.processes.brown_resnick import FAMILIES
from pm25map.processes.geometry import with_mean_range
from pm25map.record.options import Preparation
from pm25map.record.preparation import prepare
from pm25map.record.ranks import Exceedances, censor_exact
from pm25map.record.timeline import Timeline
from pm25map.training import imperfections, realistic
from pm25map.training.imperfections import Climate, log_uniform
from pm25map.training.options import Recipe
from pm25map.version import __version__

CHUNK = 2000
"""Sets per random stream and per file on disk."""
RELATED = 8
"""Training sets that share the costly part of their simulation."""
# The shortest length, longest length and share of each class of realistic records. Long ones cost
# more and are rarer. Both ends of the supported range get extra weight.
_LENGTHS = (
    (2, 64, 0.04),
    (2, 130, 0.26),
    (130, 340, 0.57),
    (340, 20_000, 0.11),
    (1000, 1200, 0.02),
)
_SPLIT = 0.03  # the share of records so long that they are split into parts
_CLEAN = 0.45  # the share of records without a nugget
_TRIES = 100
_FEWEST_TO_MIX = 200  # sets; a smaller mixture of families might hold none of the process itself

Generators = list[np.random.Generator]
"""One generator for the parameters, and one for the data."""
Simulated = tuple[Exceedances, Parameters, list[float]]
"""One set, its targets, and its line of `Sample.tail`."""


@dataclass(frozen=True)
class Sample:
    """Simulated sets with their true values."""

    batch: Batch
    truth: Tensor
    """The targets of each set, in the order of the head's outputs."""
    tail: Tensor
    """For an estimator that chooses among families: each set's place in `FAMILIES`, and then its
    chi at the `RARITIES`. For any other it has no columns."""

    @cached_property
    def of_process(self) -> Tensor:
        """Which sets are of the estimator's own process. The others have no true parameters."""
        return (self.tail[:, :1] == 0).all(dim=1)


@dataclass(frozen=True)
class Stream:
    """The name of a sequence of random sets. Different purposes never share sets, for any seeds."""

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
    """Draw within the bounds, with extra weight on both ends and on the `usual` range."""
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
    process: Process,
    metadata: Metadata,
    lattice: Lattice,
    lengths: list[int],
    generators: Generators,
) -> Iterator[Simulated]:
    rng = generators[1]
    support = metadata.support

    def rounded(u: np.ndarray) -> np.ndarray:
        if support.max_ties and rng.random() < 0.5:
            return imperfections.round_values(u, math.exp(rng.uniform(-3.5, 2.3)), rng)
        return u

    records = process.related_records(lattice, lengths, *generators)
    for steps, (parameters, u) in zip(lengths, records, strict=True):
        u = _checked(u, process, (steps, lattice.rows, lattice.columns))
        tau = _vary(support.tau, (0.9, 0.9), False, rng)
        if metadata.margins == "exact":
            yield censor_exact(u, tau), parameters, []
        else:
            as_read = Preparation(tau=tau)
            timeline = Timeline.undated(steps)
            yield _observe(partial(rounded, u), as_read, timeline, support, rng), parameters, []


def _realistic_sets(
    process: Process,
    metadata: Metadata,
    lattice: Lattice,
    lengths: list[int],
    generators: Generators,
    mixed: bool,
) -> Iterator[Simulated]:
    prior_rng, rng = generators
    family = int(prior_rng.choice(len(FAMILIES), p=[*FAMILIES.values()])) if mixed else 0
    weathers = realistic.related_weather(
        process, lattice, lengths, prior_rng, rng, [*FAMILIES][family]
    )
    for clean in weathers:
        lowest, highest = NUGGET_BOUNDS
        ends = (lowest, LEAST_NUGGET) if prior_rng.random() < _CLEAN else (LEAST_NUGGET, highest)
        nugget = log_uniform(*ends, prior_rng)
        weather = clean.with_nugget(nugget, rng) if nugget > LEAST_NUGGET else clean
        timeline = realistic.draw_timeline(weather.scores.shape[-1], rng)
        tau = _vary(metadata.support.tau, (0.9, 0.9), False, rng)
        preparation = realistic.draw_preparation(tau, timeline, rng)
        climate = Climate.draw(weather.texture, timeline, rng)
        values_of = partial(climate.concentrations, weather.scores, rng)
        data = _observe(values_of, preparation, timeline, metadata.support, rng)
        long_run_chi = partial(realistic.long_run_chi, weather, climate, preparation, rng=rng)
        (chi,) = long_run_chi([1 - tau], pairs=12)
        chi += realistic.imperfect_removal(weather, climate, preparation, data)
        further = {"chi_fitted": min(max(chi, 0), 1), "nugget": nugget}
        tail = [family, *long_run_chi(RARITIES, pairs=4)] if metadata.has_families else []
        yield data, {**with_mean_range(weather.parameters), **further}, tail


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
    generators = stream.generators(recipe.seed, chunk)
    metadata = recipe.metadata(process)
    with torch.random.fork_rng(devices=[]):
        network = Network(metadata)
    rng = generators[1]
    size = recipe.window
    related = RELATED if stream.purpose in ("train", "pretrain") else 1
    mixed = metadata.has_families and count >= _FEWEST_TO_MIX
    make_sets = partial(_realistic_sets, mixed=mixed) if network.realistic else _stationary_sets
    batches = []
    truth: list[list[float]] = []
    tails: list[list[float]] = []
    for start in range(0, count, RELATED):
        group = []
        for first in range(start, min(start + RELATED, count), related):
            lattice = Lattice(size, size, _vary(recipe.aspect, (0.75, 1.0), False, rng))
            members = range(min(related, count - first))
            lengths = [_length(recipe, network.realistic, rng) for _ in members]
            for data, targets, tail in make_sets(process, metadata, lattice, lengths, generators):
                group.append(
                    (data, lattice.aspect, [targets[name] for name in metadata.targets], tail)
                )
        sets, aspects, parameters_of, tails_of = zip(*group, strict=True)
        batch = make_batch(network, sets, aspects)
        batches.append(replace(batch, rows=batch.rows.half()))
        truth.extend(parameters_of)
        tails.extend(tails_of)
    return Sample(concatenate(batches), torch.tensor(truth).float(), torch.tensor(tails).float())


def simulation_key(process: Process, recipe: Recipe) -> str:
    """Return a fingerprint of all that decides the sets, including a sample of the process."""
    probe_rng = np.random.default_rng(0)
    probe = process.simulate(process.draw(probe_rng), Lattice(4, 4), 4, probe_rng)
    metadata = recipe.metadata(process)
    of_process = process.name, process.prior, np.round(probe, 3).tolist()
    of_recipe = recipe.window, recipe.architecture, recipe.margins, recipe.pretrain, recipe.seed
    return fingerprint(__version__, of_process, of_recipe, metadata.support, metadata.further)


def _cached_chunk(
    process: Process, recipe: Recipe, stream: Stream, chunk: int, count: int, cache: Path | None
) -> Sample:
    def simulate() -> dict[str, Tensor]:
        sample = _simulate_chunk(process, recipe, stream, chunk, count)
        return sample.batch.tensors() | {"truth": sample.truth, "tail": sample.tail}

    name = f"{stream.name}-{chunk}-{count}.safetensors"
    arrays = cached_arrays(cache / name, simulate) if cache else simulate()
    tensors = {key: torch.as_tensor(values) for key, values in arrays.items()}
    truth, tail = tensors.pop("truth"), tensors.pop("tail")
    return Sample(Batch(**tensors), truth, tail)


def _fill_cache(make: Callable[[], Sample]) -> None:
    with one_thread():
        make()


def simulate_sets(
    process: Process,
    recipe: Recipe,
    stream: Stream,
    count: int,
    cache: Path | None = None,
    progress: bool = False,
    workers: int = 1,
) -> Sample:
    """Simulate `count` sets, or read them from `cache`, a folder that serves only this recipe.

    Several `workers` first fill the cache in parallel. The sets do not depend on their number.
    """
    chunks = [
        partial(_cached_chunk, process, recipe, stream, number, min(CHUNK, count - start), cache)
        for number, start in enumerate(range(0, count, CHUNK))
    ]
    bar = partial(tqdm, desc=f"Simulating {stream.purpose} sets", unit="chunk")
    if in_parallel := bool(cache) and min(workers, len(chunks)) > 1:
        tasks: dict[Any, Any] = {
            ("sets", number): (partial(_fill_cache, make),) for number, make in enumerate(chunks)
        }
        graph = HighLevelGraph.from_collections("sets", tasks)
        with (
            connect(Cluster(workers=min(workers, len(chunks)))) as client,
            bar(total=len(chunks), disable=not progress) as shown,
        ):
            run_tasks(graph, list(tasks), client, shown)
    batches, truths, tails = [], [], []
    for make in bar(chunks, disable=in_parallel or not progress):
        sample = make()
        batches.append(sample.batch)
        truths.append(sample.truth)
        tails.append(sample.tail)
    return Sample(concatenate(batches), torch.cat(truths), torch.cat(tails))
