"""Which columns hold a station's place, and the numbers that are typed in them."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from pm25map.errors import InputError

_WORDS = {
    "longitude": "longitude lon long lng longitud longitudine langengrad "
    "długosc λ lambda boylam 经度 經度 経度",
    "latitude": "latitude lat latitud latitudine breitengrad szerokosc φ phi enlem 纬度 緯度",
    "x": "x easting",
    "y": "y northing",
}
_PAIRS = (("longitude", "latitude"), ("x", "y"))
# What may stand beside such a word. "long name" and "lat error" are no coordinates.
_BESIDE = re.compile(
    r"site|station|stn|monitor|point|location|gps|geo|wgs|84|epsg|4326|coord(inate)?s?|dd|dms|dec"
    r"|decimal|deg(rees?)?|geograficzna|etrs|89|nad|83|in|[nsew]|north|south|east|west|m|met(er|re)s"
)
MISSING = {"", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "<na>", "-", "--", "?", "."}
_FILLS = (-999, -9999, -99999)
_NUMBER = r"(?:\d+\.?\d*|\.\d+)"
_ANGLE = re.compile(
    rf"(?P<before>[NSEW])? ?(?P<sign>[+-])?(?P<degrees>{_NUMBER})"
    rf"(?:(?: ?[°º:] ?| )(?P<minutes>{_NUMBER})"
    rf"(?:(?: ?[':] ?| )(?P<seconds>{_NUMBER}) ?(?:\"|'')?| ?')?| ?[°º])? ?(?P<after>[NSEW])?"
)
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2032\u2019\u2033\u201d\u00a0\u202f,", "--''\"\"  .") | {
    wide: wide - 0xFEE0
    for wide in range(0xFF0D, 0xFF3B)  # full-width digits and capitals
}


@lru_cache(2**16)
def _words(heading: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", heading.partition("//")[0])
    plain = "".join(
        c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c)
    )
    return re.findall(r"[^\W\d_]+|\d+", plain.casefold())


def _columns_of(axis: str, header: Sequence[str]) -> list[int]:
    def names(heading: str) -> bool:
        rest = [word for word in _words(heading) if not _BESIDE.fullmatch(word)]
        return len(rest) == 1 and rest[0] in _WORDS[axis].split()

    return [column for column, heading in enumerate(header) if names(heading)]


def is_header(cells: Sequence[str]) -> bool:
    """A title such as "Sites with lat and lon" is none, as it has no cell for each."""
    return any(all(_columns_of(axis, cells) for axis in pair) for pair in _PAIRS)


def place_columns(header: Sequence[str], name: str) -> dict[str, int]:
    """The columns of longitude and latitude or, failing those, of x and y."""
    for pair in _PAIRS:
        by_axis = {axis: _columns_of(axis, header) for axis in pair}
        if all(by_axis.values()):
            for axis, columns in by_axis.items():
                if len(columns) > 1:
                    both = " and ".join(repr(header[column]) for column in columns[:2])
                    raise InputError(f"{name} has {axis} twice, as {both}: remove or rename one.")
            return {axis: columns[0] for axis, columns in by_axis.items()}
    raise InputError(
        f"{name} has no header that names the coordinates: call two columns longitude and latitude."
    )


def is_units(text: str) -> bool:
    """Such as "degrees_east", which some portals write under the header."""
    return bool(re.fullmatch(r"\W*((decimal.)?deg(rees?)?|°)[ _]?[a-z]*\W*", text, re.IGNORECASE))


def is_words(cells: Sequence[str]) -> bool:
    """Whether these are headings, and neither coordinates nor marks for missing ones."""
    return all(t.casefold() not in MISSING and re.search(r"[^\W\d]{2}", t) for t in cells)


def read_coordinate(text: str, axis: str, heading: str) -> float:
    """NaN where it is left out. The ValueError says what to do about anything else."""
    text = text.strip().removeprefix("'")
    if text.casefold() in MISSING:
        return np.nan
    if axis in "xy" and re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", text):
        raise ValueError("may have a decimal comma or thousands: write it without a comma")
    plain = " ".join(text.translate(_TYPOGRAPHY).upper().split())
    if re.fullmatch(rf"[+-]?{_NUMBER}(E[+-]?\d+)?", plain):
        value, lettered = float(plain), False
    elif axis in "xy":
        raise ValueError("is no number: write it as 512300.5")
    else:
        value, lettered = _angle(plain, "EW" if axis == "longitude" else "NS"), plain.isupper()
    if value in _FILLS and axis not in "xy":
        return np.nan
    if abs(value) > {"longitude": 360, "latitude": 90}.get(axis, 1e12):
        raise ValueError("is out of range: give degrees, mend swapped columns, or remove a total")
    if value > 0 and not lettered and {"w", "west", "s", "south"} & {*_words(heading)}:
        raise ValueError(f"may be west or south, as {heading!r} says: use signs, and rename it")
    return value


def _angle(text: str, hemispheres: str) -> float:
    parts = _ANGLE.fullmatch(text)
    if parts:
        letter = (parts["before"] or "") + (parts["after"] or "")
        numbers = [parts[unit] for unit in ("degrees", "minutes", "seconds") if parts[unit]]
        signed_once = letter in ("", *hemispheres) and not (letter and parts["sign"])
        whole = all(number.isdigit() for number in numbers[:-1])
        if signed_once and whole and all(float(number) < 60 for number in numbers[1:]):
            size = sum(float(number) / 60**place for place, number in enumerate(numbers))
            return -size if parts["sign"] == "-" or letter == hemispheres[1] else size
    raise ValueError(f"is no angle: write it as 28.61, 28,61 or 28°36'36\"{hemispheres[0]}")
