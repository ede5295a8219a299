"""Simulated training sets, made by the same rank-and-censor code as maps, and kept on disk."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load, save_file
from torch import Tensor
from tqdm import tqdm

from pm25map import __version__
from pm25map.errors import InputError
from pm25map.estimator.batches import Batch, concatenate, make_batch
from pm25map.estimator.bodies import Body
from pm25map.files import atomic
from pm25map.margins.ranks import Exceedances, censor_exact, rank_and_censor
from pm25map.processes.base import Lattice, Process
from pm25map.training import imperfections
from pm25map.training.recipe import Recipe
from pm25map.work_folders import fingerprint

CHUNK = 2000
"""Sets per random stream and per file on disk."""
FAMILY = 8
"""Training sets that share the costly part of their simulation."""


@dataclass(frozen=True)
class Sample:
    batch: Batch
    truth: Tensor
    """The parameters of each set, in the order of the prior."""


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


def _observe(u: np.ndarray, recipe: Recipe, rng: np.random.Generator) -> Exceedances:
    """Spoil a record (rows, columns, steps) as real ones are, and censor it."""
    support = recipe.support
    size, _, steps = u.shape
    tau = _vary(recipe.tau, (0.9, 0.9), False, rng)
    if recipe.margins == "exact":
        return censor_exact(u, tau)
    while True:
        values = u
        if support.max_ties and rng.random() < 0.5:
            values = imperfections.round_values(u, math.exp(rng.uniform(-3.5, 2.3)), rng)
        if support.min_land < 1 and rng.random() < 0.25:
            land = imperfections.coast(size, rng.uniform(support.min_land - 0.05, 1), rng)
            values = np.where(land[..., None], values, np.nan)
        if support.max_missing and rng.random() < 0.2:
            missing = imperfections.gaps(size, steps, support.max_missing, rng)
            values = np.where(missing, np.nan, values)
        data = rank_and_censor(values, tau)
        if values is u or data.land.mean() >= 0.8 * support.min_land:
            return data


def _checked(u: np.ndarray, process: Process, shape: tuple[int, int, int]) -> np.ndarray:
    u = np.asarray(u)
    if u.shape != shape or not (u.min() >= -1e-6 and u.max() <= 1 + 1e-6):
        raise InputError(
            f"The process {process.name!r} gave an array shaped {u.shape} with values from "
            f"{u.min():g} to {u.max():g}: `simulate` must give uniform margins shaped {shape}."
        )
    return np.ascontiguousarray(u.transpose(1, 2, 0))


def _simulate_chunk(
    process: Process, recipe: Recipe, body: Body, stream: Stream, chunk: int, count: int
) -> Sample:
    prior_rng, rng = stream.generators(recipe.seed, chunk)
    family = FAMILY if stream.purpose in ("train", "pretrain") else 1
    batches, size = [], recipe.window
    truth: list[list[float]] = []
    for start in range(0, count, FAMILY):
        group = []
        for first in range(start, min(start + FAMILY, count), family):
            lattice = Lattice(size, size, _vary(recipe.aspect, (0.75, 1.0), False, rng))
            lengths = [
                round(_vary(recipe.steps, (200, 340), True, rng))
                for _ in range(min(family, count - first))
            ]
            records = process._family(lattice, lengths, prior_rng, rng)
            for steps, (parameters, u) in zip(lengths, records, strict=True):
                data = _observe(_checked(u, process, (steps, size, size)), recipe, rng)
                group.append((data, lattice.aspect, [parameters[name] for name in process.prior]))
        group.sort(key=lambda entry: bool(entry[0].valid.all()))  # masks cost time: keep together
        sets, aspects, parameters_of = zip(*group, strict=True)
        batch = make_batch(body, sets, aspects)
        batches.append(replace(batch, rows=batch.rows.half()))
        truth.extend(parameters_of)
    return Sample(concatenate(batches), torch.tensor(truth, dtype=torch.float32))


def simulation_key(process: Process, recipe: Recipe) -> str:
    """A fingerprint of all that decides the simulated sets, the process's own code included."""
    probe_rng = np.random.default_rng(0)
    probe = process.simulate(process.draw(probe_rng), Lattice(4, 4), 4, probe_rng)
    kind = (recipe.window, recipe.architecture, recipe.margins, recipe.support, recipe.pretrain)
    values = np.round(probe, 3).tolist()
    return fingerprint(__version__, process.name, process.prior, values, kind, recipe.seed)


def simulate_sets(
    process: Process,
    recipe: Recipe,
    body: Body,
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
                sample = _simulate_chunk(process, recipe, body, stream, chunk, size)
                if cache:
                    with atomic(cache / name, overwrite=True) as temporary:
                        save_file({**sample.batch.tensors(), "truth": sample.truth}, temporary)
            batches.append(sample.batch)
            truths.append(sample.truth)
            bar.update(size)
    return Sample(concatenate(batches), torch.cat(truths))
