"""How a map's variables are named and coloured, in figures, on the page and in a GIS alike."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from pm25map.io.descriptions import words_of
from pm25map.io.results.maps import layer_names
from pm25map.layers import DOUBTFUL, ENDS, NO_ESTIMATE, Flag, Layer, kind_of, layer, split_name
from pm25map.units import MICROGRAMS, in_micrograms

DIVERGING = "RdBu_r"
NO_VALUE = "#c2c2c2"
MAX_PIXELS = 2000
"""The most pixels along a side of a map that are drawn. A printed panel cannot show more."""
_MOST_CLASSES = 20  # a colour map with so few colours is a list of classes
_FAR_ABOVE = 2.5  # on a linear scale, a peak of so many usual spans leaves all else one colour
_UNITS = {"1": "", "radian": "radians", "degree": "degrees"}

_DOUBTS = {
    Flag.TOO_MANY_TIES: ("ties", "#0072b2"),
    Flag.AT_PRIOR_BOUND: ("prior", "#e69f00"),
    Flag.MISFIT: ("misfit", "#cc79a7"),
    Flag.OTHER_FAMILY: ("family", "#009e73"),
    Flag.INTERPOLATED: ("grid", "#56b4e9"),
}
CLASSES = [("none", "#ffffff"), *_DOUBTS.values(), ("several", "#332244")]
"""The word and the colour for each cause of doubt."""
_CAUSES = {
    Flag.NOT_ENOUGH_LAND: "too few of the window's cells have data",
    Flag.OUTSIDE_REGION: "outside the chosen region",
    Flag.UNSUPPORTED_CELL_SHAPE: "the estimator was not trained for cells of this shape",
    Flag.TOO_MANY_TIES: "too many of the values are tied",
    Flag.AT_PRIOR_BOUND: "an estimate lies at a bound of the prior",
    Flag.MISFIT: "the data are unlike the model's simulations",
    Flag.OTHER_FAMILY: "the extremes probably follow another model than the one that was fitted",
    Flag.INTERPOLATED: "the data were interpolated from another grid, which smooths them",
}


@dataclass(frozen=True)
class Ramp:
    """The name of a matplotlib colour map, and the values at its two ends."""

    colours: str
    low: float
    high: float
    power: float = 1
    """A value's position on the colour bar is ((value - low) / (high - low)) ** power."""


