"""Recovery and calibration plots of an estimator."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pm25map.layers import layer
from pm25map.training.assessment import chance_of_high_delta, reliability

_GROUPS = 8


def plot_assessment(estimates: pd.DataFrame, truth: pd.DataFrame, range_units: str) -> Figure:
    """Draw each parameter's estimates against the truth, and below them its intervals' coverage.

    A last panel shows the reliability of the probability of asymptotic dependence.
    """
    names = list(truth)
    has_probability = "prob_dependent" in estimates
    figure = Figure(figsize=(2.5 * (len(names) + has_probability), 5), layout="constrained")
    grid = figure.add_gridspec(2, len(names) + has_probability)
    for column, name in enumerate(names):
        label = name + {"km": f" ({range_units})", "radian": " (rad)"}.get(layer(name).units, "")
        axes = figure.add_subplot(grid[0, column])
        axes.plot(truth[name], estimates[name], ".", markersize=2, alpha=0.4, rasterized=True)
        axes.axline((truth[name].mean(),) * 2, slope=1, color="black", linewidth=0.8)
        axes.set(xlabel=f"True {label}", ylabel=f"Estimated {label}")

        held = truth[name].between(estimates[f"{name}_lower"], estimates[f"{name}_upper"])
        groups = np.array_split(estimates[name].argsort().to_numpy(), min(_GROUPS, len(held)))
        axes = figure.add_subplot(grid[1, column])
        middles = [estimates[name].iloc[group].median() for group in groups]
        shares = [held.iloc[group].mean() for group in groups]
        _shares(axes, middles, shares, [len(group) for group in groups])
        axes.axhline(0.95, color="black", linewidth=0.8)
        axes.set(xlabel=f"Estimated {label}", ylabel="Coverage of 95% intervals")
        axes.set_ylim(min(0.8, min(shares) - 0.05), 1.005)
    if has_probability:
        tenths = pd.DataFrame(reliability(chance_of_high_delta(estimates), truth["delta"] >= 0.5))
        axes = figure.add_subplot(grid[1, -1])
        _shares(axes, list(tenths["stated"]), list(tenths["observed"]), list(tenths["sets"]))
        axes.axline((0, 0), slope=1, color="black", linewidth=0.8)
        axes.set(xlabel="Probability of delta ≥ 1/2", ylabel="Share with delta ≥ 1/2")
    figure.suptitle(f"{len(truth):,} simulated data sets; bars are two standard errors")
    return figure


def _shares(axes: Axes, places: list[float], shares: list[float], counts: list[int]) -> None:
    share = np.array(shares)
    axes.errorbar(places, share, 2 * np.sqrt(share * (1 - share) / counts), fmt="o", markersize=3)
