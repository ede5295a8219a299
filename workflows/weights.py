"""Train shipped estimators and put them in the package: python workflows/weights.py 16 24

A stopped run resumes. Simulations are too costly to learn everything anew, so most networks start
from another's shipped weights. `--prior map` makes those of the paper's prior.
"""

import argparse
import shutil
from pathlib import Path

from pm25map import Recipe, get_process, load_estimator, train
from pm25map.memory import reuse_freed_memory
from pm25map.models.windows.storage import WEIGHTS, shipped

# Per window: training sets, validation sets, epochs, peak learning rate, and where to start.
RECIPES = {
    "wide": {
        4: (40_000, 4_000, 6, 0.004, (4, "wide")),
        8: (44_000, 4_000, 6, 0.004, (8, "wide")),
        16: (88_000, 4_000, 7, 0.004, (16, "wide")),
        24: (32_000, 2_000, 6, 0.003, (16, "wide")),
        32: (24_000, 2_000, 7, 0.002, (24, "wide")),
    },
    "map": {
        4: (120_000, 12_000, 6, 0.015, None),
        8: (140_000, 12_000, 7, 0.015, None),
        16: (280_000, 12_000, 8, 0.012, None),
        24: (44_000, 4_000, 4, 0.005, (16, "map")),
        32: (30_000, 4_000, 4, 0.004, (24, "map")),
    },
}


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
        # A network that goes on from its own weights must not be given the same sets again.
        seed = load_estimator(window).metadata.seed + 100 if given.prior == "wide" else window
        recipe = Recipe(
            window=window,
            sets=sets,
            validation_sets=validation_sets,
            test_sets=200,
            epochs=epochs,
            learning_rate=rate,
            seed=seed,
        )
        train(
            get_process("hw", given.prior),
            recipe,
            output,
            start_from=start and shipped(*start),
            overwrite=True,
            keep_sets=True,
            progress=True,
        )
        shutil.copyfile(output, WEIGHTS / given.prior / output.name)


if __name__ == "__main__":
    main()