@dataclass(frozen=True)
class Legend:
    """What one variable is. Its `units` are spelt for people, and empty for a pure number."""

    name: str
    long_name: str
    units: str
    difference: bool
    declared: Layer
    words: Mapping[str, Any] = field(compare=False)
    """The result's attributes, with the words that sentences about it need."""
    fixed_ends: tuple[float, float] | None = None
    limit: float | None = None
    """A standard's limit in this layer's units, if the standard limits this layer."""
    interval_width: float = field(default=0, compare=False)
    """The median width of the layer's 95% intervals, once `with_intervals_of` has measured it."""

    @classmethod
    def of(cls, name: str, result: xr.Dataset, difference: bool = False) -> "Legend":
        """The variable's attributes take precedence over what is declared for its name."""
        attrs, words = result[name].attrs, words_of(result.attrs)
        declared = layer(name, kind_of(words))
        units = str(attrs.get("units", declared.units))
        long_name = str(attrs.get("long_name", declared.long_name))
        spelt = f"{words['steps']} a year" if units == "year-1" else spell_units(units)
        legend = cls(name, long_name, spelt, difference, declared, words)
        if difference:
            return replace(legend, fixed_ends=(-90, 90) if legend.wraps else None)
        fixed_ends = declared.limits if units == declared.units else None
        return replace(legend, fixed_ends=fixed_ends, limit=_limit_on(long_name, units, words))

    def with_intervals_of(self, result: xr.Dataset) -> "Legend":
        """The legend to draw with, which knows how wide the layer's intervals are."""
        ends = [self.name + end for end in ENDS]
        if self.fixed_ends or self.difference or not all(end in result for end in ends):
            return self
        lower, upper = (sample_of(result[end]) for end in ends)
        widths = finite([upper - lower])
        return replace(self, interval_width=float(np.median(widths)) if widths.size else 0)

    @property
    def as_declared(self) -> bool:
        """Whether the variable still is the layer that `layers` declares under this name."""
        return self.long_name == self.declared.long_name

    @property
    def percent(self) -> bool:
        return self.declared.percent and not self.units

    @property
    def wraps(self) -> bool:
        """Whether it is a difference of azimuths, in which 170 degrees are the same as -10."""
        return self.difference and self.name == "azimuth"

    @property
    def label(self) -> str:
        return self.long_name + (", difference" if self.difference and self.as_declared else "")

    @property
    def label_with_units(self) -> str:
        return self.with_units(self.label)

    def with_units(self, text: str) -> str:
        return text if text.lower().startswith(self.units) else f"{text} ({self.units})"

    def reading(self, words: Mapping[str, Any]) -> str:
        """A sentence on what the colours show: the declared one, if `words` can fill it in."""
        halfway = {"halfway": halfway_chance(words["tau"])} if words.get("tau") else {}
        with suppress(KeyError):
            if self.declared.reading and not (self.difference or split_name(self.name)[1]):
                return self.declared.reading.format_map({**words, **halfway, "label": self.label})
        return f"The colours show: {self.label_with_units}."

    def shown(self, values: np.ndarray) -> np.ndarray:
        """The values as they are to be coloured."""
        return (values + 90) % 180 - 90 if self.wraps else values

    def classes(self, samples: Iterable[Any]) -> dict[int, tuple[str, str]]:
        """The colour and the word for each value, if the values are codes of classes."""
        from matplotlib import colormaps
        from matplotlib.colors import to_hex

        colours, words = colormaps[self.declared.colours], self.declared.classes
        if words and self.fixed_ends:
            palette, first = colours.resampled(len(words)), int(self.fixed_ends[0])
            return {first + k: (to_hex(palette(k)), word) for k, word in enumerate(words)}
        if colours.N > _MOST_CLASSES or self.difference:
            return {}
        # The list pairs each dark colour with a light one. Its greys would look like no value.
        dark_first = colours(np.r_[0 : colours.N : 2, 1 : colours.N : 2])
        hues = [to_hex(colour) for colour in dark_first if np.ptp(colour[:3])]
        codes = np.unique(finite(samples)).astype(int).tolist()
        return {code: (hues[(code - 1) % len(hues)], str(code)) for code in codes}

    def ramp(self, samples: Iterable[Any]) -> Ramp:
        """The colour scale, for figures, the page and QGIS.

        It covers most of the samples and any limit, and is centred on zero where the sign matters.
        It is never narrower than a typical interval, or noise would look like a pattern.
        """
        colours, width = self.declared.colours, self.interval_width
        if self.fixed_ends:
            return Ramp("twilight_shifted" if self.wraps else colours, *self.fixed_ends)
        values = finite(samples)
        low, high = span(values)
        signed = low < 0 < high and self.declared.sign != "by chance"
        if signed or self.difference or colours == DIVERGING:
            reach = max(-low, high, width / 2)
            return Ramp(DIVERGING, -reach, reach)
        top = values.max(initial=high) if self.declared.peaks else high
        power = 0.5 if top - low > _FAR_ABOVE * max(high - low, width) else 1
        if self.limit is not None:  # with a margin, so that its mark is clear of the bar's end
            low, top = min(low, 0.9 * self.limit), max(top, 1.1 * self.limit)
        if top - low < width:  # widen it evenly, but not past zero or past 100%
            start = min((low + top - width) / 2, 1 - width if self.percent else np.inf)
            low = max(start, 0) if low >= 0 else start
            top = low + width
        return Ramp(colours, float(low), float(top), power)


def _limit_on(long_name: str, units: str, attrs: Mapping[str, Any]) -> float | None:
    """A standard limits one statistic. Its name begins that layer's, and ends `limit_words`."""
    statistic = long_name.partition(" expected in ")[0]
    if not str(attrs.get("limit_words")).lower().endswith(f" for the {statistic.lower()}"):
        return None
    of_limit, of_layer = in_micrograms(str(attrs.get("limit_units", ""))), in_micrograms(units)
    return float(attrs["limit"]) * (of_limit / of_layer if of_limit and of_layer else 1)


def heading(legend: Legend) -> str:
    """A layer's short name, for people."""
    if not legend.as_declared:
        return legend.label
    text = legend.declared.heading.format(place=legend.words.get("place", "the place"))
    return (text or legend.long_name) + (", difference" if legend.difference else "")


def meaning(legend: Legend) -> str:
    """What the numbers on a layer's colour bar are, and any limit that they refer to."""
    usual = legend.as_declared and not legend.difference and not legend.name.endswith("_sd")
    text, attrs = (usual and legend.declared.meaning) or legend.units, legend.words
    if "limit" not in attrs or not (legend.limit or legend.percent):
        return text
    amount = spell_amount(attrs["limit"], str(attrs.get("limit_units", "")))
    limit = f"the line is the limit, {amount}" if legend.limit else f"the limit is {amount}"
    return f"{text}; {limit}" if text else limit


