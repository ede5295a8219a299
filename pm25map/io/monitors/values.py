"""The numbers in a column of measurements, their units, and whether they are valid."""

import re
from collections import Counter
from collections.abc import Iterator
from unicodedata import normalize

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pm25map.errors import InputError, listing
from pm25map.io.monitors.coordinates import MISSING
from pm25map.io.monitors.layouts import are_particles
from pm25map.io.monitors.options import MonitorSelection
from pm25map.io.monitors.tables import as_text
from pm25map.options import named
from pm25map.units import MICROGRAMS, in_micrograms

_INVALID = re.compile(
    r"(?i)invalid|not?.?(valid(?!ated)|good)|\bbad|_bad|fail|reject|missing|calib|maint|suspect"
    r"|(?<!no.)(error|fault)"
)
_VALID = re.compile(
    r"(?i)|v|ok|none|na|n/a|normal|active|raw|final|pass\w*|.*(good|valid|verified|ratified"
    r"|provisional|preliminary|checked|detection|error|fault).*"
)
_TRUE = re.compile(r"(?i)|[1-9]\d*|t|true|y|yes|v|valid\w*|ok")
_TYPOGRAPHY = str.maketrans("\u2212\u2013", "--", " \u00a0\u202f'\u2019\"")
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"


def read_numbers(column: pa.Array, name: str, notes: Counter[str]) -> np.ndarray:
    """The numbers in a column, with NaN for a blank or for a word such as "Calib"."""
    if not (pa.types.is_floating(column.type) or pa.types.is_integer(column.type)):
        coded = as_text(column).dictionary_encode()
        texts, places = coded.dictionary, coded.indices.to_numpy()
        try:
            column = pc.if_else(pc.equal(texts, ""), None, texts).cast("f8").take(places)
        except pa.ArrowInvalid:
            numbers = _typed_numbers(texts.to_pylist(), np.bincount(places).tolist(), name, notes)
            column = pa.array(np.fromiter(numbers, float)[places])
    return column.cast("f4", safe=False).to_numpy(zero_copy_only=False)


def _typed_numbers(
    texts: list[str], counts: list[int], name: str, notes: Counter[str]
) -> Iterator[float]:
    """Whether 1,234 has a decimal comma is settled by the column's other numbers."""
    cells = [normalize("NFKC", text).strip().translate(_TYPOGRAPHY) for text in texts]
    unclear = {cell for cell in cells if re.fullmatch(_GROUPED % "[.,]", cell)}
    marks = {mark for cell in {*cells} - unclear for mark in re.findall(r"([.,])\d+$", cell)}
    if len(marks) != 1 and (example := next((cell for cell in unclear if "," in cell), "")):
        raise InputError(
            f"{name}: {example!r} may have a decimal comma or thousands: write the numbers with a "
            "decimal point."
        )
    thousands = "." if marks == {","} else ","
    for text, cell, count in zip(texts, cells, counts, strict=True):
        if not re.search(r"\d", cell) or cell.startswith("#"):
            if cell.casefold() not in MISSING:
                notes["words in place of a number are dropped"] += count
            cell = "nan"
        elif re.fullmatch(_GROUPED % re.escape(thousands) + r"([.,]\d+)?", cell):
            cell = cell.replace(thousands, "")
        elif cell.startswith("<"):
            notes["values such as <2 are taken as half their limit"] += count
        try:
            number = float(cell.removeprefix("<").replace(",", ".").replace("_", "?"))
        except ValueError as error:
            raise InputError(
                f"{name}: {text[:40]!r} is no number: leave only the number, or a blank."
            ) from error
        yield number / 2 if cell.startswith("<") else number


def validate(
    descriptions: pd.DataFrame, counts: np.ndarray, options: MonitorSelection, notes: Counter[str]
) -> str:
    """Give each description the `factor` that turns its values into the returned units, which is
    NaN if they are invalid, and the `share` of its samples' length that was measured. `counts`
    says how many values each has."""
    used = descriptions.assign(count=counts)[counts > 0]
    factors, units = _unit_factors(descriptions, counts > 0, options)
    strange = listing(sorted({*descriptions["units"][np.isnan(factors) & (counts > 0)]}))
    causes = {
        "values that are flagged invalid are dropped": used.index[~_are_valid(used, options)],
        "means without exceptional events are dropped": used.index[
            used["events"].str.contains("[Ee]xcl")
        ],
        f"values in other units ({strange}) are dropped": np.flatnonzero(np.isnan(factors)),
    }
    for cause, dropped in causes.items():
        notes[cause] += int(counts[dropped].sum())
        counts[dropped], factors[dropped] = 0, np.nan
    percent = pd.to_numeric(descriptions["percent"].str.extract(r"^(\d+(?:\.\d+)?)")[0])
    descriptions["share"] = np.where(percent > 0, percent / 100, 1).clip(max=1)
    descriptions["factor"] = factors
    return units


def _are_valid(descriptions: pd.DataFrame, options: MonitorSelection) -> np.ndarray:
    """Flags of unknown meaning are refused, unless all values have the same one."""
    flags, validity = descriptions["flag"], descriptions["validity"]
    if options.valid_flags is not None:
        accepted = ["", *map(str.strip, options.valid_flags.casefold().split(","))]
        return (flags if flags.any() else validity).map(str.casefold).isin(accepted).to_numpy()
    patterns = np.array([layout.valid_flags for layout in descriptions["layout"]], str)
    words = {*flags[patterns == ""]}
    if len(words) > 1 and not all(_INVALID.search(w) or _VALID.fullmatch(w) for w in words):
        usual = descriptions.groupby("flag")["count"].sum().idxmax()
        raise InputError(
            f"The flags {listing(map(repr, sorted(words)), 12)} do not say which values are "
            f"valid: list those that are, as in {named('valid_flags', usual)}."
        )
    are_valid = [
        re.fullmatch(f"(?i)|{pattern}", flag) if pattern else not _INVALID.search(flag)
        for flag, pattern in zip(flags, patterns, strict=True)
    ]
    return np.array(are_valid, bool) & validity.map(_TRUE.fullmatch).to_numpy(bool)


def _unit_factors(
    descriptions: pd.DataFrame, is_used: np.ndarray, options: MonitorSelection
) -> tuple[np.ndarray, str]:
    """Masses become µg/m³. Values without units have those of the others, if these agree."""
    is_particles = are_particles(options.var)
    usual = [layout.units if is_particles else "" for layout in descriptions["layout"]]
    texts = [options.units or a or b for a, b in zip(descriptions["units"], usual, strict=True)]
    stated = {text for text, used in zip(texts, is_used, strict=True) if text and used}
    factors = {text: in_micrograms(_without_remarks(text)) for text in stated}
    masses = {factor for factor in factors.values() if factor}
    if not masses and len(stated) > 1:
        raise InputError(f"The values are in {listing(sorted(stated))}: convert them to one.")
    if not masses:
        return np.ones(len(texts)), next(iter(stated), "")
    factors[""] = masses.pop() if len(masses) == 1 else None
    return np.array([factors.get(text) or np.nan for text in texts]), MICROGRAMS


def _without_remarks(units: str) -> str:
    """Networks add conditions, a method or a web address. "Â" is left where a spreadsheet has read
    UTF-8 as a code page."""
    units = normalize("NFKC", units).replace("\u2215", "/")
    return re.sub(r"Â|.*/concentration/| \(.*\)$|\s*\b(LC|SC|STP|\d+ ?C)$", "", units)
