"""How a map's variables are named and coloured, in figures, on the page and in a GIS alike.

The flag's bits as a few coloured classes, and as words.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pm25map.io.descriptions import words_of
from pm25map.io.results.maps import layer_names
from pm25map.layers import (
    DOUBTFUL,
    NO_ESTIMATE,
    Flag,
    Layer,
    flag_words,
    kind_of,
    layer,
    split_name,
)
from pm25map.units import MICROGRAMS, in_micrograms

DIVERGING = "RdBu_r"
MAX_PIXELS = 2000
"""Along a side: more than a printed panel can show."""
_MOST_KINDS = 20  # a colour map of so few colours is a list of them, and no ramp
_FAR_ABOVE = 2.5  # times the usual span: such peaks would leave all else one colour
_UNITS = {"1": "", "radian": "radians", "degree": "degrees"}


@dataclass(frozen=True)
class Ramp:
    """The name of a matplotlib colour map, and the values at its two ends."""

    colours: str
    low: float
    high: float
    power: float = 1
    """A value's place among the colours is its share of the span to this power."""


@dataclass(frozen=True)
class Legend:
    """What one variable is. `units` are spelt for people, and empty for a pure number."""

    name: str
    long_name: str
    units: str
    colours: str
    limits: tuple[float, float] | None
    difference: bool
    declared: Layer

    @classmethod
    def of(cls, name: str, attrs: Any = None, difference: bool = False, of: Any = None) -> "Legend":
        """A variable's own attributes count for more than what its name suggests. `of` holds the
        attributes of its result."""
        attrs, usual = attrs or {}, layer(name, kind_of(of or {}))
        units = str(attrs.get("units", usual.units))
        long_name = str(attrs.get("long_name", usual.long_name))
        limits = usual.limits if units == usual.units else None
        spelt = f"{words_of(of or {})['steps']} a year" if units == "year-1" else spell_units(units)
        legend = cls(name, long_name, spelt, usual.colours, limits, difference, usual)
        if legend.wraps:
            return replace(legend, colours="twilight_shifted", limits=(-90, 90))
        return replace(legend, colours=DIVERGING, limits=None) if difference else legend

    @property
    def as_declared(self) -> bool:
        """Whether it is the layer that `layers` knows by this name."""
        return self.long_name == self.declared.long_name

    @property
    def label(self) -> str:
        return self.long_name + ", difference" * (self.difference and self.as_declared)

    @property
    def label_with_units(self) -> str:
        return self.with_units(self.label)

    def with_units(self, text: str) -> str:
        return text + f" ({self.units})" * (not text.lower().startswith(self.units))

    def reading(self, words: Mapping[str, Any]) -> str:
        """The declared sentence, unless the layer is not as declared or `words` are lacking."""
        with suppress(KeyError):
            if self.declared.reading and not (self.difference or split_name(self.name)[1]):
                return self.declared.reading.format_map({**words, "label": self.label})
        return f"The colours show: {self.label_with_units}."

    @property
    def percent(self) -> bool:
        return self.declared.percent and not self.units

    def classes(self, samples: Iterable[Any]) -> dict[int, tuple[str, str]]:
        """The colour and the word of each value, if the values are whole numbers for kinds."""
        from matplotlib import colormaps
        from matplotlib.colors import to_hex

        colours, words = colormaps[self.colours], self.declared.classes
        if words and self.limits:
            few, first = colours.resampled(len(words)), int(self.limits[0])
            return {first + k: (to_hex(few(k)), word) for k, word in enumerate(words)}
        if colours.N > _MOST_KINDS:
            return {}
        # Such lists pair a dark colour with a light one. Grey is kept for no value.
        pairs = colours(np.r_[0 : colours.N : 2, 1 : colours.N : 2])
        hues = [to_hex(colour) for colour in pairs if np.ptp(colour[:3])]
        return {
            k: (hues[(k - 1) % len(hues)], str(k)) for k in map(int, np.unique(finite(samples)))
        }

    @property
    def wraps(self) -> bool:
        """Whether it is a difference of azimuths, so that 170 degrees are the same as -10."""
        return self.difference and self.name == "azimuth"

    def shown(self, values: np.ndarray) -> np.ndarray:
        """The values as they are to be coloured."""
        return (values + 90) % 180 - 90 if self.wraps else values

    def ramp(self, samples: Iterable[Any]) -> Ramp:
        """Fixed, or over most of the samples; and even about zero where the sign matters."""
        if self.limits:
            return Ramp(self.colours, *self.limits)
        low, high = span(values := finite(samples))
        signed = low < 0 < high and self.declared.sign != "by chance"
        if signed or self.colours == DIVERGING:
            return Ramp(DIVERGING, -max(-low, high), max(-low, high))
        if self.declared.peaks and (top := values.max(initial=high)) > high:
            return Ramp(self.colours, low, top, 0.5 if top - low > _FAR_ABOVE * (high - low) else 1)
        return Ramp(self.colours, low, high)


def spell_units(units: str) -> str:
    return "µg/m³" if in_micrograms(units) == 1 else _UNITS.get(units, units)


def spell_amount(value: float, units: str) -> str:
    """A concentration is spelt in µg/m³, whatever its units."""
    factor = in_micrograms(units)
    return f"{value * (factor or 1):g} {spell_units(MICROGRAMS if factor else units)}".rstrip()


