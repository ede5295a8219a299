"""Problems that the user can mend. Each message is one line: the finding, then the remedy."""


class Pm25mapError(Exception):
    """Base of every error that the command line prints without a traceback."""


class InputError(Pm25mapError, ValueError):
    """A data file, array or option cannot be used as it is."""


class EstimatorError(Pm25mapError, ValueError):
    """An estimator file is damaged, or was not trained for what it is asked to do."""


class OutputError(Pm25mapError, OSError):
    """An output cannot be written, or would replace something unasked."""


class Pm25mapWarning(UserWarning):
    """A notice about the data that does not stop the work."""
