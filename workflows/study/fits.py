"""Fit the test sets one by one, into tables that a later run continues."""

import re
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from pm25map.io.files import atomic
from pm25map.processes.base import Process
from workflows.study.design import STEPS, Task

_TEST_SEED = 20_240_390  # training uses other seeds, so it never sees these sets
_SAVE_EVERY = 20.0  # seconds


def table_path(work: Path, task: Task, label: str) -> Path:
    return work / "fits" / f"{task.name}_{re.sub(r'[^a-zA-Z0-9]+', '-', label)}.csv"


def make_test_set(task: Task, process: Process, number: int) -> tuple[dict[str, float], np.ndarray]:
    """The same parameters and data for every estimator, and for every tau."""
    rng = np.random.default_rng([_TEST_SEED + task.fresh, number])
    truth = dict(task.truth or process.draw(rng))
    return truth, process.simulate(truth, task.lattice, STEPS, rng)


def fit_sets(
    path: Path,
    task: Task,
    process: Process,
    fit: Callable[[np.ndarray], xr.Dataset],
    identity: str,
    sets: int,
    seconds: float,
) -> None:
    """Extend the table to so many sets, or until its fits have taken so much CPU time.

    Rows made by an estimator of another `identity` are dropped. Ranges are in the study's units.
    """
    rows = pd.read_csv(path).to_dict("records") if path.exists() else []
    rows = [row for row in rows if row["identity"] == identity]
    spent, saved = sum(row["seconds"] for row in rows), time.monotonic()
    while len(rows) < sets and spent < seconds:
        truth, u = make_test_set(task, process, len(rows))
        start = time.process_time()
        fitted = fit(u[None])
        row = {"set": len(rows), "identity": identity, "seconds": time.process_time() - start}
        row |= {f"true_{name}": value for name, value in truth.items()}
        row |= {str(name): variable.item() for name, variable in fitted.items()}
        rows.append({k: v * task.spacing if "range" in k else v for k, v in row.items()})
        spent += row["seconds"]
        if time.monotonic() > saved + _SAVE_EVERY or len(rows) == sets or spent >= seconds:
            with atomic(path, overwrite=True) as temporary:
                pd.DataFrame(rows).to_csv(temporary, index=False)
            saved = time.monotonic()
