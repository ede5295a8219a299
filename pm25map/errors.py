"""Problems that the user can mend. Each message is one line: the finding, then the remedy."""

from typing import TypeVar

from pm25map.wording import worded

Error = TypeVar("Error", bound="Pm25mapError")


class Pm25mapError(Exception):
    """Base of every error that the command line prints without a traceback.

    In Python it names arguments, and from a command or a workflow it names flags.

    Examples
    --------
    >>> try:
    ...     pm25map.map_dependence(raster, min_land=2)
    ... except pm25map.Pm25mapError as error:
    ...     print(error)
    `min_land` is 2: use a value from 0 to 1.
    """

    _kept = 0  # so many of the first characters are never reworded

    def __str__(self) -> str:
        message = super().__str__()
        return message[: self._kept] + worded(message[self._kept :])


class InputError(Pm25mapError, ValueError):
    """A data file, array or option cannot be used as it is."""


class EstimatorError(Pm25mapError, ValueError):
    """An estimator file is damaged, or was not trained for what it is asked to do."""


class OutputError(Pm25mapError, OSError):
    """An output cannot be written, or would replace something unasked."""


class Pm25mapWarning(UserWarning):
    """A notice about the data that does not stop the work."""


def placed(error: Error, place: object) -> Error:
    """The same error, after the name of the file or other place where it was found."""
    whole = type(error)(f"{place}: {error.args[0]}")
    whole._kept = len(f"{place}: ") + error._kept
    return whole


def keep_flags(error: Pm25mapError) -> None:
    """Let the error name flags to any reader."""
    error._kept = len(error.args[0])
