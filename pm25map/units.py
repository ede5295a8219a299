"""Units of concentration, and amounts that are given with their own."""

import math
import re

from pm25map.errors import significant

MICROGRAMS = "ug m-3"
_MASSES = {"kg": 1e9, "g": 1e6, "mg": 1e3, "ug": 1.0, "ng": 1e-3}
_PREFIXES = {"kilo": "k", "milli": "m", "micro": "u", "nano": "n", "\\mu": "u", "µ": "u", "μ": "u"}
_AMOUNT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(.*?)\s*", re.IGNORECASE)
_PER_VOLUME = r"(?:/|per)m3|m-?3|(?:/|per)cubicmet(?:er|re)s?"


def in_micrograms(units: str) -> float | None:
    """The µg/m³ in one of these units, however they are spelt; None if they are of another kind."""
    text = units.lower().replace("³", "3").replace("⁻", "-")
    for word, letter in _PREFIXES.items():
        text = text.replace(word, letter)
    text = re.sub(r"[\s.·*^_\[\](){}$]", "", re.sub(r"gram(me)?s?", "g", text))
    match = re.fullmatch(rf"(?:(?:1e|10)(-\d+))?([kmun]?g)(?:{_PER_VOLUME})", text)
    return significant(_MASSES[match[2]] * 10.0 ** int(match[1] or 0), 9) if match else None


def split_amount(text: str) -> tuple[float, str] | None:
    """The number and the units, which may be empty, of a text such as "35 ug/m3"."""
    match = _AMOUNT.fullmatch(text)
    if match and math.isfinite(float(match[1])) and (not match[2] or in_micrograms(match[2])):
        return float(match[1]), match[2]
    return None
