"""The keys of a workflow file, which are named as the commands' options, and their values."""

import datetime
import difflib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from pm25map.analyses import NAMES, question_named
from pm25map.errors import InputError
from pm25map.io.monitors.options import MonitorOptions
from pm25map.io.raster.selection import Selection
from pm25map.io.results.options import ExportOptions
from pm25map.options import declared
from pm25map.report.options import FigureOptions

FORMAT = 2
_LARGEST = 2**53


@dataclass(frozen=True)
class Kind:
    """`count` is None for one value, 0 for one value or a list, or else the length of a list."""

    description: str
    accepts: Callable[[Any], bool]
    count: int | None = None
    is_path: bool = False

    def read(self, value: Any, where: str) -> Any:
        many = isinstance(value, list)
        items = value if many else [value]
        fits = (
            len(items) == self.count
            if self.count
            else bool(items) and (self.count == 0 or not many)
        )
        if not (fits and all(map(self.accepts, items))):
            raise InputError(f"{where} is {_shown(value)}: give {self.description}.")
        return value if self.count is None else tuple(items)


def _shown(value: Any) -> str:
    text = repr(value) if not isinstance(value, dict) else "a table"
    return text if len(text) <= 60 else f"{text[:57]}..."


def _is_whole(value: Any) -> bool:
    return type(value) is int and abs(value) < _LARGEST


def _is_number(value: Any) -> bool:
    return _is_whole(value) or (type(value) is float and math.isfinite(value))


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and value != "" and min(value) >= " "


def _is_date(value: Any) -> bool:
    return _is_name(value) or _is_whole(value) or isinstance(value, datetime.date)


_SLASHES = "in quotes, with / between folders"
_WHOLE, _NUMBER = Kind("a whole number", _is_whole), Kind("a number", _is_number)
_SWITCH = Kind("true or false", lambda value: type(value) is bool)
_NAME, _TEXT = Kind("a name in quotes", _is_name), Kind("text", lambda value: type(value) is str)
_PATH = Kind(f"a path {_SLASHES}", _is_name, is_path=True)
_PATHS = Kind(f"a path or a list of paths, {_SLASHES}", _is_name, 0, is_path=True)
_WINDOWS = Kind("a whole number, or a list of them", _is_whole, 0)
_DATE = Kind('a date, such as "2012-07"', _is_date)
_KINDS = {
    "whole": _WHOLE,
    "number": _NUMBER,
    "amount": Kind(
        'a number, or one with units such as "35 ug/m3"', lambda v: _is_number(v) or _is_name(v)
    ),
    "switch": _SWITCH,
    "name": _NAME,
    "text": _TEXT,
    "path": _PATH,
    "date": _DATE,
}


def _keys_of(*classes: type) -> dict[str, Kind]:
    """A key for each option that the dataclasses declare."""
    keys = {}
    for field, about in declared(*classes):
        kind = _KINDS[about.kind]
        if about.count > 1 or about.repeat:
            several = about.example or f"{kind.description}, or a list of them"
            kind = replace(kind, description=several, count=0 if about.repeat else about.count)
        keys[field.name.replace("_", "-")] = kind
    return keys


QUESTIONS = {name: question_named(name) for name in NAMES if name != "map"}
"""The tables that may be repeated. [map] also selects the data, and gives them their defaults."""
_OF_ANY_QUESTION = {"season": _keys_of(Selection)["season"], "output": _NAME}
TOP = {"format": _WHOLE, "inputs": _PATHS, "output": _PATH}
_PLOT = {**_keys_of(FigureOptions), "output": _NAME, "window": _WINDOWS}
TABLES = {
    "map": {
        **_keys_of(Selection, MonitorOptions, *question_named("map").classes),
        "window": _WINDOWS,
        "estimator": _PATHS,
    },
    "export": _keys_of(ExportOptions),
    "plot": _PLOT,
    "page": {key: _PLOT[key] for key in ("output", "title", "credit", "outlines", "window")},
    **{name: {**_keys_of(*one.classes), **_OF_ANY_QUESTION} for name, one in QUESTIONS.items()},
}


def header(table: str) -> str:
    return "[[plot]]" if table == "plot" else f"[{table}]"


def read_table(given: Mapping[str, Any], table: str | None) -> dict[str, Any]:
    """The checked values of a table, or of the top of the file, under their names in Python."""
    kinds = TOP if table is None else TABLES[table]
    where = "" if table is None else f" in {header(table)}"
    for key in given:
        if key not in kinds:
            raise InputError(f"{_shown(key)}{where} is not a key: {_advice(key, table)}")
    for field, about in declared(*QUESTIONS[table].classes) if table in QUESTIONS else ():
        if about.required and (key := field.name.replace("_", "-")) not in given:
            raise InputError(f"{key}{where} is missing: give {kinds[key].description}.")
    return {key.replace("-", "_"): kinds[key].read(given[key], key + where) for key in given}


def _advice(key: str, table: str | None) -> str:
    own = [*TOP, *TABLES] if table is None else list(TABLES[table])
    spelt = key.lower().strip("-").replace("_", "-")
    if spelt == "overwrite":
        return "give --overwrite on the command line."
    homes = [f"under {header(name)}" for name, kinds in TABLES.items() if spelt in kinds]
    if spelt not in own and (homes or spelt in TOP):
        return f"move it {homes[0] if spelt not in TOP else 'to the top, above every table'}."
    return f"the nearest is {difflib.get_close_matches(spelt, own, n=1, cutoff=0)[0]!r}."
