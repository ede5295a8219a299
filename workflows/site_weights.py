"""Train the estimator for monitors and put it in the package: python workflows/site_weights.py

A stopped run resumes. Every layout is synthetic, so real networks remain a fair test.
"""

import argparse
from pathlib import Path

import torch

from pm25map.engine.allocator import reuse_freed_memory
from pm25map.models.sites.band_network import SHIPPED, write_network
from pm25map.training.monitors import SHARD, fit_network, posterior_of, stored_sets, widen_intervals

SHARDS, FOR_VALIDATION, EPOCHS, RATE = 210, 10, 12, 0.005


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, default=Path("results/weights/sites"))
    work = parser.parse_args().work
    work.mkdir(parents=True, exist_ok=True)
    reuse_freed_memory()
    shards = [stored_sets(work, shard) for shard in range(SHARDS)]
    validation, training = (
        {name: torch.cat([torch.from_numpy(one[name]) for one in part]) for name in part[0]}
        for part in (shards[:FOR_VALIDATION], shards[FOR_VALIDATION:])
    )

    @torch.no_grad()
    def report(epoch, network):
        lower, centre, upper = posterior_of(network, validation).quantiles.unbind(dim=1)
        truth = validation["truth"][:, :-1]
        error, covered = (centre - truth).abs(), ((lower <= truth) & (truth <= upper)).float()
        print(f"Epoch {epoch}: error {error.mean():.4f}, coverage {covered.mean():.3f}", flush=True)

    network = fit_network(training, EPOCHS, RATE, work / "checkpoint.pt", report)
    widen_intervals(network, validation)
    recipe = {"sets": (SHARDS - FOR_VALIDATION) * SHARD, "epochs": EPOCHS, "learning_rate": RATE}
    write_network(network, SHIPPED, recipe)


if __name__ == "__main__":
    main()