def widest(legends: Iterable[Legend]) -> Legend:
    """Of the legends of maps that share a colour scale, the one whose ramp suits them all."""
    return max(legends, key=lambda legend: legend.interval_width)


def halfway_chance(tau: float) -> str:
    """Chi at the half distance: halfway from 1 to the 1 - tau of unrelated places."""
    return f"{100 * (1 - tau / 2):.3g}%"


def spell_units(units: str) -> str:
    return "µg/m³" if in_micrograms(units) == 1 else _UNITS.get(units, units)


def shown_units(units: str) -> str:
    """The spelling of the units in which values are shown: µg/m³ for any concentration."""
    return spell_units(MICROGRAMS if in_micrograms(units) else units)


def spell_amount(value: float, units: str) -> str:
    """A concentration is spelt in µg/m³, whatever its units."""
    return f"{value * (in_micrograms(units) or 1):g} {shown_units(units)}".rstrip()


def as_shown(variable: xr.DataArray) -> xr.DataArray:
    """A concentration in µg/m³, and anything else as it is."""
    factor = in_micrograms(str(variable.attrs.get("units", "")))
    if factor in (None, 1):
        return variable
    return (variable * factor).assign_attrs(variable.attrs, units=MICROGRAMS)


def also_shown(ds: xr.Dataset) -> xr.Dataset:
    """For a table: beside each concentration in other units, the same in µg/m³."""
    converted = {}
    for name in layer_names(ds):
        variable = ds[name]
        if (shown := as_shown(variable)) is not variable:
            converted["{}_ug_m3{}".format(*split_name(name))] = shown
    return ds.assign(converted)


def finite(samples: Iterable[Any]) -> np.ndarray:
    values = np.concatenate([np.ravel(sample) for sample in samples]).astype(float)
    return values[np.isfinite(values)]


def span(values: np.ndarray) -> tuple[float, float]:
    """From the 2nd to the 98th percentile, with a margin if those are equal."""
    if not values.size:
        return 0.0, 1.0
    low, high = np.percentile(values, [2, 98]).tolist()
    margin = 0 if high > low else (abs(low) or 1) / 10
    return low - margin, high + margin


def sample_of(variable: xr.DataArray, side: int = 512) -> np.ndarray:
    """Every site's value, or evenly spread pixels: at most so many along a side."""
    every = -(-max(variable.shape) // side) if variable.ndim > 1 else 1
    return variable.isel(dict.fromkeys(variable.dims, slice(None, None, every))).values


def scaled_by(name: str, names: Iterable[str]) -> str:
    """The layer whose values set this one's colours: an interval's ends take their estimate's."""
    parameter, suffix = split_name(name)
    return parameter if parameter in names and not suffix.endswith("_sd") else name


def legends_of(ds: xr.Dataset) -> dict[str, Legend]:
    """The legend of each layer.

    Subtraction leaves no mark on a Dataset, so a difference is known by its negative values in a
    layer that can have none. Two such layers show that one whole map was subtracted from another.
    """
    names, kind = layer_names(ds), kind_of(ds.attrs)
    negative = {
        name for name in names if _never_negative(name, kind) and (sample_of(ds[name]) < 0).any()
    }
    whole = len(negative) > 1 and not kind
    return {name: Legend.of(name, ds, whole or split_name(name)[0] in negative) for name in names}


def _never_negative(name: str, kind: str) -> bool:
    about = layer(name, kind)
    positive = about.sign == "positive" or bool(about.limits and about.limits[0] >= 0)
    return positive and not split_name(name)[1]


def meaningful(legends: dict[str, Legend]) -> list[str]:
    """All the layers, except the flags and the intervals' ends of a difference of maps."""
    whole = all(legend.difference for legend in legends.values())
    return [
        name
        for name, legend in legends.items()
        if not (name == "flag" and whole)
        and not (split_name(name)[1] and legend.difference and legend.as_declared)
    ]


def classify(flags: np.ndarray) -> np.ndarray:
    """Each flag's index into `CLASSES`, or NaN where there is no estimate."""
    classes = np.full(flags.shape, len(CLASSES) - 1.0)
    for index, doubt in enumerate((0, *_DOUBTS)):
        classes[flags & DOUBTFUL.value == doubt] = index
    return np.where(flags & NO_ESTIMATE.value == 0, classes, np.nan)


def verdict(flag: int) -> str:
    """A flag in words, such as "doubtful: too many of the values are tied"."""
    state, bits = ("no estimate", NO_ESTIMATE) if flag & NO_ESTIMATE else ("doubtful", DOUBTFUL)
    causes = [_CAUSES[bit] for bit in Flag(flag) & bits]
    return f"{state}: {', and '.join(causes)}" if causes else "estimated"
