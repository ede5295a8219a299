"""Colour scales, and the names and units that go with them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from pm25map.layers import DOUBTFUL, INTERVALS, NO_ESTIMATE, Flag, layer, split_name
from pm25map.plotting.page_layout import Sheet, style_ticks, wrap

_NAMES = {
    "range": "Range λ",
    "mean_range": "Mean range",
    "smoothness": "Smoothness κ",
    "delta": "Tail dependence δ",
    "stretch": "Stretch α",  # noqa: RUF001
    "rotation": "Rotation ω",
    "azimuth": "Long-axis azimuth",
    "axis_ratio": "Axis ratio",
    "chi_fitted": "Fitted χ",
    "chi_empirical": "Empirical χ",
    "flag": "Flags",
}
_UNITS = {"1": "", "radian": "radians", "degree": "degrees"}
_MEANINGS = {
    "delta": "asymptotically dependent from 0.5",
    "axis_ratio": "long axis / short axis",
    "misfit": "flagged above 1",
    "azimuth": "degrees clockwise from north",
    **dict.fromkeys(("prob_dependent", "chi_fitted", "chi_empirical"), "probability"),
}
_DOUBTS = {
    0: "none",
    Flag.TOO_MANY_TIES: "ties",
    Flag.AT_PRIOR_BOUND: "prior",
    Flag.MISFIT: "misfit",
}


def heading(name: str) -> str:
    """A layer's name for people."""
    parameter, suffix = split_name(name)
    text = _NAMES.get(parameter, layer(parameter).long_name)
    return f"{text}, {INTERVALS[suffix]}" if suffix else text


@dataclass(frozen=True)
class Scale:
    """`label` goes on a bar under a panel whose heading names the layer, `title` on other bars."""

    colours: Colormap
    norm: Normalize
    label: str
    title: str = ""
    extend: str = "neither"
    ticks: dict[float, str] | None = None

    def prepare(self, values: np.ndarray) -> np.ndarray:
        return values

    def add_bar(self, sheet: Sheet, index: int) -> None:
        axes, orientation = sheet.bar(index)
        bar = sheet.figure.colorbar(
            ScalarMappable(self.norm, self.colours),
            axes,
            orientation=orientation,
            extend=self.extend,
            extendfrac=0.04,
        )
        upright = orientation == "vertical"
        room = max(sheet.height, 1.0) if upright else max(sheet.width, 1.2)
        if self.ticks:
            bar.set_ticks(list(self.ticks), labels=list(self.ticks.values()))
        else:
            bar.set_ticks(
                MaxNLocator(
                    int(np.clip(room / (0.2 if upright else 0.26), 4, 7)), steps=[1, 2, 4, 5, 10]
                )
            )
            bar.formatter.set_useOffset(False)  # type: ignore[attr-defined]
        bar.set_label(wrap(self.title if upright else self.label, room + 0.2), labelpad=2)
        style_ticks(axes)
        if upright:  # at one distance in every row
            axes.yaxis.set_label_coords(5.6, 0.5)


class _FlagScale(Scale):
    def prepare(self, values: np.ndarray) -> np.ndarray:
        """Number the kinds of doubt, with one more number for several at once."""
        kinds = np.full(values.shape, float(len(_DOUBTS)))
        for number, doubt in enumerate(_DOUBTS):
            kinds[values & DOUBTFUL == doubt] = number
        return np.where(values & NO_ESTIMATE == 0, kinds, np.nan)


def spanning(samples: Iterable[Any], colours: str, label: str, title: str = "") -> Scale:
    """From the 2nd to the 98th percentile of all the samples, with arrows for what lies beyond."""
    values = np.concatenate([np.ravel(sample) for sample in samples])
    values = values[np.isfinite(values)]
    if not values.size:
        return Scale(colormaps[colours], Normalize(0, 1), label, title)
    low, high = np.percentile(values, [2, 98]).tolist()
    if not high > low:
        low, high = low - (abs(low) or 1) / 10, high + (abs(high) or 1) / 10
    extend = ("neither", "min", "max", "both")[
        int(values.min() < low) + 2 * int(values.max() > high)
    ]
    return Scale(colormaps[colours], Normalize(low, high), label, title, extend)


def scale_of(name: str, samples: Iterable[Any]) -> Scale:
    """One scale for all these samples of a layer."""
    if name == "flag":
        colours = ListedColormap(["white", "#0072b2", "#e69f00", "#cc79a7", "#332244"])
        kinds: dict[float, str] = dict(enumerate([*_DOUBTS.values(), "several"]))
        norm = Normalize(-0.5, len(kinds) - 0.5)
        return _FlagScale(colours, norm, "cause of doubt", "Cause of doubt", ticks=kinds)
    about = layer(name)
    units = _UNITS.get(about.units, about.units)
    meaning = "" if name.endswith("_sd") else _MEANINGS.get(split_name(name)[0])
    label = meaning or units or "dimensionless"
    title = heading(name) + (f" ({units})" if units else "")
    if about.limits is None:
        return spanning(samples, about.colours, label, title)
    ticks = {tick: f"{tick:g}" for tick in np.linspace(*about.limits, 5).tolist()}
    return Scale(colormaps[about.colours], Normalize(*about.limits), label, title, ticks=ticks)
