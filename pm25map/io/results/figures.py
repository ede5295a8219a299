"""Turn a figure into a PNG, PDF or SVG file, or into a notebook's picture."""

import io
import warnings
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from pm25map.argument_types import PathLike
from pm25map.errors import InputError
from pm25map.io.files import atomic
from pm25map.options import named

_FORMATS = (".png", ".pdf", ".svg")
DPI = (50, 1200)


class NotebookFigure(Figure):
    """Shows itself in a notebook, though pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=130)
        return image.getvalue()


def check_format(path: PathLike, dpi: int) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"{path} is no kind of figure: end its name in {', '.join(_FORMATS)}.")
    if not DPI[0] <= dpi <= DPI[1]:
        raise InputError(f"{named('dpi')} is {dpi}: use a value from {DPI[0]} to {DPI[1]:,}.")


def save_figure(figure: Figure, path: PathLike, *, dpi: int = 300, overwrite: bool = False) -> Path:
    """Write PNG, PDF (with TrueType fonts) or SVG. The file appears whole, or not at all.

    Parameters
    ----------
    figure
        From any of the plots.
    path
        Its ending chooses the format.
    dpi
        Dots per inch, from 50 to 1,200.
    overwrite
        Replace files that exist. An input is never replaced.

    Returns
    -------
    Path
        What was written.

    Examples
    --------
    >>> pm25map.save_figure(pm25map.plot_map(result, "delta"), "delta.png", dpi=100).name
    'delta.png'
    """
    check_format(path, dpi)
    with (
        atomic(path, overwrite, [figure]) as temporary,
        matplotlib.rc_context({"pdf.fonttype": 42}),
        warnings.catch_warnings(),
    ):
        if hasattr(figure, "files_read"):  # our own notice has named the letter and the remedy
            warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(temporary, dpi=dpi)
    return Path(path)
