"""The variables of every kind of map, declared once for NetCDF, GeoTIFF, tables and figures."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntFlag
from fnmatch import fnmatchcase
from typing import Any, Literal

MAP_FORMAT = 1
"""Version of the map layout, stored in the global attribute ``pm25map_format``."""
SITES_FORMAT = 2
"""The value of that attribute in a result of monitors, which has no grid."""


class Flag(IntFlag):
    """Bits of the ``flag`` variable: why a window has no estimate, or a doubtful one.

    Examples
    --------
    >>> misfit = result["flag"] & pm25map.Flag.MISFIT != 0
    >>> pm25map.Flag(48).name
    'AT_PRIOR_BOUND|MISFIT'
    """

    NOT_ENOUGH_LAND = 1
    OUTSIDE_REGION = 2
    UNSUPPORTED_CELL_SHAPE = 4
    TOO_MANY_TIES = 8
    AT_PRIOR_BOUND = 16
    MISFIT = 32
    OTHER_FAMILY = 64
    INTERPOLATED = 128


NO_ESTIMATE = Flag.NOT_ENOUGH_LAND | Flag.OUTSIDE_REGION | Flag.UNSUPPORTED_CELL_SHAPE
DOUBTFUL = ~NO_ESTIMATE


@dataclass(frozen=True)
class Layer:
    """How one variable is named and coloured, in files, figures, styles and the page.

    `long_name` and `units` may have {fields}, which a result fills in. The name that a layer is
    declared under may have a * for any text.
    """

    long_name: str
    units: str = "1"
    colours: str = "viridis"
    limits: tuple[float, float] | None = None
    """The ends of its colour scale, if those are fixed."""
    heading: str = ""
    """A shorter name, for figures and the page. It may name the {place} that was asked for."""
    meaning: str = ""
    """What the numbers on its colour bar are, where the units do not say."""
    sign: Literal["any", "positive", "by chance"] = "any"
    """Whether it can be negative. A layer that is so only by chance gets no diverging colours."""
    classes: tuple[str, ...] = ()
    """A word for each of its values, if those are the whole numbers within `limits`."""
    comment: str = ""
    reading: str = ""
    """A sentence that tells a reader what its colours show. Its {fields} are the result's
    attributes, those of `descriptions.words_of`, the layer's `label`, the `place` that was asked
    for, and `halfway`, which is chi at the half distance."""
    leads: bool = False
    """Whether it answers the question. The page folds the other layers away."""
    percent: bool = False
    """Whether it is a chance or a share, and so shown as a percentage."""
    peaks: bool = False
    """Whether its highest values matter most, so that the colours run to the very highest."""
    blank: str = ""
    """For a reader: why it may lack a value where other layers have one."""
    doubt: str = ""
    """For a layer that is 1 where the others are doubtful: why they are, and what to do."""


_IN_A_MAP = "In a map it is pooled, and so depends on the area that was selected."


def _positive(long_name: str, heading: str, units: str = "1", **more: Any) -> Layer:
    return Layer(long_name, units, heading=heading, sign="positive", **more)


def _score(long_name: str, colours: str = "cividis", meaning: str = "") -> Layer:
    return Layer(long_name, colours=colours, meaning=meaning, sign="by chance")


def probability(long_name: str, heading: str = "", colours: str = "viridis", **more: Any) -> Layer:
    return Layer(long_name, "1", colours, (0, 1), heading, "chance", percent=True, **more)


def _family(name: str, heading: str) -> Layer:
    return probability(f"Probability of the {name} family", heading, comment=_IN_A_MAP)


_BOTH_EXTREME = "The chance that a place {} has an extreme {{step}} when this one does."
_UNRELATED = " An unrelated place has {by_chance}."
_HALF_A_WINDOW = _BOTH_EXTREME.format("{chi_distance_cells} cells away") + _UNRELATED
_LOCAL_SCALE = (
    "The scale over which the extremes of {quantity} vary near each place. It is a local "
    "roughness, and not how far they reach."
)


WINDOW_LAYERS = {
    "range": _positive("Range", "Range λ", "km"),
    "mean_range": _positive(
        "Geometric mean of the ranges along and across the long axis",
        "Local scale (mean range)",
        "km",
        reading=_LOCAL_SCALE,
    ),
    "smoothness": _positive("Smoothness", "Smoothness κ", colours="cividis"),
    "delta": Layer(
        "Tail dependence parameter delta",
        colours="RdBu_r",
        limits=(0, 1),
        heading="Tail dependence δ",
        meaning="asymptotically dependent from 0.5",
        reading="From 0.5 up, rarer extremes of {quantity} stay widespread; below, they are more "
        "local.",
    ),
    "nugget": _positive(
        "Noise in single cells",
        "Nugget",
        colours="cividis",
        meaning="share of the variance",
        peaks=True,
    ),
    "stretch": _positive("Stretch", "Stretch α", colours="magma"),  # noqa: RUF001
    "rotation": Layer("Rotation", "radian", "plasma", heading="Rotation ω"),
    "azimuth": Layer(
        "Azimuth of the long axis",
        "degree",
        "twilight",
        (0, 180),
        heading="Long-axis azimuth",
        meaning="degrees clockwise from north",
        reading="The direction along which extremes stretch: 0 is north to south, and 90 east to "
        "west.",
    ),
    "axis_ratio": _positive(
        "Long axis over short axis",
        "Axis ratio",
        colours="magma",
        meaning="long axis / short axis",
        reading="How elongated the patches of extreme {quantity} are: length over width.",
    ),
    "prob_dependent": probability(
        "Probability of asymptotic dependence", colours="RdBu_r", comment=_IN_A_MAP
    ),
    "prob_hw": _family("Huser-Wadsworth", "Huser-Wadsworth"),
    "prob_max_stable": _family("Brown-Resnick", "Brown-Resnick"),
    "prob_inverted": _family("inverted Brown-Resnick", "Inverted Brown-Resnick"),
    "chi_fitted": probability("Fitted chi", "Fitted χ", reading=_HALF_A_WINDOW),
    "chi_empirical": probability(
        "Empirical chi", "Empirical χ", reading=f"{_HALF_A_WINDOW} It is counted, not fitted."
    ),
    "misfit": _score("Misfit score", "inferno", "flagged above 1"),
    "seasonality": _score("Share of exceedance variance due to the season"),
    "trend": _score("Share of exceedance variance due to the trend"),
    "autocorrelation": _score("Lag-one autocorrelation of exceedances"),
    "flag": Layer(
        "Why a window has no estimate or a doubtful one",
        heading="Doubtful places",
        reading="Where the estimates are doubtful, and why.",
    ),
}
"""What an estimator gives for a window. Any kind of result may hold these."""
_SELECTION = "Pooled over the map, so it depends on the area that was selected."
POOLED_LAYERS = {
    "half_distance": _positive(
        "Distance at which the chance of a shared extreme is halfway to that by chance alone",
        "Reach: half distance",
        "km",
        reading="How far extremes reach: at this distance, the chance of sharing an extreme "
        "{step} is {halfway}, which is halfway from 100% to the {by_chance} of unrelated places.",
        leads=True,
        peaks=True,
        blank="Extremes reach farther from here than the mapped land does, or less than one cell.",
        comment=_SELECTION,
    ),
    "chi_pooled": probability(
        "Chi half a window apart, pooled", "Pooled χ", reading=_HALF_A_WINDOW, comment=_SELECTION
    ),
    "mean_range_pooled": _positive(
        "Local scale, pooled", "Local scale, pooled", "km", reading=_LOCAL_SCALE, comment=_SELECTION
    ),
    "delta_pooled": replace(
        WINDOW_LAYERS["delta"],
        long_name="Tail dependence parameter delta, pooled",
        heading="Tail dependence δ, pooled",
        comment=_SELECTION,
    ),
}
"""What a map adds to each window's separate estimates, beside the layers of `chi_at_distance`."""

