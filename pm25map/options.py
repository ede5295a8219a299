"""Declare an option once, as a dataclass field. Its flag, workflow key and argument follow."""

import datetime
import inspect
import math
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import MISSING, Field, dataclass, field, fields, replace
from functools import update_wrapper
from numbers import Integral, Real
from typing import Any, Concatenate, Literal, ParamSpec, TypeVar

from pm25map.errors import InputError
from pm25map.units import split_amount

Kind = Literal["whole", "number", "amount", "switch", "name", "text", "path", "date"]
Arguments = ParamSpec("Arguments")
Data = TypeVar("Data")
Given = TypeVar("Given")
Result = TypeVar("Result")

KIND_WORDS: dict[Kind, str] = {
    "whole": "a whole number",
    "number": "a number",
    "amount": 'a number, or a concentration with its units, such as "35 ug/m3"',
    "switch": "true or false",
    "name": "a name in quotes",
    "text": "text",
    "path": "a path in quotes, with / between folders",
    "date": 'a date, such as "2012-07"',
}
"""How a message asks for a value of each kind."""
_BUILT_IN_TYPES: dict[Kind, type] = {"whole": int, "number": float, "amount": float, "switch": bool}
_LARGEST_WHOLE = 2**63
_naming_flags = False  # not a context variable, because notices come from Dask's threads too
_other_names: ContextVar[Mapping[str, str]] = ContextVar("other_names")


@dataclass(frozen=True)
class Option:
    """What is known of an option beside its name and its default."""

    kind: Kind
    help: str
    metavar: str | None = None
    count: int = 1
    """How many values it takes at once."""
    repeat: bool = False
    """Whether its flag may be given several times, and its key a list."""
    limits: tuple[float, float] | None = None
    example: str | None = None
    """How a message asks for its several values in a workflow file."""
    choices: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    """The names, such as those of standards, that an amount may have in place of a number."""
    opposite: str | None = None
    """The flag that turns off a switch whose default is neither on nor off."""
    word: str | None = None
    """What a caption says where this switch is on."""
    required: bool = False
    inherited: bool = True
    """Whether a workflow's table takes it from [map], where it lacks the key."""


def option(default: Any, kind: Kind, help: str, metavar: str | None = None, **more: Any) -> Any:
    """A dataclass field that is an option. `more` holds other fields of `Option`."""
    return _field(default, Option(kind, help, metavar, **more))


def like(declaring: type, name: str, default: Any = MISSING, **changes: Any) -> Any:
    """Another class's option, perhaps with another default or other fields of `Option`."""
    original, about = next(pair for pair in declared(declaring) if pair[0].name == name)
    return _field(original.default if default is MISSING else default, replace(about, **changes))


def _field(default: Any, about: Option) -> Any:
    return field(default=MISSING if about.required else default, metadata={"option": about})


def declared(*classes: type) -> list[tuple[Field[Any], Option]]:
    """The options of dataclasses, in order."""
    members = (member for declaring in classes for member in fields(declaring))
    return [(member, member.metadata["option"]) for member in members if member.metadata]


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def named(name: str, *values: object) -> str:
    """An option, perhaps with its values, as the reader of a message would type it.

    That is `--min-land 0.5` in a command or a workflow, and `min_land=0.5` in Python.
    """
    name = _other_names.get({}).get(name, name)
    texts = [f"{v:.9g}" if isinstance(v, float) else str(v) for v in values]
    if _naming_flags:
        return " ".join([flag_of(name), *(texts if values and values[0] is not True else ())])
    typed = [f'"{t}"' if isinstance(v, str) else t for v, t in zip(values, texts, strict=True)]
    if len(typed) > 1:
        return f"{name}=({', '.join(typed)})"
    return f"{name}={typed[0]}" if typed else f"`{name}`"


def mentions(error: Exception, names: Iterable[str]) -> bool:
    """Whether an error's remedy is one of these options."""
    return any(f" {form}" in str(error) for name in names for form in (named(name), f"{name}="))


@contextmanager
def naming_flags(on: bool = True) -> Iterator[None]:
    """Let `named` give flags."""
    global _naming_flags
    before, _naming_flags = _naming_flags, on
    try:
        yield
    finally:
        _naming_flags = before


@contextmanager
def naming_as(names: Mapping[str, str]) -> Iterator[None]:
    """Let `named` give the names under which a caller offers these options."""
    token = _other_names.set(names)
    try:
        yield
    finally:
        _other_names.reset(token)


def names_flags() -> bool:
    return _naming_flags


