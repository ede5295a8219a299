"""The options of a map. Each field is a flag, a workflow key and an argument."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

from pm25map.argument_types import Shapes
from pm25map.errors import InputError
from pm25map.margins.options import Preparation
from pm25map.options import check_values, option

if TYPE_CHECKING:
    from pm25map.estimator.estimator import Estimator
    from pm25map.files import PathLike

DEFAULT_WINDOW = 16
MAX_RESAMPLES = 10_000


@dataclass(frozen=True)
class Settings(Preparation):
    """Those that decide a map's values. Each is also an attribute of the map."""

    window: int | None = option(
        None,
        "whole",
        f"Cells along a window's side: 4, 8, 16, 24 or 32. By default {DEFAULT_WINDOW}, or the "
        "estimator's size.",
        "G",
    )
    _: KW_ONLY
    stride: int = option(1, "whole", "Cells between neighbouring windows.", "N", limits=(1, 10**6))
    min_land: float = option(1.0, "number", "Least share of land in a window.", "F", limits=(0, 1))
    bootstrap: int = option(
        0, "whole", "Number of resamples of the steps.", "B", limits=(0, MAX_RESAMPLES)
    )
    block: int = option(
        1, "whole", "Resample blocks of this many consecutive steps.", "N", limits=(1, 10**6)
    )
    seed: int = option(0, "whole", "Seed of the resamples or shuffles.", "S", limits=(0, 2**31 - 1))
    prior: str | None = option(
        None,
        "name",
        "The shipped estimators' prior: wide (the default), or map for the paper's.",
        "NAME",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bootstrap == 1:
            raise InputError(
                "One resample has no spread: give --bootstrap 200, say, or 0 for none."
            )
        if self.block > 1 and not self.bootstrap:
            raise InputError("--block sets how steps are resampled: add --bootstrap, or drop it.")


@dataclass(frozen=True, kw_only=True)
class MapOptions(Settings):
    region: Shapes | None = option(
        None, "path", "Keep the windows centred in these polygons.", "FILE"
    )
    estimator: "Estimator | PathLike | None" = option(
        None, "path", "An estimator of your own, in place of the shipped one.", "FILE"
    )
    device: str | None = option(
        None, "name", "cpu, cuda or mps. By default a CUDA card, if one works.", "NAME"
    )
    tile: int | None = option(
        None,
        "whole",
        "Windows along a tile's side. It changes only the rounding.",
        "N",
        limits=(1, 10**9),
    )


@dataclass(frozen=True)
class Periods:
    periods: Sequence[object] = option(
        None,
        "date",
        "The first period's start and end, and then the second's; 2009 stands for that whole year.",
        "A B C D",
        count=4,
        example="four dates, such as [1998, 2009, 2010, 2022]",
        required=True,
    )


@dataclass(frozen=True, kw_only=True)
class ChangeOptions(MapOptions, Periods):
    permutations: int = option(
        1999, "whole", "How often the years are shuffled for the test.", "N", limits=(99, 99_999)
    )
    false_discoveries: float = option(
        0.05,
        "number",
        "The share of the windows marked as changed that may be so by chance.",
        "Q",
        limits=(0.0001, 0.5),
    )


@dataclass(frozen=True, kw_only=True)
class Cluster:
    """Where the tiles of a run into files are done."""

    workers: int | None = option(
        None, "whole", "Start a local cluster of this many processes.", "N", limits=(1, 1024)
    )
    scheduler: str | None = option(None, "name", "Join a running Dask scheduler.", "ADDRESS")

    def __post_init__(self) -> None:
        check_values(self)


@dataclass(frozen=True, kw_only=True)
class Output:
    output: "PathLike | None" = option(None, "path", "A file to write the result to as well.")
    overwrite: bool = option(False, "switch", "Replace files that exist.")
    progress: bool = option(False, "switch", "Show a progress bar.")


@dataclass(frozen=True, kw_only=True)
class Run(Output, Cluster):
    """Where a job's tiles are done, and where its result goes."""
