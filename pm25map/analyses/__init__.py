"""The questions that pm25map answers. Each is named as its command, and none imports another.

A question is one module, which has a `QUESTION` and an `ANALYSIS`, or a folder. In a folder,
`__init__` has the `QUESTION` and imports nothing heavy, and `analysis` has the `ANALYSIS`. Each is
imported only when it is asked for, so that the command line starts at once.
"""

import ast
import importlib
import importlib.util
import pkgutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pm25map.analyses.common.analysis import Analysis, Question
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
    kind = kind_of(result.attrs)
    name = kind if kind in NAMES else next((n for n in NAMES if question_named(n).kind == kind), "")
    analysis = analysis_named(name or "map")
    return analysis.of_monitors() if "site" in getattr(result, "dims", ()) else analysis


def summarize(source: "MapLike | pd.DataFrame") -> "Summary":
    """Say what a result holds: its verdict, sentences, tables and notes.

    Parameters
    ----------
    source
        The result of any analysis, or the file of one that is a map.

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

    if hasattr(source, "attrs") and not (analysis := _analysis_of(source)).question.output.is_map:
        return analysis.summarize(source)
    with using_map(source, sites=True) as result:
        return _analysis_of(result).summarize(result)


def describe_map(source: "MapLike | pd.DataFrame") -> str:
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
