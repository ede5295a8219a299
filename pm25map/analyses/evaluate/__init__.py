"""Compare a raster with monitors: their concentrations, extremes and dependence.

It uses the steps that both have. Each site gets its bias, correlation, ratio of standard
deviations and share of extremes caught. Each band of distance gets the correlation and chi between
pairs of monitors, and between the cells that hold them.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from pm25map.analyses.common.analysis import Format, Question, json_files
from pm25map.monitors.options import MonitorOptions, MonitorSelection
from pm25map.options import check_values, like, option
from pm25map.record.options import AnomalyOptions, Preparation

FEWEST_SHARED = 12
PREFIXED = {name: f"monitors_{name}" for name in ("var", "units", "date_format")}
"""These options of `open_monitors` get a prefix, because their plain names apply to the raster."""


@dataclass(frozen=True, eq=False)
class EvaluationOptions:
    monitors: Any = option(
        None,
        "path",
        "The measurements, as tables. In Python, also an array from `open_monitors`.",
        "FILE",
        required=True,
    )
    sites: Any = like(MonitorOptions, "sites")
    _: KW_ONLY
    deseasonalize: bool | None = option(
        None,
        "switch",
        "Remove each site's seasonal cycle; by default wherever the shared steps can show one.",
        opposite="keep-season",
        inherited=False,
    )
    detrend: bool = like(
        AnomalyOptions, "detrend", help="Remove each site's slow trend, as by default."
    )
    tau: float = like(
        Preparation, "tau", help="An extreme is an anomaly above this quantile.", limits=(0.5, 0.99)
    )
    min_coverage: float = option(
        0.75,
        "number",
        "When short steps are averaged to longer ones, the share of them that must have values.",
        "F",
        limits=(0, 1),
    )
    min_steps: int | None = option(
        None,
        "whole",
        "The fewest steps that a site must share with the raster. A pair of sites needs two thirds "
        "as many. By default 24, or three quarters of a shorter record.",
        "N",
        limits=(FEWEST_SHARED, 10**6),
    )
    timezone: str | None = like(MonitorOptions, "timezone")
    column: Any = like(MonitorOptions, "column")
    time_marks: str | None = like(MonitorOptions, "time_marks")
    valid_flags: str | None = like(MonitorOptions, "valid_flags")
    encoding: str | None = like(MonitorOptions, "encoding")
    keep_faults: bool = like(MonitorOptions, "keep_faults")
    monitors_var: str | None = like(
        MonitorSelection, "var", help="The monitors' pollutant or column; by default PM2.5."
    )
    monitors_units: str | None = like(
        MonitorSelection, "units", help="Their units, where the tables state none or wrong ones."
    )
    monitors_date_format: str | None = like(
        MonitorSelection, "date_format", help="How their dates are written, such as %d/%m/%Y."
    )
    tolerance: float = option(
        0.1,
        "number",
        "The largest difference in correlation or chi that counts as agreement.",
        "GAP",
        limits=(0.01, 1),
    )

    def __post_init__(self) -> None:
        check_values(self)


QUESTION = Question(
    "evaluate",
    __doc__,
    EvaluationOptions,
    title="Do monitors agree?",
    output=Format("FILE.json", "The figures of the check.", json_files, "evaluation.json", False),
    format_1_defaults={"detrend": False},
    stored_as="evaluation",
)
