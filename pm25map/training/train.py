"""Train an estimator for windows, from scratch or from another estimator's weights."""

import copy
import json
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pm25map.argument_types import PathLike
from pm25map.errors import EstimatorError
from pm25map.io.estimator_files import write_estimator
from pm25map.io.files import check_name, check_output
from pm25map.io.work_folders import discard_others, fingerprint, run_folder, workspace
from pm25map.models.windows.batches import Batch
from pm25map.models.windows.bodies import Body, PooledBody, ThinBody
from pm25map.models.windows.devices import choose_device
from pm25map.models.windows.estimator import Estimator, load_estimator, network_of
from pm25map.models.windows.metadata import LEAST_NUGGET, Metadata
from pm25map.models.windows.network import Network, Posterior, read_out
from pm25map.options import named
from pm25map.processes.base import Process
from pm25map.training.assessment import score
from pm25map.training.finishing import Summaries, finish, summarize, summary_pieces
from pm25map.training.losses import imitation_loss, mirrored_truth, posterior_loss, tail_loss
from pm25map.training.options import Recipe
from pm25map.training.simulation import Sample, Stream, simulate_sets, simulation_key
from pm25map.training.trainer import RotatedAdam, Trainer
from pm25map.version import __version__

_SETS_FOR_SCALES = 2000
_TEACHERS_SHARE = 0.7  # the teacher's share of the loss; the truth has the rest
_OTHER_FAMILIES = 0.5  # the weight of a teacher's answers for sets that are not of its process
_TAILS_WEIGHT = 0.3
_ENDING_WITH_CONDITIONS = ("standardize_conditions.", "body.from_conditions.", "head.0.weight")
_READING = ("body.standardize.", "body.first.")
_MOST_ROWS = 200_000