def as_shown(variable: xr.DataArray) -> xr.DataArray:
    """A concentration in µg/m³, and anything else as it is."""
    factor = in_micrograms(str(variable.attrs.get("units", "")))
    if factor in (None, 1):
        return variable
    return (variable * factor).assign_attrs(variable.attrs, units=MICROGRAMS)


def also_shown(ds: xr.Dataset) -> xr.Dataset:
    """For a table: beside each concentration in other units, the same in µg/m³."""
    pairs = ((split_name(name), ds[name]) for name in layer_names(ds))
    return ds.assign(
        {
            f"{name}_ug_m3{end}": shown
            for (name, end), own in pairs
            if (shown := as_shown(own)) is not own
        }
    )


def finite(samples: Iterable[Any]) -> np.ndarray:
    values = np.concatenate([np.ravel(sample) for sample in samples]).astype(float)
    return values[np.isfinite(values)]


def span(values: np.ndarray) -> tuple[float, float]:
    """From the 2nd to the 98th percentile, and never a single value."""
    if not values.size:
        return 0.0, 1.0
    low, high = np.percentile(values, [2, 98]).tolist()
    margin = 0 if high > low else (abs(low) or 1) / 10
    return low - margin, high + margin


def sample_of(variable: xr.DataArray, side: int = 512) -> np.ndarray:
    """Evenly spread values, few enough to hold in memory: every site's, or so many along a side."""
    every = -(-max(variable.shape) // side) if variable.ndim > 1 else 1
    return variable.isel(dict.fromkeys(variable.dims, slice(None, None, every))).values


def scaled_by(name: str, names: Iterable[str]) -> str:
    """The layer whose values set this one's colours: an interval's ends take their estimate's."""
    parameter, suffix = split_name(name)
    return parameter if parameter in names and not suffix.endswith("_sd") else name


def legends_of(ds: xr.Dataset) -> dict[str, Legend]:
    """The legend of each layer.

    Subtraction leaves no mark on a Dataset, so a difference is known by its negative values in a
    layer that can have none. Two such layers show that one whole map was taken from another.
    """
    names, kind = layer_names(ds), kind_of(ds.attrs)
    negative = {
        name for name in names if _never_negative(name, kind) and (sample_of(ds[name]) < 0).any()
    }
    whole = len(negative) > 1 and not kind
    return {
        name: Legend.of(name, ds[name].attrs, whole or split_name(name)[0] in negative, ds.attrs)
        for name in names
    }


def meaningful(legends: dict[str, Legend]) -> list[str]:
    """All the layers but the flags and interval ends that subtraction has made nonsense of."""
    whole = all(legend.difference for legend in legends.values())
    return [
        name
        for name, legend in legends.items()
        if not (name == "flag" and whole)
        and not (split_name(name)[1] and legend.difference and legend.as_declared)
    ]


def _never_negative(name: str, kind: str) -> bool:
    about = layer(name, kind)
    positive = about.sign == "positive" or bool(about.limits and about.limits[0] >= 0)
    return positive and not split_name(name)[1]


NO_VALUE = "#c2c2c2"
_ALONE = {
    Flag.TOO_MANY_TIES: ("ties", "#0072b2"),
    Flag.AT_PRIOR_BOUND: ("prior", "#e69f00"),
    Flag.MISFIT: ("misfit", "#cc79a7"),
    Flag.OTHER_FAMILY: ("family", "#009e73"),
    Flag.INTERPOLATED: ("grid", "#56b4e9"),
}
CLASSES = [("none", "#ffffff"), *_ALONE.values(), ("several", "#332244")]
"""The word and colour of each kind of doubt."""
_MEANINGS = {
    Flag.NOT_ENOUGH_LAND: "too few of the window's cells have data",
    Flag.OUTSIDE_REGION: "outside the chosen region",
    Flag.UNSUPPORTED_CELL_SHAPE: "the estimator was not trained for cells of this shape",
    Flag.TOO_MANY_TIES: "too many of the values are tied",
    Flag.AT_PRIOR_BOUND: "an estimate lies at a bound of the prior",
    Flag.MISFIT: "the data are unlike the model's simulations",
    Flag.OTHER_FAMILY: "the extremes probably follow another model than the one that was fitted",
    Flag.INTERPOLATED: "the data were interpolated from another grid, which smooths them",
}


def classify(flags: np.ndarray) -> np.ndarray:
    """Each flag's place in `CLASSES`, or NaN where there is no estimate."""
    kinds = np.full(flags.shape, len(CLASSES) - 1.0)
    for number, doubt in enumerate((0, *_ALONE)):
        kinds[flags & DOUBTFUL.value == doubt] = number
    return np.where(flags & NO_ESTIMATE.value == 0, kinds, np.nan)


def verdict(flag: int) -> str:
    """Such as "doubtful: too many of the values are tied"."""
    state, bits = ("no estimate", NO_ESTIMATE) if flag & NO_ESTIMATE else ("doubtful", DOUBTFUL)
    causes = [_MEANINGS.get(bit, flag_words(bit)[0]) for bit in Flag(flag) & bits]
    return f"{state}: {', and '.join(causes)}" if causes else "estimated"
