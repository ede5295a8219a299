"""The real-data figures of docs/accuracy.md: python workflows/real_data.py FOLDER

FOLDER holds the monthly ACAG V5 Asia files.
"""

import argparse

import numpy as np

from pm25map import Flag, map_dependence, open_raster, validate
from pm25map.engine.allocator import reuse_freed_memory
from pm25map.layers import DOUBTFUL
from pm25map.record.options import RAW_VALUES

BOTH = {"deseasonalize": True, "detrend": True}


def summarize(label, result):
    flag = result["flag"].values[result["range"].notnull().values]
    gap = result["chi_fitted"] - result["chi_empirical"]
    print(f"{label}: {flag.size:,} windows")
    for bit in (*DOUBTFUL, DOUBTFUL):
        print(f"  {Flag(bit).name}: {(flag & bit > 0).mean():.1%}")
    print(f"  fitted - empirical chi: mean {gap.mean():.4f}, absolute {abs(gap).mean():.4f}")
    noise = result["nugget"].quantile([0.5, 0.9, 0.99]).values.round(5)
    noisy = (result["nugget_lower"] > 0).sum() / flag.size
    print(f"  nugget: median, 90% and 99% points {noise}; surely above zero in {noisy:.1%}")
    for name in ("chi_fitted", "mean_range", "smoothness", "delta", "half_distance"):
        print(f"  median {name}: {result[name].median():.3g}")


def coasts(data):
    """Cut inland windows to the shapes of coastal ones, and compare with the whole windows."""
    inland, rng = data.sel(lon=slice(76, 116), lat=slice(22, 44.4)), np.random.default_rng(0)

    def mapped(raster):
        return map_dependence(raster, stride=16, min_land=0.5, **BOTH).compute()

    whole = mapped(inland)["mean_range"]
    shapes = np.lib.stride_tricks.sliding_window_view(data[0].notnull().values, (16, 16))
    share, (row, column) = shapes.mean(axis=(2, 3)), np.indices(inland.shape[1:]) % 16
    masks = {"northern half": row >= 8, "eastern half": column >= 8}
    for low, high in ((0.5, 0.55), (0.55, 0.8), (0.8, 0.99)):
        drawn = rng.choice(shapes[(low <= share) & (share < high)], whole.shape)
        masks[f"coasts with {low:.0%} to {high:.0%} land"] = np.block([[*band] for band in drawn])
    for label, land in masks.items():
        cut = mapped(inland.where(land))
        shift = np.log(cut["mean_range"] / whole)
        held = ((cut["mean_range_lower"] < whole) & (whole < cut["mean_range_upper"])).sum()
        print(
            f"{label}: the median mean range moves by {np.expm1(shift.median()):+.0%}; "
            f"{held / shift.count():.0%} of {shift.count().item()} intervals hold the whole's"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    reuse_freed_memory()
    data = open_raster(parser.parse_args().folder).compute()
    anomalies, raw = (map_dependence(data, **options).compute() for options in (BOTH, RAW_VALUES))
    summarize("Anomalies", anomalies)
    summarize("Raw values", raw)
    for name in ("mean_range", "smoothness", "delta"):
        held = (raw[f"{name}_lower"] < anomalies[name]) & (anomalies[name] < raw[f"{name}_upper"])
        share = held.sum() / anomalies[name].count()
        print(f"  its interval holds the anomalies' {name}: {share:.0%}")
    coasts(data)
    card = validate(data, **BOTH)
    print(card, card["flags"], sep="\n")