@dataclass
class _Sets:
    """Simulates sets on demand, and holds the latest training sample."""

    process: Process
    recipe: Recipe
    folder: Path
    progress: bool
    workers: int
    network: Network
    teacher: Estimator | None
    _held: tuple[Stream, "_Lessons"] | None = None

    def simulate(self, stream: Stream, count: int, steps: int | None = None) -> Sample:
        recipe = replace(self.recipe, steps=(steps, steps), pretrain=()) if steps else self.recipe
        how = self.folder, self.progress, self.workers
        return simulate_sets(self.process, recipe, stream, count, *how)

    def of_epoch(self, epoch: int) -> "_Lessons":
        """Return an epoch's sets: those of pre-training, or else of the schedule of refreshing."""
        recipe = self.recipe
        steps = None
        if epoch < len(recipe.pretrain):
            stream, steps = Stream("pretrain", data=epoch), recipe.pretrain[epoch]
        else:
            periods = (recipe.refresh_parameters, recipe.refresh_data)
            done = epoch - len(recipe.pretrain)
            stream = Stream("train", *(done // period if period else 0 for period in periods))
        if self._held is None or self._held[0] != stream:
            if self._held is not None:
                for file in self.folder.glob(f"{self._held[0].name}-*"):
                    file.unlink()
            self._held = None  # frees the memory before the next sample is made
            sample = self.simulate(stream, recipe.sets, steps)
            taught = _answers(self.teacher, sample, self.network.device) if self.teacher else None
            sample = replace(sample, batch=sample.batch.narrowed(self.network))
            self._held = stream, _Lessons(sample, taught)
        return self._held[1]


class _Lessons(NamedTuple):
    sample: Sample
    taught: list[Posterior] | None
    """A teacher's answers for the sets, and then for their mirror images."""


@torch.no_grad()
def _answers(teacher: Estimator, sample: Sample, device: torch.device) -> list[Posterior]:
    network = copy.deepcopy(network_of(teacher)).to(device)
    answers = []
    for mirror in (None, teacher.metadata.window):
        pieces = summary_pieces(network, sample.batch, mirror)
        posteriors = (network.posterior(piece.summary, piece.standardized) for piece in pieces)
        answers.append(Posterior(*map(torch.cat, zip(*posteriors, strict=True))))
    return answers


def train(
    process: Process,
    recipe: Recipe,
    output: PathLike,
    *,
    start_from: PathLike | None = None,
    teacher: PathLike | None = None,
    device: str | None = None,
    workers: int = 1,
    overwrite: bool = False,
    keep_sets: bool = False,
    progress: bool = False,
) -> Estimator:
    """Train an estimator of the process's parameters and write it to `output`.

    Simulations and a checkpoint per epoch are kept in OUTPUT.work, so the same call resumes a
    run that was stopped.

    Parameters
    ----------
    process
        From `get_process`, or your own `Process`.
    recipe
        The network, the data that it must support, and how long to train it.
    output
        The estimator's file, such as "own.safetensors".
    start_from
        An estimator file, with layers of the same sizes, to begin with.
    teacher
        An estimator file for the same window and prior, whose answers are learned beside the truth.
        A good one makes a few sets go much further. The network begins with the teacher's weights,
        and takes only those that it lacks from `start_from`.
    device
        "cpu" or "cuda"; by default a CUDA card, if one works. CUDA is untested.
    workers
        Simulate in so many processes. A script must then guard its work with
        `if __name__ == "__main__":`.
    overwrite
        Replace files that exist. An input is never replaced.
    keep_sets
        Leave OUTPUT.work after success, for a run with other training settings.
    progress
        Show progress bars, and each epoch's loss.

    Returns
    -------
    Estimator
        As `load_estimator` gives it.

    Examples
    --------
    This shows only the call: a useful estimator needs thousands of sets.

    >>> brief = {"sets": 16, "validation_sets": 8, "test_sets": 8, "epochs": 1}
    >>> recipe = pm25map.Recipe(window=4, steps=(60, 80), **brief)
    >>> pm25map.train(pm25map.get_process("gp", "study"), recipe, "gp.safetensors")
    <Estimator of gp: 4 x 4, ranks>
    """
    check_name(output, "an estimator")
    reads = [start_from, teacher]
    path = check_output(output, overwrite, reads)
    device = choose_device(device)
    start, taught_by = (None if file is None else load_estimator(file) for file in reads)
    origins = {"start_from": start and start.checksum, "teacher": taught_by and taught_by.checksum}
    metadata = recipe.metadata(process, **origins, version=__version__)
    if taught_by and not _can_teach(taught_by, metadata):
        raise EstimatorError(
            f"{taught_by!r} cannot teach this estimator: both must be pooled networks with the "
            f"same process, window, prior and margins. Give such a {named('teacher')}, or none."
        )
    with workspace(path, reads, keep=keep_sets) as work, torch.random.fork_rng(devices=[]):
        torch.manual_seed(recipe.seed)
        network = Network(metadata).to(device)
        for earlier in filter(None, [start, taught_by]):
            take_weights(network, metadata, earlier)  # refuses wrong sizes before the long work
        folder = run_folder(work, simulation_key(process, recipe))
        sets = _Sets(process, recipe, folder, progress, workers, network, taught_by)
        checkpoints = run_folder(work, fingerprint(json.dumps(metadata.describe())))
        discard_others(work, folder, checkpoints)
        trainer = Trainer(network, _optimizer(network), recipe, checkpoints / "checkpoint")
        validation = sets.simulate(Stream("validation"), recipe.validation_sets)
        if not trainer.resume():
            some = torch.arange(min(len(validation.batch), _SETS_FOR_SCALES))
            _set_scales(network, batch := validation.batch.take(some, network.device))
            for earlier in filter(None, [start, taught_by]):
                take_weights(network, metadata, earlier, batch)
        trainer.fit(
            lambda epoch: partial(_training_loss, network, metadata, sets.of_epoch(epoch)),
            partial(_validation_loss, network, metadata, validation),
            progress,
        )
        epochs_run, seconds = trainer.progress.epoch, trainer.progress.seconds
        training = sets.of_epoch(epochs_run - 1).sample
        test = sets.simulate(Stream("test"), recipe.test_sets)
        torch.manual_seed(recipe.seed)
        finish(network, metadata, training, validation)
        outcome = {"epochs_run": epochs_run, "fit_seconds": round(seconds, 1)}
        metadata = replace(
            metadata, recipe=metadata.recipe | outcome, test=_test(network, metadata, test)
        )
        weights = {name: w.cpu() for name, w in network.state_dict().items()}
        write_estimator(metadata.describe(), weights, path, overwrite)
    return load_estimator(path)


def _optimizer(network: Network) -> RotatedAdam:
    # The body and the head usually start from earlier weights, so they learn more slowly than the
    # head that chooses among families.
    main = [*network.body.parameters(), *network.head.parameters()]
    tail = network.tail_head.parameters() if network.tail_head else []
    return RotatedAdam(main, weight_decay=0.05, quick=tail)


def _can_teach(teacher: Estimator, metadata: Metadata) -> bool:
    def task(described: Metadata) -> tuple[object, ...]:
        inputs = described.architecture.kind, described.architecture.realistic, described.margins
        return described.process, described.window, described.targets, described.logarithmic, inputs

    return task(teacher.metadata) == task(metadata) and metadata.architecture.kind == "pooled"


@torch.no_grad()
def _set_scales(network: Network, batch: Batch) -> None:
    network.standardize_conditions.fit(batch.conditions)
    if isinstance(network.body, PooledBody):
        network.body.standardize.fit(network.body.inputs(batch.rows))
        fixed = network.body.summary_size - network.body.learned_size
        network.standardize_summary.fit(batch.summarize(network)[0])
        # The learned terms' spread is about to change, so their first one says nothing.
        network.standardize_summary.scale[fixed:] = 1


def _training_loss(
    network: Network, metadata: Metadata, lessons: _Lessons, chosen: Tensor, step: int
) -> Tensor:
    """Return the loss of the chosen sets. Sets of other families have no true parameters."""
    sample, taught = lessons
    device = network.device
    # The wide prior favours no direction, so every second batch can be mirrored east to west.
    mirror = metadata.from_ellipse and step % 2 == 1
    batch = sample.batch.take(chosen, device)
    truth = sample.truth[chosen].to(device)
    if mirror:
        batch, truth = batch.mirrored(metadata.window), mirrored_truth(truth, metadata)
    inputs = batch.summarize(network)
    posterior = network.posterior(*inputs)
    of_process = sample.of_process[chosen]
    places = of_process.nonzero()[:, 0].to(device)
    loss = posterior.centre.sum() * 0
    if len(places):
        loss = posterior_loss(posterior.of(places), truth[places], metadata)[1]
    if taught:
        weights = torch.where(of_process, 1, _OTHER_FAMILIES).to(device)
        imitation = imitation_loss(posterior, taught[mirror].of(chosen.to(device)), metadata)
        loss = loss.lerp((weights * imitation).mean() / weights.mean(), _TEACHERS_SHARE)
    if metadata.has_families:
        tail = network.tail(*inputs, posterior)
        loss = loss + _TAILS_WEIGHT * tail_loss(tail, sample.tail[chosen].to(device))
    return loss


@torch.no_grad()
def _validation_loss(network: Network, metadata: Metadata, sample: Sample) -> float:
    unseen, truth = _of_process(network, sample)
    posterior = network.posterior(unseen.summary, unseen.standardized)
    return float(posterior_loss(posterior, truth.to(network.device), metadata)[0])


def _of_process(network: Network, sample: Sample) -> tuple[Summaries, Tensor]:
    """Return the summaries and the truth of the sets that have true parameters."""
    summaries = summarize(network, sample)
    places = sample.of_process[: len(summaries.summary)].nonzero()[:, 0]
    return summaries.of(places), sample.truth[places]


@torch.no_grad()
def _test(network: Network, metadata: Metadata, sample: Sample) -> dict[str, object]:
    """Measure errors and coverage on sets kept for testing, in all supported conditions."""
    unseen, true = _of_process(network, sample)
    outputs = read_out(network, metadata, unseen.summary, unseen.standardized, unseen.unevenness)
    truth = dict(zip(metadata.targets, true.T.numpy(), strict=True))
    if metadata.has_nugget:
        truth["nugget"] = truth["nugget"] * (truth["nugget"] >= LEAST_NUGGET)
    estimates = {name: values.cpu().numpy() for name, values in outputs.items()}
    return {"sets": len(unseen.standardized), "parameters": score(estimates, truth)}


@torch.no_grad()
def take_weights(
    network: Network, metadata: Metadata, start: Estimator, batch: Batch | None = None
) -> None:
    """Copy the weights of `start` into the network. A realistic network takes all those that fit.

    A network that reads fewer statistics per step than `start` also needs a `batch` of sets, to fit
    its first layer.
    """
    earlier = network_of(start)
    weights, current = earlier.state_dict(), network.state_dict()
    if network.realistic:
        if _reads_less(network.body, earlier.body):
            weights = {name: w for name, w in weights.items() if not name.startswith(_READING)}
            weights |= {} if batch is None else _projected(network.body, earlier.body, batch)
        weights = {name: _adapt(name, current, weights) for name in current}
        for name in (f"head.{len(network.head) - 1}.{part}" for part in ("weight", "bias")):
            if weights[name].shape[1:] == current[name].shape[1:]:
                weights[name] = _same_outputs(
                    current[name], metadata, weights[name], start.metadata
                )
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        raise EstimatorError(
            f"Cannot start from {start!r}: its layers have other sizes. Train from scratch."
        ) from error
    for name, values in network.state_dict().items():  # calibration comes afterwards
        if name.endswith("widen"):
            values.fill_(1)
        elif name.startswith("resample_scale."):
            values.zero_()


def _reads_less(body: Body, earlier: Body) -> bool:
    is_pooled = type(earlier) is PooledBody and earlier.fixed_size == body.fixed_size
    return is_pooled and isinstance(body, ThinBody)


def _projected(body: Body, earlier: Body, batch: Batch) -> dict[str, Tensor]:
    """Fit the first layer, by least squares, to give the outputs of the earlier body's.

    From this start, a network that reads 30 statistics per step came within 3% of the error of one
    that reads 108. From a random start, longer training left it 4% behind.
    """
    assert isinstance(body, PooledBody) and isinstance(earlier, PooledBody)
    rows = batch.rows[:_MOST_ROWS]
    inputs = body.standardize(body.inputs(rows)).cpu().double()
    design = functional.pad(inputs, (0, 1), value=1)
    outputs = earlier.first(earlier.standardize(rows.cpu())).double()
    ridge = 1e-5 * len(design) * torch.eye(design.shape[1])
    solution = torch.linalg.solve(design.T @ design + ridge, design.T @ outputs).float()
    return {"body.first.weight": solution[:-1].T, "body.first.bias": solution[-1]}


def _adapt(name: str, current: dict[str, Tensor], earlier: dict[str, Tensor]) -> Tensor:
    """Return the earlier weights of this name, widened if the network has more conditions."""
    new, old = current[name], earlier.get(name, current[name])
    if name.startswith(("misfit.", "widen")):  # they are fitted afterwards
        return old if old.shape == new.shape else new
    if name.startswith(_ENDING_WITH_CONDITIONS) and old.shape[:-1] == new.shape[:-1]:
        wider = new.clone() if new.dim() == 1 else torch.zeros_like(new)
        if old.shape[-1] < new.shape[-1]:
            wider[..., : old.shape[-1]] = old
            return wider
    return old


def _same_outputs(new: Tensor, metadata: Metadata, old: Tensor, before: Metadata) -> Tensor:
    """Return the last layer, with the old rows for each target that has the same scale."""

    def outputs(described: Metadata) -> list[object]:
        scales = [
            (name, ends, name in described.logarithmic) for name, ends in described.targets.items()
        ]
        quantiles = [(quantile, *scale) for quantile in range(3) for scale in scales]
        return [*quantiles, "dependence", "cosine", "sine"]

    rows = dict(zip(outputs(before), old.to(new.device), strict=True))
    return torch.stack(
        [rows.get(key, row) for key, row in zip(outputs(metadata), new, strict=True)]
    )
