"""The units of space coordinates. One that is not understood is refused, never assumed."""

import math
import re

from pm25map.errors import InputError
from pm25map.raster.variables import Variable, quoted

_LENGTHS = {
    1.0: "m|met(er|re)s?",
    1000.0: "kms?|kilo ?met(er|re)s?",
    0.3048: "ft|(international )?f(oo|ee)t",
    1200 / 3937: "(us )?survey f(oo|ee)t|us f(oo|ee)?t|ft ?us|foot us",
}
_RADIANS = {1.0: "rad|radians?", 1e-3: "mrad|milliradians?", 1e-6: "urad|microradians?"}
_DEGREES = re.compile(
    r"(?!.*\b(w|s|west|south|min\w*|sec\w*)\b)"
    r"((decimal ?|arc ?)?(deg|°|º).*|dd|n|e|north|east|lat|latitude|lon|longitude|wgs ?84)"
)
_MULTIPLE = re.compile(r"(\d{1,17}(?:\.\d{0,20})?(?:e[-+]?\d\d?)?)? ?\*? ?([a-z ]+)")


def metres_in(coordinate: Variable, height: float | None = None) -> float | None:
    """Metres in one unit of a projected coordinate, or None if it names no unit.

    Under a geostationary satellite at `height` metres, the unit may be a scan angle.
    """
    if not coordinate.units:
        return None
    if length := _size(coordinate, _LENGTHS):
        return length
    if height and (angle := _size(coordinate, _RADIANS)):
        return angle * height
    raise InputError(
        f"its y and x are in {quoted(coordinate.text('units'))}, which is no known length on a "
        "projection: set their units to m, km or ft, or correct the CRS."
    )


def degrees_in(coordinate: Variable) -> float:
    """Degrees in one unit of a latitude or a longitude."""
    if not coordinate.units or _DEGREES.fullmatch(_plain(coordinate)):
        return 1.0
    if angle := _size(coordinate, _RADIANS):
        return math.degrees(angle)
    raise InputError(
        f"its latitude and longitude are in {quoted(coordinate.text('units'))}, which is not "
        "degrees north and east: correct their units, or the CRS."
    )


def _size(coordinate: Variable, known: dict[float, str]) -> float | None:
    """Of a unit such as "km" or "100 km"."""
    if match := _MULTIPLE.fullmatch(_plain(coordinate)):
        for size, spellings in known.items():
            if re.fullmatch(spellings, match[2]):
                return size * float(match[1] or 1)
    return None


def _plain(coordinate: Variable) -> str:
    text = re.sub(r"_|(?<=[a-z]{2})-", " ", coordinate.units[:100].strip("[]"))
    return " ".join(text.split())
