"""The options that decide how a cell's values become censored ranks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pm25map.options import check_values, declared, like, option, pick

RAW_VALUES: Mapping[str, Any] = {"deseasonalize": False, "detrend": False}


@dataclass(frozen=True, kw_only=True)
class Preparation:
    """Exactly what is done to the values. Unless it is told otherwise, it leaves them raw."""

    deseasonalize: bool = option(
        False, "switch", "Remove each cell's seasonal cycle before ranking.", word="deseasonalized"
    )
    detrend: bool = option(
        False, "switch", "Remove each cell's slow trend before ranking.", word="detrended"
    )
    tau: float = option(0.9, "number", "Censor each cell at this quantile.", "T")
    max_missing: float = option(
        0.1, "number", "A cell that misses more of its steps is not land.", "F", limits=(0, 1)
    )

    def __post_init__(self) -> None:
        check_values(self)

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> "Preparation":
        """The preparation that a map was made with, from its attributes."""
        return cls(**pick(attrs, cls))

    @property
    def preparation(self) -> "Preparation":
        """These four options alone, without those that a subclass adds."""
        return Preparation(**pick(vars(self), Preparation))

    @property
    def removed(self) -> tuple[bool, bool]:
        return self.deseasonalize, self.detrend

    @property
    def words(self) -> list[str]:
        """What is done to the values before they are ranked."""
        steps = ((field.name, about.word) for field, about in declared(Preparation))
        return [word for name, word in steps if word and getattr(self, name)]

    @property
    def shows(self) -> str:
        """A phrase for a caption."""
        return f"anomalies ({' and '.join(self.words)})" if self.words else "raw values"


@dataclass(frozen=True, kw_only=True)
class AnomalyOptions(Preparation):
    """The preparation that a user asks for, in any analysis of dependence.

    A switch that was not given is None until `timeline.with_defaults` decides it from the record.
    `Task` does that, so a computation always finds True or False.
    """

    deseasonalize: bool = like(
        Preparation,
        "deseasonalize",
        None,
        help="Remove each cell's seasonal cycle before ranking. By default it is removed if the "
        "record has dates and is long enough to show one.",
        opposite="no-deseasonalize",
    )
    detrend: bool = like(
        Preparation,
        "detrend",
        None,
        help="Remove each cell's slow trend before ranking. By default it is removed.",
        opposite="no-detrend",
    )

    @property
    def follows_paper(self) -> bool:
        """Whether other options select the paper's method, whose default is raw values."""
        return False


def max_missing_by_record() -> Any:
    """`max_missing` for an analysis that also takes monitors. `Task` puts `Record.max_missing` in
    place of its default, None, so a computation always finds a number."""
    return like(
        Preparation,
        "max_missing",
        None,
        help="A cell or a site that misses more of its steps is left out. By default 0.1 for a "
        "cell, while a site needs 48 values, or half of a short record.",
    )
