"""The questions that pm25map answers. Each is named as its command, and none imports another.

A question is one module, which has a `QUESTION` and an `ANALYSIS`, or a folder. In a folder,
`__init__` has the `QUESTION` and imports nothing heavy, and `analysis` has the `ANALYSIS`. Each is
imported only when it is asked for, so that the command line starts at once.
"""

import ast
import importlib
import importlib.util
import os
import pkgutil
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from pm25map.analyses.common.analysis import Analysis, Question
from pm25map.errors import InputError
from pm25map.io.files import read_json
from pm25map.layers import kind_of

if TYPE_CHECKING:
    import pandas as pd

    from pm25map.io.results.maps import MapLike
    from pm25map.report.summary import Summary

NAMES = tuple(module.name for module in pkgutil.iter_modules(__path__) if module.name != "common")


def question_named(name: str) -> Question:
    return importlib.import_module(f"{__name__}.{name}").QUESTION


def analysis_named(name: str) -> Analysis:
    module = importlib.import_module(f"{__name__}.{name}")
    if hasattr(module, "__path__"):
        module = importlib.import_module(f"{module.__name__}.analysis")
    return module.ANALYSIS


def purpose_of(name: str) -> str:
    """The first line of a question's docstring, which is read without importing it."""
    spec: Any = importlib.util.find_spec(f"{__name__}.{name}")
    docstring = ast.get_docstring(ast.parse(Path(spec.origin).read_bytes())) or ""
    return docstring.partition("\n")[0]


def _analysis_of(result: Any) -> Analysis:
    """The analysis that made a result. One in JSON names its kind in the key of its format."""
    if isinstance(result, dict):
        kinds = [key.split("_")[1] for key in result if re.fullmatch(r"pm25map_\w+_format", key)]
        if not kinds:
            raise InputError("This is no result of pm25map: give one, or its file.")
        kind, of_monitors = kinds[0], "sites" in result
    else:
        kind, of_monitors = kind_of(result.attrs), "site" in getattr(result, "dims", ())
    name = kind if kind in NAMES else next((n for n in NAMES if question_named(n).kind == kind), "")
    analysis = analysis_named(name or "map")
    return analysis.of_monitors() if of_monitors and analysis.question.takes_monitors else analysis


def summarize(source: "MapLike | pd.DataFrame | dict[str, Any]") -> "Summary":
    """Say what a result holds: its verdict, sentences, tables and notes.

    Parameters
    ----------
    source
        The result of any analysis, or its file if that is a map or JSON.

    Returns
    -------
    Summary
        It prints as the lines that end a command, and a notebook shows its tables.

    Examples
    --------
    >>> pm25map.summarize(result).parts[0]
    'Estimated 25 of 25 windows...'
    """
    from pm25map.io.results.maps import using_map

    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".json":
        source = read_json(source)
    in_memory = isinstance(source, dict) or hasattr(source, "attrs")
    if in_memory and not (analysis := _analysis_of(source)).question.output.is_map:
        return analysis.summarize(source)
    with using_map(cast("MapLike", source), sites=True) as result:
        return _analysis_of(result).summarize(result)


def describe_map(source: "MapLike | pd.DataFrame | dict[str, Any]") -> str:
    """The lines that end a command, for a map or for any other result.

    For a map of dependence they count its estimates and flags, and say if its steps show a season,
    a trend or memory.

    Parameters
    ----------
    source
        As for `summarize`.

    Returns
    -------
    str
        Text to print.

    Examples
    --------
    >>> print(pm25map.describe_map(result))
    Estimated 25 of 25 windows...
    """
    return str(summarize(source))
