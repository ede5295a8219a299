"""Resamples to first order, against the whole head: python workflows/resamples.py FOLDER

FOLDER holds the monthly ACAG V5 Asia files. It prints a table of docs/accuracy.md.
"""

import argparse

import numpy as np
import torch

from pm25map import load_estimator, open_raster
from pm25map.models.windows.batches import make_batch
from pm25map.models.windows.estimator import network_of
from pm25map.models.windows.model import resample_counts
from pm25map.models.windows.network import from_point
from pm25map.models.windows.sweep import Sweep
from pm25map.record.options import Preparation
from pm25map.record.preparation import prepare
from pm25map.record.timeline import Timeline

WINDOWS, RESAMPLES, ASPECT = 300, 1000, 0.9
NAMES = [name for name in load_estimator().metadata.targets if name != "nugget"]  # mostly zero here
ANOMALIES = Preparation(deseasonalize=True, detrend=True)


def ratios(estimator, data, counts):
    """One window's bootstrap standard deviations, over those from the whole head."""
    network, about = network_of(estimator), estimator.metadata
    batch = make_batch(network, [data], [ASPECT])
    standardized = network.standardize_conditions(batch.conditions)
    terms = (
        network.body.fixed(batch.rows),
        network.body.learned(batch.rows, standardized, batch.owner),
    )
    sums = counts[:, data.score.any(axis=(0, 1))] @ torch.cat(terms, dim=1)
    posterior = network.posterior(
        network.summary(sums, batch.conditions), standardized.expand(len(sums), -1)
    )
    whole = from_point(network.point(posterior), about)
    ours = Sweep(network, about, 1, counts)(data, np.full((1, 1), ASPECT), np.ones((1, 1), bool))
    return [ours[f"{name}_boot_sd"].item() / whole[name].std().item() for name in NAMES]


def land_windows(values, size):
    rng = np.random.default_rng(size)
    while True:
        row, column = rng.integers(np.subtract(values.shape[:2], size))
        window = values[row : row + size, column : column + size]
        if np.isfinite(window).all():
            yield window


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    raster = open_raster(parser.parse_args().folder)
    values, timeline = raster.values.transpose(1, 2, 0), Timeline.of(raster)
    counts = torch.from_numpy(resample_counts(len(raster), RESAMPLES, 1, 0))
    print("|  |", *(f"{name} |" for name in NAMES))
    print("| --- |", *("--- |" for _ in NAMES))
    cases = {f"G = {size}": (size, ANOMALIES) for size in (4, 8, 16, 24, 32)}
    for label, (size, preparation) in (cases | {"G = 16, raw values": (16, Preparation())}).items():
        estimator, found, windows = load_estimator(size), [], land_windows(values, size)
        while len(found) < WINDOWS:
            data = prepare(next(windows), preparation, timeline, estimator.metadata.support)
            if data.land.all():
                found.append(ratios(estimator, data, counts))
        medians = zip(np.median(found, 0), np.median(np.abs(np.subtract(found, 1)), 0), strict=True)
        print(
            f"| {label} |", *(f"{ratio:.2f} ({miss:.1%}) |" for ratio, miss in medians), flush=True
        )
