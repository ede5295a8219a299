"""The options that decide a map's values, and the checks on them."""

from dataclasses import dataclass, fields
from numbers import Integral, Real

from pm25map.errors import EstimatorError, InputError
from pm25map.estimator.estimator import Estimator
from pm25map.files import PathLike

MAX_RESAMPLES = 10_000
MAX_RESAMPLED_STEPS = 100_000_000
DEFAULT_WINDOW = 16


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `map_dependence`."""

    window: int
    stride: int = 1
    tau: float = 0.9
    min_land: float = 1.0
    max_missing: float = 0.1
    deseasonalize: bool = False
    bootstrap: int = 0
    block: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not isinstance(value, Real if field.type is float else Integral):
                kind = {int: "a whole number", float: "a number", bool: "true or false"}[field.type]  # type: ignore[index]
                raise InputError(f"{_flag(field.name)} is {value!r}: give {kind}.")
            object.__setattr__(self, field.name, field.type(value))  # type: ignore[operator]
        for name, low, high in (
            ("stride", 1, 1_000_000),
            ("min_land", 0, 1),
            ("max_missing", 0, 1),
            ("bootstrap", 0, MAX_RESAMPLES),
            ("block", 1, 1_000_000),
            ("seed", 0, 2**31 - 1),
        ):
            if not low <= getattr(self, name) <= high:
                raise InputError(
                    f"{_flag(name)} is {getattr(self, name)}: use a value from {low} to {high:,}."
                )
        if self.bootstrap == 1:
            raise InputError(
                "One resample has no spread: give --bootstrap 200, say, or 0 for none."
            )
        if self.block > 1 and not self.bootstrap:
            raise InputError("--block sets how steps are resampled: add --bootstrap, or drop it.")

    def check(self, estimator: Estimator, shape: tuple[int, ...]) -> None:
        """Refuse what the estimator was not trained for, or the raster cannot give."""
        (steps, rows, columns), about = shape, estimator.metadata
        if about.margins != "ranks":
            raise EstimatorError(
                "This estimator was trained on exact margins, and would give biased maps from "
                "ranks: train one with `pm25map train --margins ranks`."
            )
        if self.window != about.window:
            raise EstimatorError(
                f"--window is {self.window}, but the estimator is for windows of {about.window} "
                "cells: drop --window, or give another --estimator."
            )
        estimator._check_record(steps, self.tau)
        if self.min_land < about.support.min_land:
            raise EstimatorError(
                f"--min-land is {self.min_land:g}, but the estimator was trained on at least "
                f"{about.support.min_land:.0%} land: use {about.support.min_land:g} or more."
            )
        if self.max_missing > about.support.max_missing > 0:
            raise EstimatorError(
                f"--max-missing is {self.max_missing:g}, but the estimator was trained on gaps of "
                f"up to {about.support.max_missing:.0%}: use {about.support.max_missing:g} or less."
            )
        if min(rows, columns) < self.window:
            raise InputError(
                f"The selection is {rows} x {columns} cells, so no window of {self.window} x "
                f"{self.window} fits: select a larger area, or a smaller --window."
            )
        if self.bootstrap * steps > MAX_RESAMPLED_STEPS:
            raise InputError(
                f"{self.bootstrap:,} resamples of {steps:,} steps pass the limit of "
                f"{MAX_RESAMPLED_STEPS:,} in all: use --bootstrap {MAX_RESAMPLED_STEPS // steps}."
            )
        if self.block > steps // 4:
            raise InputError(
                f"Blocks of {self.block} steps leave too few to resample in a record of {steps}: "
                f"use --block {steps // 4} or less."
            )


def choose_estimator(estimator: Estimator | PathLike | None, window: int | None) -> Estimator:
    """The given estimator, or the shipped one for the window."""
    if isinstance(estimator, Estimator):
        return estimator
    if estimator is not None:
        return Estimator(estimator)
    return Estimator(DEFAULT_WINDOW if window is None else Options(window=window).window)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
