"""The real-data figures of docs/accuracy.md: python workflows/real_data.py FOLDER

FOLDER holds the monthly ACAG V5 Asia files.
"""

import argparse

from pm25map import Flag, map_dependence, open_raster, validate
from pm25map.layers import DOUBTFUL
from pm25map.memory import reuse_freed_memory

BOTH = {"deseasonalize": True, "detrend": True}


def summarize(label, result):
    flag = result["flag"].values[result["range"].notnull().values]
    gap = result["chi_fitted"] - result["chi_empirical"]
    print(f"{label}: {flag.size:,} windows")
    for bit in (*DOUBTFUL, DOUBTFUL):
        print(f"  {Flag(bit).name}: {(flag & bit > 0).mean():.1%}")
    print(f"  fitted - empirical chi: mean {gap.mean():.4f}, absolute {abs(gap).mean():.4f}")
    for name in ("chi_fitted", "mean_range", "smoothness", "delta", "seasonality", "trend"):
        print(f"  median {name}: {result[name].median():.3g}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    reuse_freed_memory()
    data = open_raster(parser.parse_args().folder).compute()
    anomalies, as_read = (map_dependence(data, **options).compute() for options in (BOTH, {}))
    summarize("Anomalies", anomalies)
    summarize("As read", as_read)
    for name in ("mean_range", "smoothness", "delta"):
        held = (as_read[f"{name}_lower"] < anomalies[name]) & (
            anomalies[name] < as_read[f"{name}_upper"]
        )
        share = held.sum() / anomalies[name].count()
        print(f"  its interval holds the anomalies' {name}: {share:.0%}")
    card = validate(data, **BOTH)
    print(card, card["flags"], sep="\n")