def take(given: dict[str, Any], declaring: type) -> dict[str, Any]:
    """Remove a class's options from `given`, and return them."""
    names = [member.name for member in fields(declaring) if member.name in given]
    return {name: given.pop(name) for name in names}


def pick(given: Mapping[str, Any], declaring: type) -> dict[str, Any]:
    """Those of `given` that are a class's options."""
    return take(dict(given), declaring)


def is_of_kind(value: Any, kind: Kind) -> bool:
    """The one test of a value's type, for arguments in Python and for keys of workflow files."""
    is_bool = isinstance(value, bool) or getattr(value, "dtype", None) == "bool"
    is_whole = isinstance(value, Integral) and not is_bool and abs(int(value)) < _LARGEST_WHOLE
    is_real = isinstance(value, Real) and not isinstance(value, Integral) and not math.isnan(value)
    is_name = isinstance(value, str) and value != "" and min(value) >= " "
    return {
        "whole": is_whole,
        "number": is_whole or is_real,
        "amount": is_whole or is_real or is_name,
        "switch": is_bool or (is_whole and value in (0, 1)),  # NetCDF stores a switch as a number
        "name": is_name,
        "text": isinstance(value, str),
        "path": is_name,
        "date": is_name or is_whole or isinstance(value, datetime.date),
    }[kind]


def check_values(options: Any) -> None:
    """Refuse numbers and switches of the wrong type or size, and make the others built-in ones.

    Paths, places and dates may be many kinds of object in Python. Their readers check them.
    """
    for member, about in declared(type(options)):
        value, flag = getattr(options, member.name), named(member.name)
        if about.count > 1 or (value is None and member.default is None):
            continue
        if about.choices and value not in about.choices:
            raise InputError(f"{flag} is {value!r}: choose from {', '.join(about.choices)}.")
        if about.kind in _BUILT_IN_TYPES and about.repeat:
            several = isinstance(value, Iterable) and not isinstance(value, str)
            value = tuple(_checked(one, about, flag) for one in (value if several else [value]))
        elif about.kind in _BUILT_IN_TYPES:
            value = _checked(value, about, flag)
        object.__setattr__(options, member.name, value)


def _checked(value: Any, about: Option, flag: str) -> Any:
    if about.kind == "amount" and isinstance(value, str):
        if amount := split_amount(value):
            number, units = amount
            return value.strip() if units else number
        if (name := "-".join(value.lower().replace("_", " ").split())) in about.names:
            return name
    is_valid = not isinstance(value, str) and is_of_kind(value, about.kind)
    if not is_valid or (math.isinf(value) and not about.limits):  # only limits can allow infinity
        names = f", or one of {', '.join(about.names)}" if about.names else ""
        raise InputError(f"{flag} is {value!r}: give {KIND_WORDS[about.kind]}{names}.")
    if about.limits and not about.limits[0] <= value <= about.limits[1]:
        low, high = about.limits
        raise InputError(f"{flag} is {value}: use a value from {low} to {high:,}.")
    return _BUILT_IN_TYPES[about.kind](value)


def takes_options(
    declaring: Callable[Arguments, Given],
) -> Callable[[Callable[[Data, Given], Result]], Callable[Concatenate[Data, Arguments], Result]]:
    """Turn f(data, options) into f(data, each option as an argument).

    The line `{options}` in its docstring becomes their entries in a Parameters section.
    """

    def decorate(
        function: Callable[[Data, Given], Result],
    ) -> Callable[Concatenate[Data, Arguments], Result]:
        original = inspect.signature(function)
        first = next(iter(original.parameters.values()))
        signature = original.replace(
            parameters=[first, *inspect.signature(declaring).parameters.values()]
        )

        def call(*arguments: Any, **keywords: Any) -> Result:
            try:
                given = signature.bind(*arguments, **keywords).arguments
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {error}") from None
            return function(given.pop(first.name), declaring(**given))  # type: ignore[call-arg]

        update_wrapper(call, function)
        call.__signature__ = signature  # type: ignore[attr-defined]
        call.__doc__ = (inspect.getdoc(function) or "").replace(
            "{options}", option_entries(declaring)
        )
        return call

    return decorate


def option_entries(declaring: Any) -> str:
    """A dataclass's options, as the entries of a docstring's Parameters section."""
    indent = {"initial_indent": "    ", "subsequent_indent": "    "}
    helps = {
        member.name: about.help.replace("May be repeated.", "May be a list.")
        for member, about in declared(declaring)
    }
    return "\n".join(
        f"{name}\n{textwrap.fill(text, 96, **indent)}"  # type: ignore[arg-type]
        for name, text in helps.items()
    )
