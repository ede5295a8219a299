"""The options of a map. Each field is a flag, a workflow key and an argument.

The command line's help imports this module, so it must not load numpy or torch.
"""

import ctypes
import re
import sys
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, cast

from pm25map.argument_types import Shapes
from pm25map.errors import InputError
from pm25map.options import named, option
from pm25map.record.options import AnomalyOptions

if TYPE_CHECKING:
    from pm25map.argument_types import PathLike
    from pm25map.models.windows.estimator import Estimator

DEFAULT_WINDOW = 16
DEFAULT_PERIOD = 10  # years
MAX_RESAMPLES = 10_000

_MOST_DISTANCES = 20


@dataclass(frozen=True)
class Settings(AnomalyOptions):
    """The options that decide a map's values. Each is also an attribute of the map."""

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
        "The shipped estimators' prior: wide (the default), or map for the paper's, which takes "
        "raw values unless anomalies are asked for.",
        "NAME",
    )

    @property
    def follows_paper(self) -> bool:
        return self.prior == "map"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bootstrap == 1:
            raise InputError(
                f"One resample has no spread: give {named('bootstrap', 200)}, say, or 0 for none."
            )
        if self.block > 1 and not self.bootstrap:
            raise InputError(
                f"{named('block')} sets how steps are resampled: add {named('bootstrap')}, or drop "
                "it."
            )


@dataclass(frozen=True, kw_only=True)
class MapOptions(Settings):
    region: Shapes | None = option(
        None, "path", "Keep the windows centred in these polygons.", "FILE"
    )
    estimator: "Estimator | PathLike | None" = option(
        None, "path", "An estimator of your own, in place of the shipped one.", "FILE"
    )
    device: str | None = option(
        None, "name", "cpu or cuda. By default a CUDA card, if one works.", "NAME"
    )
    tile: int | None = option(
        None,
        "whole",
        "Windows along a tile's side. It affects the results only through rounding errors.",
        "N",
        limits=(1, 10**9),
    )


@dataclass(frozen=True, kw_only=True)
class RareLevels:
    return_period: int | Sequence[int] = option(
        (),
        "whole",
        "Also give chi at the level that is passed once in so many years. May be repeated. By "
        f"default {DEFAULT_PERIOD}, if the record has dates.",
        "YEARS",
        repeat=True,
        limits=(1, 10_000),
    )


def device_kind(name: str | None) -> str:
    """Check the name of a device, and return "auto", "cpu" or "cuda"."""
    if name is None:
        return "auto"
    if not re.fullmatch(r"auto|(cpu|cuda)(:(0|[1-9][0-9]?))?", str(name)):
        raise InputError(f"There is no device {name!r}: use cpu, cuda or, say, cuda:1.")
    return str(name).partition(":")[0]


def expects_gpu(name: str | None) -> bool:
    """Whether to plan for a GPU.

    Torch takes seconds to load, so it is asked only on a machine that has NVIDIA's driver.
    """
    if (kind := device_kind(name)) != "auto":
        return kind != "cpu"
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    import torch

    return torch.cuda.is_available()


@dataclass(frozen=True, kw_only=True)
class ReachOptions(RareLevels, MapOptions):
    """The options of a map that also has the pooled layers."""

    distance: int | Sequence[int] = option(
        (100, 300, 600),
        "whole",
        "Map the chance that a place so many km away is extreme too. May be repeated.",
        "KM",
        repeat=True,
        limits=(1, 10_000),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.distances) > _MOST_DISTANCES:
            raise InputError(f"{named('distance')} takes up to {_MOST_DISTANCES}: give fewer.")

    @property
    def distances(self) -> tuple[int, ...]:
        return tuple(sorted(set(cast(Sequence[int], self.distance))))
