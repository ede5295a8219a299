"""Read a workflow file, and find every mistake that can be seen without the data."""

import codecs
import glob
import os
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pm25map.argument_types import PathLike
from pm25map.engine.options import Cluster
from pm25map.errors import InputError, Pm25mapError
from pm25map.io.monitors.options import MonitorOptions
from pm25map.io.raster.selection import Selection
from pm25map.options import declared, naming_flags
from pm25map.record.options import RAW_VALUES
from pm25map.report.geography import BUILT_IN
from pm25map.workflow import keys
from pm25map.workflow.keys import QUESTIONS

MAX_BYTES, MAX_LINE = 100_000, 2000
MAX_FIGURES = 200


@dataclass(frozen=True)
class Workflow:
    """The tables hold options under their names in Python, with paths made whole."""

    name: str
    inputs: Sequence[str]
    output: Path
    map: dict[str, Any]
    export: dict[str, Any] | None
    plots: list[dict[str, Any]]
    questions: dict[str, list[dict[str, Any]]]
    page: dict[str, Any] | None

    @property
    def asks_for_map(self) -> bool:
        """Beside other questions, a [map] that only selects the data asks for no map."""
        reading = {field.name for field, _ in declared(Selection, MonitorOptions, Cluster)}
        return bool(not self.questions or self.plots or self.map.keys() - reading)


@contextmanager
def blaming(where: str) -> Iterator[None]:
    """Say where in the workflow a mistake lies."""
    try:
        yield
    except Pm25mapError as error:
        raise type(error)(f"{where}: {error}") from error


@naming_flags()
def read_workflow(
    path: PathLike, inputs: Sequence[str] = (), output: PathLike | None = None
) -> Workflow:
    """Paths in the file start from its folder. `inputs` and `output` replace the file's own."""
    path = Path(path).expanduser()
    with blaming(str(path)):
        document = _parse(_text(path))
        _check_format(document)
        version = document["format"]
        tables = {name: document.pop(name) for name in list(document) if name in keys.TABLES}
        top = _table(document, None, path.parent)
        asked = [name for name in tables if name in QUESTIONS]
        lists = {name: _listed(tables.get(name, []), name) for name in ("plot", *asked)}
        inputs, output = inputs or top.get("inputs", ()), output or top.get("output")
        if not inputs:
            raise InputError('it names no data: put inputs = "FOLDER" at the top, or give --input.')
        if output is None:
            raise InputError('it names no output: put output = "FOLDER" at the top, or give -o.')
        workflow = Workflow(
            str(path),
            inputs,
            Path(output).expanduser(),
            _table(tables.get("map", {}), "map", path.parent),
            _table(tables["export"], "export", path.parent) if "export" in tables else None,
            [_table(plot, "plot", path.parent) for plot in lists["plot"]],
            {name: [_table(one, name, path.parent) for one in lists[name]] for name in asked},
            _table(tables["page"], "page", path.parent) if "page" in tables else None,
        )
    return _from_format_1(workflow) if version == 1 else workflow


def _from_format_1(workflow: Workflow) -> Workflow:
    """Write out the defaults that format 2 changed, so that the file keeps its meaning.

    In format 1, [map] and some other tables took raw values unless a key said otherwise.
    """
    questions = {}
    for name, tables in workflow.questions.items():
        analysis = QUESTIONS[name]
        # A table must not inherit the keys that are added to [map] below.
        defaults = {
            field.name: analysis.format_1_defaults.get(field.name, field.default)
            for field, about in declared(analysis.options)
            if field.name in RAW_VALUES and about.inherited
        }
        inherited = {key: workflow.map.get(key, default) for key, default in defaults.items()}
        questions[name] = [inherited | table for table in tables]
    map_table = {**RAW_VALUES, **workflow.map} if workflow.asks_for_map else workflow.map
    return replace(workflow, map=map_table, questions=questions)


def _listed(given: Any, name: str) -> list[Any]:
    tables = given if isinstance(given, list) else [given]
    if len(tables) > MAX_FIGURES:
        raise InputError(f"it has {len(tables)} [[{name}]] tables: keep to {MAX_FIGURES}.")
    return tables


def _text(path: Path) -> str:
    if not path.is_file():
        raise InputError("there is no such workflow file: check the path.")
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise InputError(f"it is over {MAX_BYTES // 1000} kB, so no workflow: give a .toml file.")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(f"line {line} is not UTF-8 text: save the file as UTF-8.") from error
    if "\0" in text:
        raise InputError("it is not UTF-8 text: give a .toml file, saved as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _parse(text: str) -> dict[str, Any]:
    # The parser's work grows with the square of a key's length.
    for number, line in enumerate(text.split("\n"), start=1):
        if len(line) > MAX_LINE:
            raise InputError(f"line {number} has over {MAX_LINE:,} characters: break it up.")
    try:
        return tomllib.loads(text)
    except RecursionError as error:
        raise InputError("its lists are nested too deeply: give plain lists.") from error
    except ValueError as error:
        remedy = "mend that line"
        if "\\" in text:
            remedy += ", and write paths with / between folders"
        elif any(mark in text for mark in "\u201c\u201d\u00a0"):
            remedy += ", with plain quotes and spaces"
        raise InputError(f"it is not valid TOML ({error}): {remedy}.") from error


def _check_format(document: dict[str, Any]) -> None:
    version = document.get("format")
    if version is None:
        keys.read_table({k: v for k, v in document.items() if k not in keys.TABLES}, None)
        raise InputError(f"it has no format: make its first line format = {keys.FORMAT}.")
    if type(version) is int and not 1 <= version <= keys.FORMAT:
        raise InputError(
            f"it has format {version}, but this pm25map reads formats 1 to {keys.FORMAT}: "
            "use the version that it was written for."
        )


def _table(given: Any, name: str | None, folder: Path) -> dict[str, Any]:
    if name is not None and not isinstance(given, dict):
        raise InputError(f"{name} must be a table: begin it with a line {keys.header(name)}.")
    table = keys.read_table(given, name)
    kinds = keys.TOP if name is None else keys.TABLES[name]
    for key, value in table.items():
        if key == "inputs":
            table[key] = tuple(_pattern(folder, item) for item in value)
        elif key == "estimator" and name == "map":
            table[key] = tuple(_whole(folder, item) for item in value)
        elif kinds[key.replace("_", "-")].is_path:
            built_in = key == "outlines" and value in BUILT_IN
            table[key] = value if built_in else _whole(folder, value)
    if "time" in table:
        table["time"] = tuple(map(str, table["time"]))
    own = table.get("output", "") if name else ""
    if Path(own).name != own or "\\" in own:
        raise InputError(f"output is {own!r}: give a file's name, without a folder.")
    return table


def _whole(folder: PathLike, path: str) -> str:
    return os.path.join(folder, os.path.expanduser(path))


def _pattern(folder: Path, path: str) -> str:
    """An input may be a glob, but the workflow's own folder is never one."""
    plain = _whole(folder, path)
    return plain if os.path.exists(plain) else _whole(glob.escape(str(folder)), path)