AIRSHED_LAYERS = {
    "airshed": Layer(
        "Airshed",
        colours="tab20",
        meaning="numbered from the largest",
        reading="Regions in which the bad {steps} of {quantity} come together. {finding}",
        leads=True,
    ),
    "stability": Layer(
        "Stability of the cell's airshed",
        colours="cividis",
        limits=(0, 1),
        meaning="share of resamples in which it stays",
        reading="How often a place stays in its airshed when the years are resampled.",
        leads=True,
        percent=True,
    ),
}

STANDARD_LAYERS = {
    "annual_mean": Layer(
        "{mean} expected in {year}",
        "{units}",
        "YlOrRd",
        reading="{label}, of {quantity}, forecast from the years before. The limit is "
        "{limit_words}. This is not a legal finding.",
        leads=True,
        peaks=True,
    ),
    "design_value": Layer(
        "{form} expected in {year}",
        "{units}",
        "YlOrRd",
        reading="{label}: the figure for {quantity} that the standard limits. The limit is "
        "{limit_words}.",
        leads=True,
        peaks=True,
    ),
    "chance": probability(
        "Chance of being above {amount} in {year}",
        colours="RdPu",
        reading="{label}. The limit is {limit_words}. This is not a legal finding.",
        leads=True,
    ),
    "cut": Layer(
        "Cut that meets the limit in {year} with {confidence:.0%} confidence",
        colours="YlGnBu",
        limits=(0, 1),
        meaning="share of the concentration",
        reading="{label}: by how much {quantity} would have to fall. The limit is {limit_words}.",
        leads=True,
        percent=True,
    ),
}
"""Forecasts for the year after the record."""

