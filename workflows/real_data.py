"""How the model fits real data, and why it misfits: python workflows/real_data.py FOLDER

FOLDER holds the monthly ACAG V5 Asia files. Prints the figures of docs/accuracy.md.
"""

import argparse

import numpy as np
import torch

from pm25map import Flag, Lattice, get_process, load_estimator, map_dependence, open_raster
from pm25map.estimator.batches import make_batch
from pm25map.estimator.misfit import UNEVENNESS
from pm25map.estimator.readout import read_out
from pm25map.layers import DOUBTFUL
from pm25map.margins.anomalies import deseasonalize
from pm25map.margins.ranks import rank_and_censor
from pm25map.memory import reuse_freed_memory

SIZE = 16


def whole_map(raster, removed):
    result = map_dependence(raster, deseasonalize=removed).compute()
    flag = result["flag"].values[result["range"].notnull().values]
    gap = result["chi_fitted"] - result["chi_empirical"]
    print(f"Deseasonalized: {removed}; {flag.size:,} windows")
    for bit in (*DOUBTFUL, DOUBTFUL):
        print(f"  {Flag(bit).name}: {(flag & bit > 0).mean():.1%}")
    print(f"  fitted - empirical chi: mean {gap.mean():.4f}, absolute {abs(gap).mean():.4f}")
    misfits = abs(gap).where(result["misfit"] > 1).mean()
    print(f"  absolute, where the misfit flag is set: {misfits:.4f}")
    for name in ("range", "smoothness", "delta", "seasonality", "autocorrelation"):
        print(f"  median {name}: {result[name].median():.3g}")


def separate_windows(raster):
    """All-land windows that do not overlap, as (rows, columns, steps), and their cells' shapes."""
    values, records, aspects = raster.values.transpose(1, 2, 0), [], []
    for i, j in np.ndindex(values.shape[0] // SIZE, values.shape[1] // SIZE):
        rows, columns = (slice(k * SIZE, (k + 1) * SIZE) for k in (i, j))
        if np.isfinite(values[rows, columns]).all():
            records.append(values[rows, columns].copy())
            aspects.append(np.cos(np.radians(raster["lat"].values[rows].mean())))
    return records, aspects


@torch.no_grad()
def examine(label, records, aspects):
    estimator = load_estimator(SIZE)
    network = estimator._network()
    censored = [rank_and_censor(record, 0.9) for record in records]
    batch = make_batch(network.body, censored, aspects)
    summary, told = batch.summarize(network)
    outputs, centre = read_out(network, estimator.metadata, summary, told, batch.unevenness)
    errors, _ = network.misfit.errors(network.checked(summary, batch.unevenness), told)
    median, width = network.misfit.marks(told, centre.sigmoid())
    without = errors[:, :-UNEVENNESS].square().mean(dim=1).log() > median + width
    print(
        f"{label}: {(outputs['misfit'] > 1).float().mean():.0%} of {len(records)} flagged, "
        f"{without.float().mean():.0%} without the test of uneven roughness; "
        f"ties {np.median([d.ties.mean() for d in censored]):.2f}; rough places persist with "
        f"correlation {np.median([persistence(d.score) for d in censored]):.2f}"
    )
    return outputs


def persistence(score):
    """The correlation of a window's pattern of roughness between odd and even years."""
    roughness, odd = abs(np.diff(score, axis=1)), np.arange(score.shape[-1]) // 12 % 2 == 1
    return np.corrcoef(*(roughness[..., half].sum(axis=-1).ravel() for half in (odd, ~odd)))[0, 1]


def imitate(records, aspects, estimates):
    """Simulate each window from its own estimates, then give each cell its observed values."""
    process, rng = get_process(), np.random.default_rng(0)
    for k, (record, aspect) in enumerate(zip(records, aspects, strict=True)):
        parameters = {name: estimates[name][k].item() for name in process.prior}
        u = process.simulate(parameters, Lattice(SIZE, SIZE, aspect), record.shape[-1], rng)
        ranks = u.transpose(1, 2, 0).argsort().argsort()
        yield np.take_along_axis(np.sort(record), ranks, axis=-1)


def seasons_of(record):
    """Each cell's mean and standard deviation for the calendar month of each step."""
    years = record.reshape(SIZE, SIZE, -1, 12)
    return [np.tile(f(years, axis=2), years.shape[2]) for f in (np.mean, np.std)]


def explain(observed, shapes):
    fits = examine("Observed", observed, shapes)
    examine("Simulated from the fits", list(imitate(observed, shapes, fits)), shapes)
    examine("Observed, rounded to 0.4", [np.rint(record / 0.4) for record in observed], shapes)
    phase = (np.arange(observed[0].shape[-1]) % 12 + 0.5) / 12
    fits = examine("Deseasonalized", [deseasonalize(record, phase) for record in observed], shapes)
    cycles = [seasons_of(record) for record in observed]
    anomalies = [(x - mean) / (sd + 1e-6) for x, (mean, sd) in zip(observed, cycles, strict=True)]
    pairs = zip(imitate(anomalies, shapes, fits), cycles, strict=True)
    seasonal = [np.round(mean + sd * z, 1) for z, (mean, sd) in pairs]
    examine("Simulated anomalies with each cell's observed seasons", seasonal, shapes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    reuse_freed_memory()
    data = open_raster(parser.parse_args().folder).compute()
    explain(*separate_windows(data))
    for removed in (False, True):
        whole_map(data, removed)
