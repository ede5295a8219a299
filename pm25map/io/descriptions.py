"""What a result is about, in a reader's words: what was measured, when, and in which product."""

import calendar
import os
import re
from collections.abc import Mapping
from datetime import date
from typing import Any

Attributes = Mapping[Any, Any]

_POLLUTANTS = {"PM2.5": r"pm[\W_]*2[\W_p]*5(?!map)", "PM10": r"pm[\W_]*10"}
_QUALIFIED = r"simulat|dust|salt|sul[fp]|carbon|smoke|fire|nitrate|ammoni|organic"
_STEPS = {"monthly": "month", "daily": "day", "every 1 h": "hour", "annual": "year"}


def quantity_of(name: object, attrs: Attributes) -> str:
    """What a variable holds: "PM2.5" however that is spelt, or else its own name, if any.

    A part of a pollutant, or a simulated one, keeps its own name.
    """
    texts = [str(t) for t in (attrs.get("long_name"), attrs.get("standard_name"), name) if t]
    for text in texts:
        for pollutant, pattern in _POLLUTANTS.items():
            if re.search(pattern, text, re.IGNORECASE):
                qualified = re.search(_QUALIFIED, text, re.IGNORECASE)
                return (
                    text.replace("_", " ").replace("Simulated", "simulated")
                    if qualified
                    else pollutant
                )
    return texts[0] if texts else ""


def product_of(inputs: str) -> str:
    """From the attribute that names a record's files: what their names share."""
    if acag := re.search(r"\bV(\d)(GL|NA)(\d\d)\b", inputs):
        return "ACAG V{}.{}.{}".format(*acag.groups())
    names = re.split(", | to ", re.sub(r"^\d+ files, ", "", inputs))
    shared = os.path.commonprefix(names)  # noqa: RUF071, since letters are meant
    return inputs if len(names) == 1 else shared.rstrip("0123456789._- ")


def words_of(attrs: Attributes) -> dict[str, Any]:
    """A result's attributes, with the words that sentences about it need.

    The results of earlier releases lack some attributes, which then follow from the others.
    """
    title, cadence = str(attrs.get("title", "")), str(attrs.get("cadence") or _cadence(attrs))
    variable = re.search(r" of (?!monitors)(\S+)( for \d+)?$", title)
    step = _STEPS.get(cadence, "step")
    return {
        **attrs,
        "quantity": attrs.get("quantity") or quantity_of(variable[1] if variable else "values", {}),
        "product": attrs.get("product") or product_of(str(attrs.get("inputs", ""))),
        "step": step,
        "steps": f"{step}s",
        **({"by_chance": f"{100 * (1 - attrs['tau']):.3g}%"} if attrs.get("tau") else {}),
    }


def what_was_measured(attrs: Attributes) -> str:
    """Such as "300 months of PM2.5 from ACAG V5.GL.04"."""
    words, count = words_of(attrs), attrs.get("steps")
    text = f"{count:,} {words['steps']} of {words['quantity']}" if count else ""
    return f"{text} from {words['product']}" if text and words["product"] else text


def when(attrs: Attributes) -> str:
    """Such as "January 1998 to December 2022"."""
    first, last = _ends(attrs)
    if not (first and last):
        return ""
    ends = [f"{calendar.month_name[month]} {year}" for year, month, _ in (first, last)]
    if ends[0] == ends[1]:
        ends = [f"{first[2]} {ends[0]}", f"{last[2]} {ends[1]}"]
    season = attrs.get("pm25map_season")
    return " to ".join(ends) + (f", only {season}" if season else "")


def what_is_extreme(attrs: Attributes) -> str:
    """The sentence that defines an extreme step, if the result has a quantile tau."""
    words, removed = words_of(attrs), {"deseasonalize": "time of year", "detrend": "decade"}
    if "by_chance" not in words:
        return ""
    among = " and ".join(f"the {word}" for name, word in removed.items() if attrs.get(name))
    highest = f"among a place's own highest {words['by_chance']}"
    return f"An extreme {words['step']} is one {highest}{f' for {among}' if among else ''}."


def introduce(attrs: Attributes) -> str:
    """What was measured, when, and what is extreme, for a reader who is new to the result."""
    facts = ", ".join(filter(None, (what_was_measured(attrs), when(attrs))))
    basis = f"Based on {facts}." if facts else ""
    return f"{basis} {what_is_extreme(attrs)}".strip()


def _ends(attrs: Attributes) -> list[tuple[int, ...]]:
    texts = (str(attrs.get(f"time_coverage_{end}", "")) for end in ("start", "end"))
    matches = (re.match(r"(\d+)-(0[1-9]|1[0-2])-(\d\d)", text) for text in texts)
    return [tuple(map(int, match.groups())) if match else () for match in matches]


def _cadence(attrs: Attributes) -> str:
    first, last = _ends(attrs)
    if not (first and last and first[0] and attrs.get("steps", 0) > 1):
        return ""
    start, end = (date(year, month, 1).toordinal() + day for year, month, day in (first, last))
    days = (end - start) / (attrs["steps"] - 1)
    return "monthly" if 29.5 < days < 31 else "daily" if 0.99 < days < 1.02 else ""
