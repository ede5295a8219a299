"""Group cells whose bad steps come together into regions.

It says how stable the regions are, whether they are distinct, and how much better they do than
compact blocks. NAME-polygons.gpkg has their outlines, and NAME-districts.csv has the airshed of
each of --polygons.
"""

from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path

from pm25map.analyses.common.analysis import MAP, Question
from pm25map.argument_types import Shapes
from pm25map.layers import AIRSHED_LAYERS
from pm25map.options import option
from pm25map.record.options import AnomalyOptions

MOST_CHOSEN = 12


@dataclass(frozen=True)
class AirshedOptions(AnomalyOptions):
    count: int | None = option(
        None,
        "whole",
        f"The number of regions. By default cross-validation chooses from 2 to {MOST_CHOSEN}.",
        "N",
        limits=(2, 100),
    )
    _: KW_ONLY
    polygons: Shapes | None = option(
        None, "path", "Districts, each of which is given its airshed.", "FILE"
    )
    tau: float = option(
        0.9,
        "number",
        "Score the regions on extremes above this quantile.",
        "T",
        limits=(0.5, 0.999),
    )
    resamples: int = option(
        20, "whole", "Bootstrap samples of the years, for the stability.", "N", limits=(2, 1000)
    )
    seed: int = option(0, "whole", "Seed of the bootstrap.", "S", limits=(0, 2**31 - 1))


def _files(path: Path, options: AirshedOptions) -> list[Path]:
    ends = ["polygons.gpkg"] if options.polygons is None else ["polygons.gpkg", "districts.csv"]
    return [*MAP.files(path, options), *(path.with_name(f"{path.stem}-{end}") for end in ends)]


QUESTION = Question(
    "airsheds",
    __doc__,
    AirshedOptions,
    title="Who shares our air?",
    layers=AIRSHED_LAYERS,
    output=replace(MAP, files=_files),
)
