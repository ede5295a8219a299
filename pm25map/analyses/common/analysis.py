"""The contract of an analysis. Nothing heavy is imported, so that a command's help is quick."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from pm25map.analyses.common.options import Picture
from pm25map.engine.options import Cluster
from pm25map.errors import InputError
from pm25map.io.files import check_name
from pm25map.layers import Layer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pm25map.engine.plan import Plan
    from pm25map.io.results.writer import Content
    from pm25map.record.options import Preparation
    from pm25map.record.record import Record
    from pm25map.report.summary import Summary


class Result(NamedTuple):
    """What an analysis computes. It writes, prints and draws nothing itself."""

    data: Any
    """What its function returns, and by default what each of its files holds."""
    contents: "Iterable[Content] | None" = None
    """What each of its `Format`'s files holds. A generator's work is done only when there are
    files to write."""


class Planes(NamedTuple):
    """A short form of a `Result` that is a map, which is labelled for the analysis."""

    title: str
    layers: Mapping[str, Any]
    """Arrays on the record's cells, or on its sites."""
    facts: Mapping[str, Any] = {}
    """Further attributes, beside the options."""


@dataclass(frozen=True)
class Format:
    """How a result is stored."""

    example: str
    help: str
    files: Callable[[Path, Any], list[Path]]
    """All that an output's name and the options stand for. It refuses an unfit name."""
    default: str | None = None
    required: bool = True
    is_map: bool = False
    """Whether the first of the files is."""


def _map_files(path: Path, _: Any) -> list[Path]:
    check_name(path, "NetCDF", "Zarr")
    return [path]


def json_files(path: Path, _: Any) -> list[Path]:
    check_name(path, "JSON")
    return [path if path.suffix.lower() == ".json" else path.with_name(f"{path.name}.json")]


def table_file(path: Path) -> Path:
    if path.suffix.lower() not in (".csv", ".gpkg"):
        raise InputError(f"{path} is no kind of table: end the name in .csv or .gpkg.")
    return path


MAP = Format("MAP.nc", "NetCDF file, or NAME.zarr.", _map_files, is_map=True)


@dataclass(frozen=True, eq=False)
class Question:
    """What can be asked. Its command, workflow table and reference entry follow from this."""

    name: str
    help: str | None
    """The command's help, which is the docstring of the module that declares it."""
    options: type
    """A dataclass of declared options."""
    _: KW_ONLY
    title: str
    """The question in a reader's words, for a workflow's page."""
    layers: Mapping[str, Layer] = field(default_factory=dict)
    output: Format = MAP
    takes_monitors: bool = False
    draws: bool = True
    """Whether it has a figure, for rasters or for monitors."""
    distributed: bool = True
    """Whether it can use a cluster."""
    function_name: str | None = None
    """That of its function in Python, if that is not its own name."""
    stored_as: str | None = None
    """Its results' `pm25map_kind`, if that is not its name."""
    format_1_defaults: Mapping[str, Any] = field(default_factory=dict)
    """Options whose default was another in a workflow file of format 1."""

    @property
    def kind(self) -> str:
        return self.name if self.stored_as is None else self.stored_as

    @property
    def text(self) -> str:
        return inspect.cleandoc(self.help or "")

    @property
    def classes(self) -> list[type]:
        """The dataclasses that declare its flags and keys."""
        shared = {Cluster: self.distributed, Picture: self.draws}
        return [self.options, *(options for options, applies in shared.items() if applies)]

    def check_takes_monitors(self) -> None:
        if not self.takes_monitors:
            raise InputError(
                f"`{self.name}` needs values on a grid, and these are monitors: give a raster."
            )


@dataclass(frozen=True, eq=False)
class Analysis:
    """How a question is answered. It has either a `plan` or a `compute`.

    Functions that take a record get the question's options as their second argument.
    """

    question: Question
    function: Callable[..., Any]
    """Its public function, which is also a method of the accessor."""
    _: KW_ONLY
    summarize: "Callable[[Any], Summary]"
    """From the result's data alone, so that a stored result can be summarized too."""
    plan: "Callable[[Record, Any], Plan[Any]] | None" = None
    """For a map that is made, and written, tile by tile."""
    compute: "Callable[[Record, Any], Result | Planes] | None" = None
    """It reads a raster through the record's engine, and so at any size."""
    check: "Callable[[Record, Any], object] | None" = None
    """Refuses what it can before `compute`, and before the work of a workflow's other tables."""
    check_files: "Callable[[Record, Any, list[Path]], None] | None" = None
    """Like `check`, for the files that will be written, if any."""
    parts: "Callable[[Record, Any], Iterable[Record]] | None" = None
    """The parts of the record whose anomalies are taken separately, if any."""
    held_out: "Callable[[Record, Preparation], dict[str, Any]] | None" = None
    """Its entries in the scorecard of `validate`, from years that its fit has not seen."""
    figure: "Callable[..., Figure] | None" = None
    """From the result or its file, with `title` and `credit`."""
    for_monitors: Mapping[str, Any] = field(default_factory=dict)
    """Those of these fields that differ for monitors, such as `compute`."""

    def of_monitors(self) -> "Analysis":
        """Itself, as it is for monitors, which are held in memory and have no tiles."""
        self.question.check_takes_monitors()
        return replace(self, plan=None, **self.for_monitors)
