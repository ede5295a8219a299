"""Train shipped estimators and put them in the package: python workflows/weights.py 16 24

A stopped run resumes. The two largest windows start from the next smaller one's shipped weights,
because their simulations are too costly to learn everything anew.
"""

import argparse
import shutil
from pathlib import Path

from pm25map import Recipe, get_process, train
from pm25map.estimator.storage import WEIGHTS, shipped
from pm25map.memory import reuse_freed_memory

SETTINGS = {
    4: {"sets": 120_000, "validation_sets": 12_000, "epochs": 6},
    8: {"sets": 140_000, "validation_sets": 12_000, "epochs": 7},
    16: {"sets": 280_000, "validation_sets": 12_000, "epochs": 8, "learning_rate": 0.012},
    24: {"sets": 44_000, "validation_sets": 4_000, "epochs": 4, "learning_rate": 0.005},
    32: {"sets": 30_000, "validation_sets": 4_000, "epochs": 4, "learning_rate": 0.004},
}
STARTS = {24: 16, 32: 24}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("windows", nargs="+", type=int, choices=SETTINGS)
    parser.add_argument("--work", type=Path, default=Path("results/weights"))
    arguments = parser.parse_args()
    reuse_freed_memory()
    for window in arguments.windows:
        output = arguments.work / f"hw-{window}.safetensors"
        train(
            get_process("hw", "map"),
            Recipe(window=window, seed=window, test_sets=500, **SETTINGS[window]),
            output,
            start_from=shipped(STARTS[window]) if window in STARTS else None,
            overwrite=True,
            keep_sets=True,
            progress=True,
        )
        shutil.copyfile(output, WEIGHTS / output.name)


if __name__ == "__main__":
    main()
