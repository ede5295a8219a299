"""The declaration of an analysis. Nothing heavy is imported, so that `--help` is quick."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple

from pm25map.analyses.common.options import Picture
from pm25map.engine.options import Cluster
from pm25map.errors import InputError
from pm25map.io.files import check_name
from pm25map.layers import Layer


class Deferred:
    """A function, as "module:name" within an analysis's package. It is imported when called."""

    def __init__(self, package: str, path: str) -> None:
        self.path, self.__name__ = f"{package}.{path}", path.partition(":")[2]

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return resolve_name(self.path)(*arguments, **keywords)


class Planes(NamedTuple):
    """What an analysis in memory computes, if its result is a map."""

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
class Analysis:
    """One question. Its command, workflow table, accessor method and reference entry follow.

    A module or package in `analyses` declares one as `ANALYSIS`. It has a `plan` or a `compute`.
    """

    name: str
    help: str
    options: type
    """A dataclass of declared options."""
    _: KW_ONLY
    summary: Callable[[Any], str]
    """From the result to the lines that end a run."""
    question: str = ""
    """What it answers, in a few words, for a workflow's page."""
    has_verdict: bool = False
    """Whether its summary ends with one, after an empty line. A page puts that first."""
    layers: Mapping[str, Layer] = field(default_factory=dict)
    plan: Callable[[Any, Any], Any] | None = None
    """From a `Record` and the options to the engine's `Plan`, for a map that is made by tiles."""
    compute: Callable[[Any, Any, Any], Any] | None = None
    """From a `Record`, the options and the `Run` to `Planes`. Any other result it writes itself."""
    check: Callable[[Any, Any], object] | None = None
    """Refuses what it can before `compute`, and before the work of a workflow's other tables."""
    parts: Callable[[Any, Any], Any] | None = None
    """From a `Record` and the options to the records whose anomalies it takes apart, if any."""
    check_disk: Callable[[Any, Any, list[Path]], None] | None = None
    """Like `check`, for the room that its files will need."""
    figure: Callable[..., Any] | None = None
    """From the result or its file, with `title` and `credit`, to a matplotlib figure."""
    output: Format = MAP
    function: Callable[..., Any] | None = None
    """Its function in Python, if that is written out for its types and its examples."""
    stored_as: str | None = None
    """Its results' `pm25map_kind`, if that is not its name."""
    distributed: bool = False
    """Whether `compute` can use a cluster, as any `plan` can."""
    format_1_defaults: Mapping[str, Any] = field(default_factory=dict)
    """Options whose default was another in a workflow file of format 1."""
    for_monitors: Mapping[str, Any] | None = None
    """If it takes monitors: those of these fields that then differ, such as `compute`, or none."""

    def of_monitors(self) -> "Analysis":
        """Itself, as it is for monitors, which are held in memory and have no tiles."""
        if self.for_monitors is None:
            raise InputError(
                f"`{self.name}` needs values on a grid, and these are monitors: give a raster."
            )
        return replace(self, plan=None, **self.for_monitors)

    @property
    def kind(self) -> str:
        return self.name if self.stored_as is None else self.stored_as

    @property
    def text(self) -> str:
        return inspect.cleandoc(self.help)

    @property
    def classes(self) -> tuple[type, ...]:
        """Those that declare its flags and keys."""
        on_cluster = bool(self.plan or self.distributed)
        draws = bool(self.figure) or "figure" in (self.for_monitors or ())
        return self.options, *[Cluster] * on_cluster, *[Picture] * draws
