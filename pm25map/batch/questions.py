"""The options of the four questions, each of which is a command and a workflow table."""

from dataclasses import dataclass

from pm25map.mapping.options import ChangeOptions, Cluster
from pm25map.options import option
from pm25map.risk.options import ExposureOptions, FootprintOptions, LevelOptions


@dataclass(frozen=True, kw_only=True)
class Picture:
    figure: bool = option(
        True, "switch", "Draw the result beside the output, as NAME.png.", opposite="no-figure"
    )
    title: str | None = option(None, "text", "A title above the figure.", "TEXT")
    credit: str | None = option(
        None, "text", "A line at the figure's foot, such as the data's source.", "TEXT"
    )


QUESTIONS: dict[str, tuple[type, ...]] = {
    "levels": (LevelOptions, Cluster, Picture),
    "footprint": (FootprintOptions, Picture),
    "exposure": (ExposureOptions, Picture),
    "compare": (ChangeOptions, Cluster, Picture),
}