FOOTPRINT_LAYERS = {
    "chance": probability(
        "Chance of an extreme when the place has one",
        "Chance of an extreme when {place} has one",
        "YlGnBu",
        reading="The chance of an extreme {step} of {quantity} when {place} has one. An unrelated "
        "place has {by_chance}.",
        leads=True,
    ),
    "chance_counted": probability(
        "Share of the place's extremes in which the cell had one",
        "Share of the extremes at {place}, as counted",
        "YlGnBu",
        reading="Of the {extremes} extreme {steps} at {place}, the share that were extreme here "
        "too.",
        leads=True,
    ),
}
SITE_FOOTPRINT_LAYERS = {
    "distance": Layer("Distance from the site", "km", sign="positive"),
    "shared_steps": Layer("Steps at which both sites have a value", sign="positive"),
}

CHANGE_LAYERS = {
    **dict.fromkeys(
        ("*_first", "*_second"), Layer("{of}, {period}", meaning="chance", percent=True)
    ),
    "*_change": Layer("{of}: change", "{units}", "RdBu_r"),
    "parting_change": Layer(
        "Change in the log share of extremes that nearby cells lack", colours="RdBu_r"
    ),
    "p_value": Layer("p-value of the change"),
    "q_value": Layer("False discovery rate at which the change is significant"),
    "discovery": Layer(
        "Significant change: 1 for wider extremes, -1 for more local ones",
        colours="RdBu_r",
        limits=(-1, 1),
        meaning="extremes became",
        classes=("more local", "no evidence", "wider"),
        heading="Significant change",
        reading="Where the extremes of {quantity} were wider or more local in {second_period} "
        "than in {first_period}. A change may be the product's own.",
        leads=True,
    ),
}

LEVEL_LAYERS = {
    "level_*": Layer(
        "{period:g}-year level",
        "{units}",
        "YlOrRd",
        reading="The {label} of {quantity}, which one {step} passes once in that many years "
        "on average, if every year were like {year}.",
        leads=True,
        peaks=True,
    ),
    "steps_above": Layer(
        "{steps} a year above {amount}",
        "year-1",
        "RdPu",
        reading="{label} of {quantity}, on average, if every year were like {year}.",
        leads=True,
        peaks=True,
    ),
    "poor_fit": Layer(
        "1 where the fit disagrees with the record's own counts, or has few values",
        colours="Reds",
        limits=(0, 1),
        meaning="the fit is",
        classes=("sound", "poor"),
        heading="Whether the fit is poor",
        doubt="the fit disagrees with the record's own counts here, or has few values. Go by "
        "the record itself.",
    ),
}
_LAYERS_OF_KINDS: Mapping[str, Mapping[str, Layer]] = {
    "airsheds": AIRSHED_LAYERS,
    "change": CHANGE_LAYERS,
    "footprint": FOOTPRINT_LAYERS | SITE_FOOTPRINT_LAYERS,
    "levels": LEVEL_LAYERS,
    "standard": STANDARD_LAYERS,
}
"""The further layers of each kind of result, by its attribute ``pm25map_kind``."""

FAMILY_LAYERS = ("prob_hw", "prob_max_stable", "prob_inverted")
"""The posterior probabilities of `processes.families.FAMILIES`."""
FURTHER = ("mean_range", "chi_fitted", "nugget")
"""Layers that may have intervals, but are not parameters of the process."""

INTERVALS = {
    "_boot_lower": "2.5% bootstrap percentile",
    "_boot_upper": "97.5% bootstrap percentile",
    "_boot_sd": "bootstrap standard deviation",
    "_lower": "2.5% posterior quantile",
    "_upper": "97.5% posterior quantile",
}
ENDS = {"_lower": "lower end of the 95% interval", "_upper": "upper end of the 95% interval"}
"""The wording for intervals that are not posterior quantiles."""
WITH_ENDS = ("", *ENDS)
BOOTSTRAP_SUFFIXES = ("_boot_lower", "_boot_upper", "_boot_sd")


