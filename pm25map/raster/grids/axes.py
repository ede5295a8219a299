"""One regular axis, and how to recover it from the coordinates that files hold."""

from dataclasses import dataclass, replace

import numpy as np

from pm25map.errors import REGRID, InputError
from pm25map.options import named

JITTER = 0.05
"""How far a stored coordinate may lie from its place on the regular axis, in steps."""


class IrregularError(InputError):
    """Coordinates are not evenly spaced."""


@dataclass(frozen=True)
class Axis:
    """`size` cell centres that ascend from `start`."""

    start: float
    step: float
    size: int

    @property
    def values(self) -> np.ndarray:
        return self.at(np.arange(self.size))

    def at(self, position: np.ndarray | float) -> np.ndarray:
        """Coordinates of cell positions. Degrees lose their rounding noise, so labels match."""
        values = self.start + self.step * np.asarray(position, dtype=float)
        return np.where(np.abs(values) < 1000, values.round(11), values)

    def part(self, first: int, size: int) -> "Axis":
        """The axis of `size` cells from the cell `first`."""
        return Axis(float(self.at(first)), self.step, size)

    def split(self, parts: int) -> "Axis":
        """The centres of equal parts of each cell."""
        return Axis(float(self.at((1 / parts - 1) / 2)), self.step / parts, self.size * parts)

    def windows(self, size: int, stride: int) -> "Axis":
        """Centres of the runs of `size` cells that begin at every `stride`-th cell."""
        count = max((self.size - size) // stride + 1, 0)
        return Axis(float(self.at((size - 1) / 2)), self.step * stride, count)

    def matches(self, other: "Axis") -> bool:
        """Whether two axes are the same but for jitter."""
        ends = np.array([-0.5, self.size - 0.5])
        apart = np.abs(self.at(ends) - other.at(ends)).max()
        return self.size == other.size and bool(apart <= 2 * JITTER * self.step)

    @property
    def circles_globe(self) -> bool:
        return abs(self.size * self.step - 360) < 2 * JITTER * self.step

    def wrapped(self) -> "Axis":
        """The same longitudes, starting in [-180, 180)."""
        return replace(self, start=round(self.start - 360 * ((self.start + 180) // 360), 11))


def in_span(values: np.ndarray, low: float, high: float, slack: float, wraps: bool) -> np.ndarray:
    """Which coordinates lie from `low` to `high`, give or take `slack`.

    If they are longitudes, which wrap, the span runs eastwards from `low`, in either convention.
    """
    if not wraps:
        return (values >= low - slack) & (values <= high + slack)
    width = high - low if high >= low else (high - low) % 360
    return (values - low + slack) % 360 <= width + 2 * slack


def exact_axis(values: np.ndarray, step: float | None) -> Axis | None:
    """The axis with this step, if the values already lie on it."""
    if step is None or not step > 0 or not values.size:
        return None
    axis = Axis(float(values[0]), float(step), values.size)
    return axis if np.abs(axis.values - values).max() <= 1e-6 * step else None


def fit_axis(values: np.ndarray, name: str, step: float | None = None) -> tuple[Axis, np.ndarray]:
    """The regular axis behind stored coordinates, and where each of its cells is stored.

    `step` is used only where a single cell cannot show it.
    """
    if not np.isfinite(values).all():
        raise InputError(f"the {name} coordinate has missing values: repair it.")
    if values.size == 1 and step:
        return Axis(float(values[0]), abs(float(step)), 1), np.arange(1)
    if values.size < 2:
        raise InputError(f"{name} has fewer than two cells: give a raster of a larger area.")
    index = np.argsort(values, kind="stable")
    values = values[index]
    axis = Axis(float(values[0]), float(values[-1] - values[0]) / (values.size - 1), values.size)
    noise = float(np.abs(axis.values - values).max())
    if axis.step == 0 or noise > JITTER * axis.step:
        steps = np.diff(values)
        raise IrregularError(
            f"the grid is irregular ({name} steps run from {steps.min():.6g} to "
            f"{steps.max():.6g}): choose a regular part with {named('bbox')}, or {REGRID}."
        )
    if np.array_equal(values.astype(np.float32), values):
        noise = max(noise, float(np.spacing(np.float32(np.abs(values).max()))))
    return _snap(axis, values, min(2 * noise, JITTER * axis.step) + 1e-10 * axis.step), index


def fit_longitude(values: np.ndarray, step: float | None = None) -> tuple[Axis, np.ndarray]:
    """As `fit_axis`, continuous across seams. A whole circle is cut at the date line."""
    turns = np.round((np.unwrap(values, period=360) - values) / 360)
    axis, index = fit_axis(values + 360 * turns, "longitude", step)
    around = round(360 / axis.step)
    if axis.size > around and axis.part(0, around).circles_globe:
        axis, index = axis.part(0, around), index[:around]  # the first meridian came twice
    if axis.circles_globe:
        first = int(np.argmin((axis.values + 180) % 360))
        axis, index = axis.part(first, axis.size), np.roll(index, -first)
    return axis.wrapped(), index


def _snap(axis: Axis, values: np.ndarray, tolerance: float) -> Axis:
    """Prefer the round numbers that the producer meant, where they fit within the noise."""
    steps = [float(f"{axis.step:.{digits}g}") for digits in range(1, 9)]
    if axis.step < 1:
        steps.insert(3, 1 / round(1 / axis.step))
    for step in steps:
        offsets = values - step * np.arange(values.size)
        middle = float(offsets.max() + offsets.min()) / 2
        starts = [round(2 * middle / step) * step / 2, *(round(middle, n) for n in range(9))]
        for start in starts:
            if abs(start - middle) + np.ptp(offsets) / 2 <= tolerance:
                return Axis(start, step, values.size).part(0, values.size)
    return axis
