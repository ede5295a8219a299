"""Train shipped estimators and put them in the package: python workflows/weights.py 16 24

A stopped run resumes. Simulations are too costly to learn everything anew, so the default networks
go on from those of release 0.3.0, which also teach them. `--prior map` makes the networks of the
paper's prior. Run it in a clone of the repository.
"""

import argparse
import shutil
import subprocess
from pathlib import Path

from dask.system import CPU_COUNT

from pm25map import Recipe, get_process, train
from pm25map.engine.allocator import reuse_freed_memory
from pm25map.models.windows.estimator import WEIGHTS, shipped

TEACHERS = "b2b3ef6:pm25map/models/windows/weights/wide"
# Per window: training sets, validation sets, epochs, peak learning rate, and where to start.
RECIPES = {
    "wide": {
        4: (110_000, 6_000, 7, 0.003, None),
        8: (110_000, 6_000, 7, 0.003, None),
        16: (140_000, 4_000, 7, 0.003, None),
        24: (36_000, 2_000, 9, 0.002, 16),
        32: (24_000, 2_000, 10, 0.0015, 24),
    },
    "map": {
        4: (120_000, 12_000, 6, 0.015, None),
        8: (140_000, 12_000, 7, 0.015, None),
        16: (280_000, 12_000, 8, 0.012, None),
        24: (44_000, 4_000, 4, 0.005, 16),
        32: (30_000, 4_000, 4, 0.004, 24),
    },
}


def teacher(window: int, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    show = ["git", "show", f"{TEACHERS}/hw-{window}.safetensors"]
    (path := folder / f"teacher-{window}.safetensors").write_bytes(subprocess.check_output(show))
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("windows", nargs="+", type=int, choices=RECIPES["wide"])
    parser.add_argument("--prior", choices=RECIPES, default="wide")
    parser.add_argument("--work", type=Path, help="default: results/weights/PRIOR")
    given = parser.parse_args()
    reuse_freed_memory()
    for window in given.windows:
        sets, validation_sets, epochs, rate, start = RECIPES[given.prior][window]
        output = (given.work or Path("results/weights", given.prior)) / f"hw-{window}.safetensors"
        is_wide = given.prior == "wide"
        recipe = Recipe(
            window=window,
            sets=sets,
            validation_sets=validation_sets,
            test_sets=400,
            epochs=epochs,
            learning_rate=rate,
            patience=epochs,
            batch_size=128 if is_wide else 256,
            seed=400 + window if is_wide else window,
        )
        train(
            get_process("hw", given.prior),
            recipe,
            output,
            start_from=start and shipped(start, given.prior),
            teacher=teacher(window, output.parent) if is_wide else None,
            workers=CPU_COUNT,
            overwrite=True,
            keep_sets=True,
            progress=True,
        )
        shutil.copyfile(output, WEIGHTS / given.prior / output.name)


if __name__ == "__main__":
    main()