def chi_at_distance(km: int) -> str:
    """The layer of the chance that a place so far away is extreme too."""
    return f"chi_{km}km"


def distance_of(name: str) -> int | None:
    """The inverse of `chi_at_distance`, and None for any other name."""
    match = re.fullmatch(r"chi_([0-9]+)km", name)
    return int(match[1]) if match else None


def chi_at_period(years: int) -> str:
    """The layer of chi at the level that is passed once in so many years."""
    return f"chi_{years}y"


def period_of(name: str) -> int | None:
    """The inverse of `chi_at_period`, and None for any other name."""
    match = re.fullmatch(r"chi_([0-9]+)y", name)
    return int(match[1]) if match else None


def is_pooled(name: str) -> bool:
    """Whether a layer, or an end of its interval, depends on the area that was mapped."""
    parameter = split_name(name)[0]
    return parameter in POOLED_LAYERS or distance_of(parameter) is not None


def split_name(name: str) -> tuple[str, str]:
    """Split a variable's name into its parameter and its interval suffix, which may be empty."""
    suffix = next((suffix for suffix in INTERVALS if name.endswith(suffix)), "")
    return name.removesuffix(suffix), suffix


def _chi_layer(name: str) -> Layer | None:
    """The layer of chi at a distance or at a return period, if the name is of either."""
    if km := distance_of(name):
        chance = probability(
            f"Chance that a place {km:,} km away is extreme too",
            f"Also extreme {km:,} km away",
            reading=_BOTH_EXTREME.format(f"{km:,} km away") + _UNRELATED,
            blank="Too little of the mapped land lies that far from here.",
            comment=_SELECTION,
        )
        return replace(chance, limits=None, sign="positive", leads=True, peaks=True)
    if years := period_of(name):
        return probability(
            f"Chi half a window apart, at the {years:,}-year level",
            f"χ at the {years:,}-year level",
            reading=f"The chance that a place {{chi_distance_cells}} cells away passes its own "
            f"{years:,}-year level when this one does.",
            comment=_IN_A_MAP,
        )
    return None


def layer(name: str, kind: str = "", **fields: object) -> Layer:
    """Describe any variable of this kind of result, the parameters of a user's process included."""
    parameter, suffix = split_name(name)
    of_kind = _LAYERS_OF_KINDS.get(kind, {})
    matching = (about for pattern, about in of_kind.items() if fnmatchcase(parameter, pattern))
    about = of_kind.get(parameter) or next(matching, None)
    ends = INTERVALS | ENDS if about or is_pooled(parameter) else INTERVALS
    about = about or (WINDOW_LAYERS | POOLED_LAYERS).get(parameter) or _chi_layer(parameter)
    about = about or Layer(parameter)
    try:
        long_name, units = (text.format(**fields) for text in (about.long_name, about.units))
    except (KeyError, IndexError, ValueError):  # only the variable's attributes can say
        long_name, units = parameter, "1"
    about = replace(about, long_name=long_name.rstrip(), units=units or "1")
    if suffix == "_boot_sd":
        about = replace(about, colours="viridis", limits=None)
    if not suffix:
        return about
    heading = about.heading and f"{about.heading}, {ends[suffix]}"
    return replace(about, long_name=f"{about.long_name}, {ends[suffix]}", heading=heading)


def kind_of(attrs: Mapping[Any, Any]) -> str:
    """A result's kind, from its attributes. That of a map of dependence is empty."""
    return str(attrs.get("pm25map_kind", ""))


def labels_of(name: str, kind: str = "", **fields: object) -> dict[str, Any]:
    """A variable's CF attributes."""
    import numpy as np

    about = layer(name, kind, **fields)
    labels: dict[str, Any] = {"long_name": about.long_name, "grid_mapping": "spatial_ref"}
    if name == "flag":
        labels["flag_masks"] = np.array([flag.value for flag in Flag], dtype=np.int16)
        return labels | {"flag_meanings": " ".join(str(flag.name).lower() for flag in Flag)}
    return labels | {"units": about.units} | ({"comment": about.comment} if about.comment else {})


def flag_words(flag: int) -> list[str]:
    """The names of the bits that are set, for people."""
    return [str(bit.name).lower().replace("_", " ") for bit in Flag(flag)]


def period_label(period: float) -> str:
    """Part of a variable's name, such as 10y or 2p5y."""
    return f"{period:.9g}y".replace(".", "p")
