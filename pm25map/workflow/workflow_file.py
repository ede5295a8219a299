"""Read a workflow file, and find every mistake that can be seen without the data."""

import difflib
import glob
import json
import os
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from pm25map.analyses import NAMES, question_named
from pm25map.argument_types import PathLike
from pm25map.engine.options import Cluster
from pm25map.errors import InputError, Pm25mapError
from pm25map.io.results.options import ExportOptions
from pm25map.monitors.options import MonitorOptions
from pm25map.options import KIND_WORDS, Option, declared, is_of_kind, naming_flags
from pm25map.raster.selection import Selection
from pm25map.record.options import RAW_VALUES
from pm25map.report.geography import BUILT_IN
from pm25map.report.options import FigureOptions

FORMAT = 2
_MAX_BYTES, _MAX_LINE, _MAX_TABLES = 100_000, 2000, 200
_QUESTIONS = [name for name in NAMES if name != "map"]
"""The tables that may be repeated. [map] also selects the data, and gives them their defaults."""
_TABLES = ["map", "export", "plot", "page", *_QUESTIONS]


@cache
def keys_of(table: str | None) -> dict[str, Option]:
    """The keys of a table, or of the top of the file. They are named as the commands' options."""

    def keys(*classes: type) -> dict[str, Option]:
        return {field.name.replace("_", "-"): about for field, about in declared(*classes)}

    file_name, paths = Option("name", ""), Option("path", "", repeat=True)
    windows = Option("whole", "", repeat=True)
    match table:
        case None:
            return {"format": Option("whole", ""), "inputs": paths, "output": Option("path", "")}
        case "map":
            options = keys(Selection, MonitorOptions, *question_named("map").classes)
            return options | {"window": windows, "estimator": paths}
        case "export":
            return keys(ExportOptions)
        case "plot":
            return keys(FigureOptions) | {"output": file_name, "window": windows}
        case "page":
            shared = "output", "title", "credit", "outlines", "window"
            return {key: keys_of("plot")[key] for key in shared}
    options = keys(*question_named(table).classes)
    return options | {"season": keys(Selection)["season"], "output": file_name}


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
        document = _parse(path)
        _check_format(document)
        version = document["format"]
        tables = {name: document.pop(name) for name in list(document) if name in _TABLES}
        top = _table(document, None, path.parent)
        asked = [name for name in tables if name in _QUESTIONS]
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
        question = question_named(name)
        # A table must not inherit the keys that are added to [map] below.
        defaults = {
            field.name: question.format_1_defaults.get(field.name, field.default)
            for field, about in declared(question.options)
            if field.name in RAW_VALUES and about.inherited
        }
        inherited = {key: workflow.map.get(key, default) for key, default in defaults.items()}
        questions[name] = [inherited | table for table in tables]
    map_table = {**RAW_VALUES, **workflow.map} if workflow.asks_for_map else workflow.map
    return replace(workflow, map=map_table, questions=questions)


def _listed(given: Any, name: str) -> list[Any]:
    tables = given if isinstance(given, list) else [given]
    if len(tables) > _MAX_TABLES:
        raise InputError(f"it has {len(tables)} [[{name}]] tables: keep to {_MAX_TABLES}.")
    return tables


def _parse(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError("there is no such workflow file: check the path.")
    with path.open("rb") as file:
        content = file.read(_MAX_BYTES + 1)
    if len(content) > _MAX_BYTES:
        raise InputError(f"it is over {_MAX_BYTES // 1000} kB, so no workflow: give a .toml file.")
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(f"line {line} is not UTF-8 text: save the file as UTF-8.") from error
    if "\0" in text:
        raise InputError("it is not UTF-8 text: give a .toml file, saved as UTF-8.")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # The parser's work grows with the square of a key's length.
    for number, line_text in enumerate(text.split("\n"), start=1):
        if len(line_text) > _MAX_LINE:
            raise InputError(f"line {number} has over {_MAX_LINE:,} characters: break it up.")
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
        _table({k: v for k, v in document.items() if k not in _TABLES}, None, Path())
        raise InputError(f"it has no format: make its first line format = {FORMAT}.")
    if type(version) is int and not 1 <= version <= FORMAT:
        raise InputError(
            f"it has format {version}, but this pm25map reads formats 1 to {FORMAT}: "
            "use the version that it was written for."
        )


def _table(given: Any, name: str | None, folder: Path) -> dict[str, Any]:
    """The checked values of a table, or of the top of the file, under their names in Python."""
    if not isinstance(given, dict):
        raise InputError(f"{name} must be a table: begin it with a line {_header(name)}.")
    keys, where, table = keys_of(name), f" in {_header(name)}" if name else "", {}
    for key in given:
        if key not in keys:
            raise InputError(f"{_shown(key)}{where} is not a key: {_advice(key, name)}")
    for key, about in keys.items():
        if about.required and key not in given:
            raise InputError(f"{key}{where} is missing: give {_wanted(about)}.")
    for key, value in given.items():
        about, values = keys[key], value if isinstance(value, list) else [value]
        has_its_shape = values if about.repeat else len(values) == about.count
        is_stray_list = values is value and about.count == 1 and not about.repeat
        if is_stray_list or not (has_its_shape and all(is_of_kind(v, about.kind) for v in values)):
            raise InputError(f"{key}{where} is {_shown(value)}: give {_wanted(about)}.")
        if key == "inputs":
            values = [_pattern(folder, item) for item in values]
        elif about.kind == "path" and not (key == "outlines" and value in BUILT_IN):
            values = [_whole(folder, item) for item in values]
        elif key == "time":
            values = [*map(str, values)]
        elif key == "output" and (Path(value).name != value or "\\" in value):
            raise InputError(f"output is {value!r}: give a file's name, without a folder.")
        table[key.replace("-", "_")] = tuple(values) if about.repeat or values[1:] else values[0]
    return table


def _header(table: str | None) -> str:
    return "[[plot]]" if table == "plot" else f"[{table}]"


def _wanted(about: Option) -> str:
    words = KIND_WORDS[about.kind]
    return about.example or (f"{words}, or a list of them" if about.repeat else words)


def _shown(value: Any) -> str:
    text = "a table" if isinstance(value, dict) else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _advice(key: str, table: str | None) -> str:
    """For a key that a table does not have."""
    known = [*keys_of(None), *_TABLES] if table is None else list(keys_of(table))
    spelt = key.lower().strip("-").replace("_", "-")
    if spelt == "overwrite":
        return "give --overwrite on the command line."
    if spelt not in known and spelt in keys_of(None):
        return "move it to the top, above every table."
    if spelt not in known and (home := next((t for t in _TABLES if spelt in keys_of(t)), None)):
        return f"move it under {_header(home)}."
    return f"the nearest is {difflib.get_close_matches(spelt, known, n=1, cutoff=0)[0]!r}."


def _whole(folder: PathLike, path: str) -> str:
    return os.path.join(folder, os.path.expanduser(path))


def _pattern(folder: Path, path: str) -> str:
    """An input may be a glob, but the workflow's own folder is never one."""
    plain = _whole(folder, path)
    return plain if os.path.exists(plain) else _whole(glob.escape(str(folder)), path)
