"""A whole analysis in one file. `test_toy_analysis.py` puts it into a copy of the package."""

from dataclasses import dataclass

import numpy as np

from pm25map.analyses.common.analysis import Analysis, Planes
from pm25map.layers import Layer
from pm25map.options import option
from pm25map.report.map_figures import plot_map


@dataclass(frozen=True)
class ShareOptions:
    cut_off: float = option(30.0, "number", "Count the steps above this.", "X")


def compute(record, options, run):
    above = (record.load() > options.cut_off).mean(axis=0)
    return Planes("Share of steps", {"often": np.where(np.isnan(record.load()[0]), np.nan, above)})


def plot_often(source, **words):
    return plot_map(source, outlines="none", **words)


ANALYSIS = Analysis(
    "toy",
    "Map how often values are high.",
    ShareOptions,
    layers={"often": Layer("How often it is high", colours="Greens", limits=(0, 2))},
    compute=compute,
    summary=lambda result: f"High at {float(result['often'].mean()):.0%} of steps.",
    figure=plot_often,
)
