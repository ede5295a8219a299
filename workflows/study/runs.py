"""One run's settings, and its work on each comparison: train if need be, then fit."""

import json
import math
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch

from pm25map.engine.allocator import reuse_freed_memory
from pm25map.io.files import atomic
from pm25map.models.windows.estimator import load_estimator
from pm25map.training.train import train
from workflows.study.design import Likelihood, Neural, Task
from workflows.study.fits import fit_sets, table_path

_COMMITTED = Path(__file__).parents[1] / "estimators"


def start_worker() -> None:
    torch.set_num_threads(1)
    reuse_freed_memory()


@dataclass(frozen=True)
class Run:
    work: Path
    sets: int
    few_sets: int
    minutes: float
    retrain: bool

    def compare(self, comparisons: list[tuple[Task, Neural | Likelihood]]) -> None:
        for task, method in comparisons:
            path, process = table_path(self.work, task, method.label), task.model(self.work)
            print(path.stem, flush=True)
            count = 3 * self.sets if task.fresh else self.sets
            count = min(count, self.few_sets) if task.truth else count
            if isinstance(method, Neural):
                estimator = load_estimator(self._trained(method))
                fit = partial(estimator.estimate, tau=task.tau)
                fit_sets(path, task, process, fit, estimator.checksum, count, math.inf)
            else:
                fit = partial(method.fit, process=process, tau=task.tau)
                fit_sets(path, task, process, fit, method.label, count, 60 * self.minutes)

    def _trained(self, neural: Neural) -> Path:
        """The estimator's file: the committed one, an earlier run's, or one trained now."""
        path = self.work / "estimators" / f"{neural.file}.safetensors"
        if neural.kept and not self.retrain:
            return _COMMITTED / path.name
        if not path.exists():
            process, start = neural.task.model(self.work), time.process_time()
            # Simulations are kept beside the output, so a series is trained under one name.
            made = path.with_stem(f"{neural.series}-series") if neural.series else path
            train(
                process, neural.recipe, made, overwrite=True, keep_sets=made != path, progress=True
            )
            made.replace(path)
            seconds = {"spent": time.process_time() - start}
            seconds["shared_fields"] = getattr(process, "seconds_saved", 0.0)
            with atomic(path.with_suffix(".cpu-seconds.json"), overwrite=True) as temporary:
                temporary.write_text(json.dumps(seconds))
        return path
