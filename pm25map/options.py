"""Declare an option once, as a dataclass field. Its flag, workflow key and argument follow."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import Field, dataclass, field, fields
from functools import update_wrapper
from numbers import Integral, Real
from typing import Any, Concatenate, Literal, ParamSpec, TypeVar

from pm25map.errors import InputError

Kind = Literal["whole", "number", "switch", "name", "path", "date"]
Arguments = ParamSpec("Arguments")
Data = TypeVar("Data")
Given = TypeVar("Given")
Result = TypeVar("Result")

_PLAIN: dict[str, tuple[type, type, str]] = {
    "whole": (Integral, int, "a whole number"),
    "number": (Real, float, "a number"),
    "switch": (Integral, bool, "true or false"),
}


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
    """How a workflow file writes several values."""
    choices: tuple[str, ...] = ()
    opposite: str | None = None
    """The flag that turns off a switch whose default is neither on nor off."""
    word: str | None = None
    """What a caption says where this switch is on."""


def option(default: Any, kind: Kind, help: str, metavar: str | None = None, **more: Any) -> Any:
    """A dataclass field that is an option. `more` holds other fields of `Option`."""
    return field(default=default, metadata={"option": Option(kind, help, metavar, **more)})


def declared(*classes: type) -> list[tuple[Field[Any], Option]]:
    """The options of dataclasses, in order."""
    every = (own for declaring in classes for own in fields(declaring))
    return [(own, own.metadata["option"]) for own in every if "option" in own.metadata]


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def take(given: dict[str, Any], declaring: type) -> dict[str, Any]:
    """Remove a class's options from `given`, and return them."""
    return {own.name: given.pop(own.name) for own in fields(declaring) if own.name in given}


def pick(given: Mapping[str, Any], declaring: type) -> dict[str, Any]:
    """Those of `given` that are a class's options."""
    return take(dict(given), declaring)


def check_values(options: Any) -> None:
    """Refuse single numbers and switches of the wrong type or size, and make the others plain."""
    for own, about in declared(type(options)):
        value = getattr(options, own.name)
        if about.count > 1 or about.repeat or (value is None and own.default is None):
            continue
        if about.choices and value not in about.choices:
            choices = ", ".join(about.choices)
            raise InputError(f"{flag_of(own.name)} is {value!r}: choose from {choices}.")
        if about.kind not in _PLAIN:
            continue
        accepted, plain, description = _PLAIN[about.kind]
        numpy_bool = about.kind == "switch" and getattr(value, "dtype", None) == "bool"
        if not (isinstance(value, accepted) or numpy_bool):
            raise InputError(f"{flag_of(own.name)} is {value!r}: give {description}.")
        object.__setattr__(options, own.name, plain(value))
        if about.limits and not about.limits[0] <= value <= about.limits[1]:
            low, high = about.limits
            raise InputError(f"{flag_of(own.name)} is {value}: use a value from {low} to {high:,}.")


def takes_options(
    declaring: Callable[Arguments, Given],
) -> Callable[[Callable[[Data, Given], Result]], Callable[Concatenate[Data, Arguments], Result]]:
    """Turn f(data, options) into f(data, each option as an argument).

    The line `{options}` in its docstring becomes their entries in a Parameters section.
    """

    def decorate(
        function: Callable[[Data, Given], Result],
    ) -> Callable[Concatenate[Data, Arguments], Result]:
        own = inspect.signature(function)
        first = next(iter(own.parameters.values()))
        signature = own.replace(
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
        call.__doc__ = (inspect.getdoc(function) or "").replace("{options}", _entries(declaring))
        return call

    return decorate


def _entries(declaring: Any) -> str:
    indent = {"initial_indent": "    ", "subsequent_indent": "    "}
    return "\n".join(
        f"{own.name}\n{textwrap.fill(about.help, 96, **indent)}"  # type: ignore[arg-type]
        for own, about in declared(declaring)
    )
