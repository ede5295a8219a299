"""Turn stored numbers into floats with NaN for missing, neither making nor breaking ties."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from pm25map.errors import InputError
from pm25map.notices import notice
from pm25map.raster.variables import Variable

KNOWN_FILLS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -999999.0, -9.99e8, 1e15, 1e20)
_HUGE = 1e30
_INTEGER_FILLS = {
    "int16": (-32768, -32767, -9999, -999),
    "uint16": (65535,),
    "int32": (-(2**31), -(2**31) + 1, -9999, -999),
    "uint32": (2**32 - 1,),
}
DESCRIPTIONS = ("long_name", "standard_name", "units")
ENCODINGS = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")


@dataclass(frozen=True)
class Packing:
    """How one file encodes one variable."""

    stored: np.dtype
    scale: float = 1.0
    offset: float = 0.0
    fills: tuple[float, ...] = ()
    valid: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def of(cls, variable: Variable) -> "Packing":
        attrs, stored = variable.attrs, variable.dtype.newbyteorder("=")
        if stored.kind not in "biuf":
            raise InputError(f"its values are not real numbers ({stored}): choose another --var.")
        wrap = 0
        if variable.text("_Unsigned").lower() == "true" and stored.kind == "i":
            stored, wrap = np.dtype(f"u{stored.itemsize}"), 256**stored.itemsize

        def numbers(name: str) -> list[Any]:
            found = np.ravel(attrs.get(name, []))
            try:
                found = found if found.dtype.kind in "iuf" else found.astype(float)
            except ValueError:
                return []
            return [
                int(n) + wrap if wrap and n < 0 and found.dtype.kind == "i" else n for n in found
            ]

        # By way of text, a float32 scale of 0.1 means 0.1, as it does in a float64 attribute.
        scale, offset = (
            float(str((numbers(name) or [default])[0]))
            for name, default in (("scale_factor", 1), ("add_offset", 0))
        )
        valid = [-np.inf, np.inf]
        for side, name in enumerate(("valid_min", "valid_max")):
            for limit in (numbers(name) or numbers("valid_range")[side:])[:1]:
                valid[side] = float(limit)
                # Limits of packed integers that are given as floats mean the unpacked values.
                if stored.kind != "f" and isinstance(limit, np.floating) and scale > 0:
                    valid[side] = float(np.round((limit - offset) / scale))
        low, high = valid
        fills = numbers("_FillValue") + numbers("missing_value")
        return cls(stored, scale, offset, tuple(float(n) for n in fills if n == n), (low, high))

    @property
    def dtype(self) -> np.dtype:
        """float32 if it keeps all stored values apart."""
        if self.stored.kind == "f":
            narrow = self.stored.itemsize <= 4 and self.offset == 0
        else:
            steps = 256.0**self.stored.itemsize + abs(self.offset / (self.scale or 1))
            narrow = steps < 2**22
        return np.dtype(np.float32 if narrow else np.float64)

    def decode(self, raw: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, set[str]]:
        """The values, and which undeclared fill values stood among them."""
        raw = raw.astype(self.stored, copy=False)
        factors = self.scale, self.offset
        packed = factors != (1, 0)
        values = raw.astype(np.float64 if packed else self.dtype)
        found: set[str] = set()
        with np.errstate(over="ignore"):
            for fill in self.fills:
                values[raw == fill] = np.nan
            if self.valid != (-np.inf, np.inf):
                values[(raw < self.valid[0]) | (raw > self.valid[1])] = np.nan
        if self.stored.kind == "f":
            found |= _mask_known_fills(values)
        elif not self.fills and self.offset == 0:
            found |= _mask(values, np.isin(raw, _INTEGER_FILLS.get(self.stored.name, ())))
        if packed:
            values = values * self.scale + self.offset
            decimals = max(-int(Decimal(repr(n)).as_tuple().exponent) for n in factors)
            if self.stored.kind != "f" and decimals <= 8:
                values = values.round(decimals)  # 123 x 0.1 must tie with 1230 x 0.01
        if packed or self.stored.kind != "f":
            found |= _mask_known_fills(values)
        return values.astype(dtype, copy=False), found


def common_dtype(packings: list[Packing]) -> np.dtype:
    """The type for several files. Beside float32 files, a float64 12.3 must tie with theirs."""
    if any(p.stored == p.dtype == np.float32 for p in packings):
        return np.dtype(np.float32)
    return np.result_type(*{p.dtype for p in packings})


def report_fills(found: set[str], label: str) -> None:
    for fill in sorted(found):
        notice(f"{label}: {fill} is not declared as a fill value, but was read as missing.")


def fill_gaps(layers: np.ndarray) -> np.ndarray:
    """Merge along the first axis: each layer fills what those before it lack."""
    merged = layers[0]
    for layer in layers[1:]:
        merged = np.where(np.isnan(merged), layer, merged)
    return merged


def _mask_known_fills(values: np.ndarray) -> set[str]:
    low = np.fmin.reduce(values, axis=None, initial=0)
    high = np.fmax.reduce(values, axis=None, initial=0)
    if low > -999 and high < 1e14:
        return set()
    suspect = np.abs(values) >= _HUGE
    for fill in KNOWN_FILLS:
        if low <= fill * 0.999 <= high:
            suspect |= (values == fill) | (values == np.float32(fill))
    return _mask(values, suspect)


def _mask(values: np.ndarray, where: np.ndarray) -> set[str]:
    found = {f"{value:.6g}" for value in np.unique(values[where])[:4]}
    values[where] = np.nan
    return found
