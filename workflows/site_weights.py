"""Train the estimator for monitors and put it in the package: python workflows/site_weights.py

A stopped run resumes. Every layout is synthetic, so real networks remain a fair test.
"""

import argparse
from pathlib import Path

from pm25map import Recipe
from pm25map.engine.allocator import reuse_freed_memory
from pm25map.io.estimator_files import write_estimator
from pm25map.models.sites.band_network import SHIPPED
from pm25map.training.monitors import SHARD, stored_sets, train_site_network

VALIDATION_SHARDS, TRAINING_SHARDS = range(10), range(10, 210)
SCHEDULE = {"sets": len(TRAINING_SHARDS) * SHARD, "epochs": 12, "learning_rate": 0.005}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=Path("results/weights/sites"))
    work = parser.parse_args().work
    reuse_freed_memory()
    validation = stored_sets(work, VALIDATION_SHARDS)
    training = stored_sets(work, TRAINING_SHARDS)
    recipe = Recipe(**SCHEDULE, patience=SCHEDULE["epochs"])
    network = train_site_network(training, validation, recipe, work / "checkpoint", progress=True)
    description = {"takes": "monitors", "recipe": SCHEDULE}
    write_estimator(description, network.state_dict(), SHIPPED, overwrite=True)


if __name__ == "__main__":
    main()
