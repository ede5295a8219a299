"""How the model fits real data, and why it misfits: python workflows/real_data.py FOLDER

FOLDER holds the monthly ACAG V5 Asia files. Prints the figures of docs/accuracy.md.
"""

import argparse

import numpy as np
import torch

from pm25map import Flag, Lattice, get_process, load_estimator, map_dependence, open_raster
from pm25map.estimator.batches import make_batch
from pm25map.estimator.misfit import UNEVENNESS
from pm25map.estimator.ranks import rank_and_censor
from pm25map.estimator.readout import read_out
from pm25map.layers import DOUBTFUL
from pm25map.memory import reuse_freed_memory

SIZE = 16


def whole_map(raster, deseasonalize):
    result = map_dependence(raster, deseasonalize=deseasonalize).compute()
    flag = result["flag"].values[result["range"].notnull().values]
    gap = result["chi_fitted"] - result["chi_empirical"]
    print(f"Deseasonalized: {deseasonalize}; {flag.size:,} windows")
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
    batch = make_batch(network.body, [rank_and_censor(record, 0.9) for record in records], aspects)
    summary, told = batch.summarize(network)
    outputs, centre = read_out(network, estimator.metadata, summary, told, batch.unevenness)
    errors, _ = network.misfit.errors(network.checked(summary, batch.unevenness), told)
    median, width = network.misfit.marks(told, centre.sigmoid())
    without = errors[:, :-UNEVENNESS].square().mean(dim=1).log() > median + width
    scores = [rank_and_censor(record, 0.9).score for record in records]
    print(
        f"{label}: {(outputs['misfit'] > 1).float().mean():.0%} of {len(records)} flagged, "
        f"{without.float().mean():.0%} without the test of uneven roughness; "
        f"rough places persist with correlation {np.median([persistence(s) for s in scores]):.2f}"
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    reuse_freed_memory()
    data = open_raster(parser.parse_args().folder).compute()
    observed, shapes = separate_windows(data)
    fits = examine("Observed", observed, shapes)
    examine("Simulated from the fits", list(imitate(observed, shapes, fits)), shapes)
    for removed in (False, True):
        whole_map(data, removed)
