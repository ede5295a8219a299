"""Name options as the reader gave them: as flags in commands and workflows, else as arguments.

Every message is written once, with flags. `worded` turns "use --min-land 0.5" into
"use min_land=0.5" for Python, and is called where errors, notices and reports are made.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager

_NUMBER = r"-?\d[\d.]*(?:e[-+]?\d+)?(?<!\.)"
_DATE = r"\d{4}(?:-[\dT:-]+)?(?<!:)|None"
_VALUES = {
    "at": rf"{_NUMBER} {_NUMBER}",
    "bbox": rf"{_NUMBER}(?: {_NUMBER})+",
    "crs": r"EPSG:\d+",
    "dates": r"START STEP",
    "device": r"cpu|cuda",
    "margins": r"ranks|uniform",
    "method": r"neural|likelihood",
    "population-kind": r"counts|density",
    "select": r"\w+=[^\0]+$",
    "time": rf"(?:{_DATE}) (?:{_DATE})",
}
"""What is a flag's value, and not the sentence's next word. For other flags, a number is."""
_SWITCHES = ("anisotropic", "deseasonalize", "detrend", "extrapolate", "overwrite")
_BARE = ("START", "STEP", "None")

_END = r"(?=$|[\s,:;)]|\.(?:\s|$))"
_VALUE = "|".join(f"(?<=--{flag} )(?:{value})" for flag, value in _VALUES.items())
_NUMERIC = "".join(f"(?<!--{flag} )" for flag in _VALUES) + _NUMBER
_FLAG = re.compile(rf"(?<![^\s(])--([a-z]+(?:-[a-z]+)*)(?: ({_VALUE}|{_NUMERIC}))?{_END}")
_KEPT = re.compile(
    r"""(?<!\w)(['"`]).*?\1(?!\w)"""  # quoted text, and whole commands
    r"|^.*? (?:does not exist|exists:)"  # a path, however it is spelt
)
_CLAUSE = re.compile(r"(?:[^,:;.\n]|[,:;.](?=\S))+")
_FILE = re.compile(r"[/\\]|\w\.[A-Za-z]\w")

_in_command = False  # not a context variable, because notices come from Dask's threads too


@contextmanager
def naming_flags() -> Iterator[None]:
    """Leave all messages as they are written."""
    global _in_command
    before, _in_command = _in_command, True
    try:
        yield
    finally:
        _in_command = before


def worded(message: str) -> str:
    """The message for its reader. Quoted text, and any clause with a file's name, never change."""
    if _in_command or "--" not in message:
        return message
    own = _KEPT.sub(lambda kept: "\0" * len(kept[0]), message)
    clauses = (clause for clause in _CLAUSE.finditer(own) if not _FILE.search(clause[0]))
    flags = [flag for clause in clauses for flag in _FLAG.finditer(own, *clause.span())]
    for flag in reversed(flags):
        message = message[: flag.start()] + _argument(*flag.groups()) + message[flag.end() :]
    return message


def _argument(flag: str, value: str | None) -> str:
    name = flag.replace("-", "_")
    if value is None:
        return f"{name}=True" if flag in _SWITCHES else f"`{name}`"
    numeric = flag not in _VALUES or flag in ("at", "bbox")
    words = [value] if flag == "select" else value.split()
    parts = [word if numeric or word in _BARE else f'"{word}"' for word in words]
    return f"{name}={parts[0]}" if len(parts) == 1 else f"{name}=({', '.join(parts)})"
