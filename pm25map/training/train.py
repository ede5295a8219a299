"""The training loop: stages of simulated sets, validation, early stopping and checkpoints."""

import math
import time
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from tqdm import tqdm

from pm25map.files import PathLike, check_name, check_output
from pm25map.models.windows import storage
from pm25map.models.windows.bodies import PooledBody
from pm25map.models.windows.devices import choose_device
from pm25map.models.windows.estimator import Estimator, load_estimator
from pm25map.models.windows.metadata import LEAST_NUGGET, Metadata
from pm25map.models.windows.network import Network
from pm25map.models.windows.readout import read_out
from pm25map.processes.base import Process
from pm25map.training.checkpoint import Checkpoint
from pm25map.training.finishing import finish, summarize
from pm25map.training.losses import mirrored_truth, posterior_loss
from pm25map.training.recipe import Recipe
from pm25map.training.scores import score
from pm25map.training.simulation import Sample, Stream, simulate_sets, simulation_key
from pm25map.training.warm_start import take_weights
from pm25map.version import __version__
from pm25map.work_folders import discard_others, fingerprint, run_folder, workspace

_WARM_UP = 30  # steps


@dataclass
class _Sets:
    """Simulates sets on demand, and holds the latest training sample."""

    process: Process
    recipe: Recipe
    folder: Path
    progress: bool
    _held: tuple[Stream, Sample] | None = None

    def simulate(self, stream: Stream, count: int, steps: int | None = None) -> Sample:
        recipe = replace(self.recipe, steps=(steps, steps), pretrain=()) if steps else self.recipe
        return simulate_sets(self.process, recipe, stream, count, self.folder, self.progress)

    def of_epoch(self, epoch: int) -> Sample:
        """Pre-training comes first, then the sets that the refreshing schedule calls for."""
        recipe, steps = self.recipe, None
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
            self._held = stream, self.simulate(stream, recipe.sets, steps)
        return self._held[1]


