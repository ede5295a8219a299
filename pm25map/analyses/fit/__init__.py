"""Fit one process to all of INPUT, or to one window of it.

A neural fit gives what a map has for that window. For a likelihood, choose the process with
--process; the estimate stays within the bounds of --prior. Monitors are fitted with the
Huser-Wadsworth model with a nugget, and get a figure of chi by distance. A window gets no figure.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING

from pm25map.analyses.common.analysis import Format, Question
from pm25map.argument_types import Place
from pm25map.errors import InputError
from pm25map.io.files import check_name
from pm25map.models.windows.options import RareLevels
from pm25map.options import like, named, option
from pm25map.processes.catalogue import PROCESSES
from pm25map.record.options import RAW_VALUES, AnomalyOptions, max_missing_by_record
from pm25map.version import __version__

if TYPE_CHECKING:
    from pm25map.argument_types import PathLike
    from pm25map.models.windows.estimator import Estimator

REPORT_HEADER = {"pm25map_fit_format": 1, "pm25map_version": __version__}
_OPTIONS_OF_METHODS = {
    "neural": ("estimator", "return_period"),
    "likelihood": ("process", "anisotropic", "cutoff", "points", "seed"),
}


@dataclass(frozen=True, kw_only=True)
class FitOptions(RareLevels, AnomalyOptions):
    tau: float = like(AnomalyOptions, "tau", limits=(0.0001, 0.9999))
    max_missing: float = max_missing_by_record()
    at: Place | None = option(
        None,
        "number",
        "Fit the window centred here (x and y if projected), not the whole selection.",
        "LON LAT",
        count=2,
    )
    window: int | None = option(
        None,
        "whole",
        "Cells along the window's side. Around a place, by default the estimator's size or 16.",
        "G",
        limits=(2, 10**6),
    )
    margins: str = option(
        "ranks",
        "name",
        "Rank each cell's values, or take them as uniform already, as simulated ones are.",
        choices=("ranks", "uniform"),
    )
    method: str = option(
        "neural",
        "name",
        "The likelihood is full for hw and r-pareto, and pairwise for the others.",
        choices=tuple(_OPTIONS_OF_METHODS),
    )
    prior: str | None = option(
        None,
        "name",
        "Neural: the shipped estimator's prior, wide (the default) or map. Likelihood: the "
        "bounds of the search, map (the default), wide or study.",
        "NAME",
    )
    estimator: "Estimator | PathLike | None" = option(
        None, "path", "Neural: an estimator other than those shipped.", "FILE"
    )
    process: str | None = option(
        None, "name", "Likelihood: the process; by default hw.", choices=tuple(PROCESSES)
    )
    anisotropic: bool | None = option(
        None,
        "switch",
        "Likelihood: whether to fit stretch and rotation. By default they are fitted, except under "
        "the study prior.",
        opposite="isotropic",
    )
    cutoff: float | None = option(
        None,
        "number",
        "Pairwise likelihood: the largest distance within a pair, in cell heights, or inf; by "
        "default 3.",
        limits=(0, math.inf),
    )
    points: int | None = option(
        None, "whole", "Full likelihood: quasi-Monte Carlo points, a power of two; by default 128."
    )
    seed: int | None = option(
        None, "whole", "Full likelihood: the seed of those points; by default 0.", inherited=False
    )

    @property
    def follows_paper(self) -> bool:
        return self.prior in ("map", "study") or self.margins == "uniform"

    def refuse(self, names: Collection[str], case: str) -> None:
        """Raise an error if any of these options is given. They do not apply to this `case`."""
        for field in fields(self):
            if field.name in names and getattr(self, field.name) != field.default:
                raise InputError(f"{named(field.name)} does not apply to {case}.")

    def __post_init__(self) -> None:
        super().__post_init__()
        other = "likelihood" if self.method == "neural" else "neural"
        remedy = f"leave it out, or use {named('method', other)}"
        self.refuse(_OPTIONS_OF_METHODS[other], f"a {self.method} fit: {remedy}")
        if self.margins == "uniform" and self.words:
            raise InputError(
                f"Values that are {self.words[0]} are no longer uniform: use "
                f"{named('margins', 'ranks')}."
            )


def _files(path: Path, _: FitOptions) -> list[Path]:
    check_name(path, "JSON")
    return [path]


QUESTION = Question(
    "fit",
    __doc__,
    FitOptions,
    title="How do the extremes depend on distance?",
    output=Format("FILE.json", "Also write the result here.", _files, required=False),
    function_name="fit_window",
    format_1_defaults=RAW_VALUES,
    takes_monitors=True,
    distributed=False,
)
