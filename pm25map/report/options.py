"""The options of `pm25map plot`, and of a workflow's [[plot]] tables."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from pm25map.errors import InputError
from pm25map.options import named, option

_COMMON = ("kind", "title", "credit", "dpi")
OPTIONS = {
    "map": ("layer", "hatch", "outlines", "cities"),
    "parameters": ("hatch", "outlines", "cities"),
    "intervals": ("layer", "interval", "hatch", "outlines", "cities"),
    "windows": ("layer", "hatch", "outlines", "cities"),
    "ellipses": ("hatch", "outlines", "cities"),
    "field": ("date", "outlines", "cities"),
    "chi": ("at",),
}
"""The options that each kind of figure takes, beside the common ones."""
NEED_DATA = ("field", "chi")


@dataclass(frozen=True, kw_only=True)
class FigureOptions:
    kind: str = option(
        "map", "name", "The figure to draw; windows, for several maps.", choices=tuple(OPTIONS)
    )
    layer: Sequence[str] = option(
        (),
        "name",
        "A variable of the map, in place of the usual ones. May be repeated.",
        "NAME",
        repeat=True,
    )
    interval: str = option(
        "posterior", "name", "Which intervals to draw.", choices=("posterior", "bootstrap")
    )
    date: str | None = option(
        None,
        "date",
        "For field: such as 2012-07. By default the step with the highest mean.",
        "DATE",
    )
    at: Sequence[float] | None = option(
        None,
        "number",
        "For chi: the place, or X Y on a projected grid.",
        "LON LAT",
        count=2,
        example="two numbers: [longitude, latitude]",
    )
    hatch: bool = option(True, "switch", "Hatch the doubtful windows.", opposite="no-hatch")
    outlines: str = option(
        "borders",
        "path",
        "A vector file to draw, or one of: borders (with coasts), coasts, none.",
        "FILE",
    )
    cities: bool = option(True, "switch", "Mark the largest cities.", opposite="no-cities")
    title: str | None = option(None, "text", "A title above the figure.", "TEXT")
    credit: str | None = option(
        None, "text", "A line at the figure's foot, such as the data's source.", "TEXT"
    )
    dpi: int = option(300, "whole", "Dots per inch.", "N")

    def __post_init__(self) -> None:
        if self.kind not in OPTIONS:
            raise InputError(f"There is no kind {self.kind!r}: choose from {', '.join(OPTIONS)}.")
        for field in fields(self):
            given = getattr(self, field.name) != field.default
            if given and field.name not in (*_COMMON, *OPTIONS[self.kind]):
                kinds = " or ".join(kind for kind in OPTIONS if field.name in OPTIONS[kind])
                raise InputError(
                    f"{named(field.name)} means nothing to the kind {self.kind}: "
                    f"drop it, or choose {named('kind')} {kinds}."
                )
        if self.kind == "chi" and self.at is None:
            raise InputError(
                f"The kind chi needs a place: add {named('at')}, with a longitude and latitude."
            )