def train(
    process: Process,
    recipe: Recipe,
    output: PathLike,
    *,
    start_from: PathLike | None = None,
    device: str | None = None,
    overwrite: bool = False,
    keep_sets: bool = False,
    progress: bool = False,
) -> Estimator:
    """Train an estimator of the process's parameters and write it to `output`.

    Simulations and a checkpoint per epoch are kept in OUTPUT.work, so the same call goes on where
    a stopped one was.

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
    device
        "cpu", "cuda" or "mps"; by default a CUDA card, if one works. CUDA and MPS are untested.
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
    path, device = check_output(output, overwrite, [start_from]), choose_device(device)
    start = None if start_from is None else load_estimator(start_from)
    metadata = recipe.metadata(process, start_from=start and start.checksum, version=__version__)
    with workspace(path, [start_from], keep=keep_sets) as work, torch.random.fork_rng(devices=[]):
        torch.manual_seed(recipe.seed)
        network = Network(metadata).to(device)
        if start:
            take_weights(network, metadata, start)  # refuses wrong sizes before the long work
        sets = _Sets(process, recipe, run_folder(work, simulation_key(process, recipe)), progress)
        run = Checkpoint(network, run_folder(work, fingerprint(metadata.to_json())) / "checkpoint")
        discard_others(work, sets.folder, run.path.parent)
        validation = sets.simulate(Stream("validation"), recipe.validation_sets)
        if not run.resume():
            _set_scales(network, validation)
            if start:
                take_weights(network, metadata, start)
        _fit(run, metadata, sets, validation)

        network.load_state_dict(run.best)
        if device == "mps":  # it lacks operations that finishing needs, and can be silently wrong
            network.cpu()
        training = sets.of_epoch(run.progress.epoch - 1)
        test = sets.simulate(Stream("test"), recipe.test_sets)
        torch.manual_seed(recipe.seed)
        finish(network, metadata, training, validation)
        outcome = {"epochs_run": run.progress.epoch, "fit_seconds": round(run.progress.seconds, 1)}
        metadata = replace(
            metadata, recipe=metadata.recipe | outcome, test=_test(network, metadata, test)
        )
        weights = {name: w.cpu().contiguous().numpy() for name, w in network.state_dict().items()}
        storage.write(path, metadata, weights, overwrite)
    return load_estimator(path)


@torch.no_grad()
def _set_scales(network: Network, sample: Sample) -> None:
    batch = sample.batch.take(torch.arange(min(len(sample.batch), 2000)), network.device)
    network.standardize_conditions.fit(batch.conditions)
    if isinstance(network.body, PooledBody):
        network.body.standardize.fit(batch.rows)
        fixed = network.body.summary_size - network.body.learned_size
        network.standardize_summary.fit(batch.summarize(network)[0])
        # The learned terms' spread is about to change, so their first one says nothing.
        network.standardize_summary.scale[fixed:] = 1


def _fit(run: Checkpoint, metadata: Metadata, sets: _Sets, validation: Sample) -> None:
    recipe, state, network = sets.recipe, run.progress, run.network
    epochs = len(recipe.pretrain) + recipe.epochs
    budget = math.inf if recipe.minutes is None else 60 * recipe.minutes
    while state.epoch < epochs and not (
        run.best and (state.epoch - state.best_epoch >= recipe.patience or state.seconds >= budget)
    ):
        sample = sets.of_epoch(state.epoch)
        shuffle = torch.Generator().manual_seed(recipe.seed * 100_003 + state.epoch)
        batches = torch.randperm(recipe.sets, generator=shuffle).split(recipe.batch_size)
        began = time.process_time() - state.seconds
        label = f"Epoch {state.epoch + 1} of {epochs}"
        with tqdm(batches, desc=label, unit="batch", disable=not sets.progress, leave=False) as bar:
            for step, chosen in enumerate(bar, state.epoch * len(batches)):
                state.seconds = time.process_time() - began
                left = 1 - max(step / (epochs * len(batches)), state.seconds / budget)
                if left <= 0:
                    break
                batch = sample.batch.take(chosen, network.device)
                truth = sample.truth[chosen].to(network.device)
                if metadata.from_ellipse and step % 2:  # its prior favours no direction
                    batch, truth = batch.mirrored(recipe.window), mirrored_truth(truth, metadata)
                posterior = network.posterior(*batch.summarize(network))
                _, loss = posterior_loss(posterior, truth, metadata)
                run.optimizer.descend(loss, recipe.peak_rate * min((step + 1) / _WARM_UP, left))
        del sample
        state.epoch += 1
        risk = _validation_loss(network, metadata, validation)
        if state.epoch > len(recipe.pretrain) and risk < state.best_loss:
            run.keep_as_best(risk)
        run.save()
        if sets.progress:
            tqdm.write(f"{label}: validation loss {risk:.4f}")


@torch.no_grad()
def _validation_loss(network: Network, metadata: Metadata, sample: Sample) -> float:
    unseen = summarize(network, sample)
    truth = sample.truth[: len(unseen.standardized)].to(network.device)
    return float(
        posterior_loss(network.posterior(unseen.summary, unseen.standardized), truth, metadata)[0]
    )


@torch.no_grad()
def _test(network: Network, metadata: Metadata, sample: Sample) -> dict[str, object]:
    """Risk and coverage on sets that nothing was fitted to, over all the supported conditions."""
    unseen = summarize(network, sample)
    outputs, _ = read_out(network, metadata, unseen.summary, unseen.standardized, unseen.unevenness)
    truth = dict(
        zip(metadata.targets, sample.truth[: len(unseen.standardized)].T.numpy(), strict=True)
    )
    if metadata.has_nugget:
        truth["nugget"] = truth["nugget"] * (truth["nugget"] >= LEAST_NUGGET)
    estimates = {name: values.cpu().numpy() for name, values in outputs.items()}
    return {"sets": len(unseen.standardized), "parameters": score(estimates, truth)}
