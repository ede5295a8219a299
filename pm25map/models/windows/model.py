"""An estimator with its settings, checked against a record before any value is read."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from pm25map.engine.plan import Span
from pm25map.errors import EstimatorError, InputError, Pm25mapError
from pm25map.layers import BOOTSTRAP_SUFFIXES, WITH_ENDS, chi_at_period
from pm25map.models.windows.estimator import SHIPPED_PRIORS, Estimator
from pm25map.models.windows.metadata import RARITIES, Metadata, Support, check_record, rarity_of
from pm25map.models.windows.options import (
    DEFAULT_PERIOD,
    DEFAULT_WINDOW,
    MapOptions,
    RareLevels,
    Settings,
    device_kind,
)
from pm25map.models.windows.windows import Ground
from pm25map.options import named, pick
from pm25map.processes.catalogue import with_chi
from pm25map.raster.grid import Grid
from pm25map.record.calendar import Calendar
from pm25map.record.ranking import Ranking
from pm25map.record.record import Record
from pm25map.record.timeline import Timeline, with_defaults

MAX_RESAMPLED_STEPS = 100_000_000
_MOST_PERIODS = 20


@dataclass(frozen=True)
class WindowModel:
    estimator: Estimator
    settings: Settings
    grid: Grid
    timeline: Timeline
    device: str | None = None
    rarities: Mapping[str, float] = field(default_factory=dict)
    """For each layer of chi at a return period, the probability that a step passes its level."""
    interpolated: bool = False
    """Whether the values were interpolated from another grid, so that all windows are doubtful."""

    @classmethod
    def of(cls, record: Record, options: MapOptions) -> "WindowModel":
        """Choose the estimator, and refuse options that it or the record does not support."""
        estimator = choose_estimator(options.estimator, options.window, options.prior)
        settings = with_defaults(Settings(**pick(vars(options), Settings)), record.timeline)
        if settings.window is None:
            settings = replace(settings, window=estimator.metadata.window)
        if options.estimator is None:
            settings = replace(settings, prior=options.prior or SHIPPED_PRIORS[0])
        _check_estimator(settings, estimator.metadata, len(record))
        _check_raster(settings, estimator.metadata.window, record.data.shape)
        record.timeline.check(settings)
        device_kind(options.device)
        return cls(estimator, settings, record.grid, record.timeline, options.device)

    def with_rare_levels(self, record: Record, options: RareLevels) -> "WindowModel":
        """Return the model that also gives chi at the return periods.

        A period that cannot be answered is refused if it was asked for. The default period is then
        simply left out.
        """
        asked = sorted(set(cast(Sequence[int], options.return_period)))
        try:
            rarities = _rarities(record, self.estimator.metadata, asked or [DEFAULT_PERIOD])
        except Pm25mapError:
            if asked:
                raise
            return self
        return replace(self, rarities=rarities)

    @property
    def window(self) -> int:
        return self.estimator.metadata.window

    @property
    def centres(self) -> Grid:
        return self.grid.windows(self.window, self.settings.stride)

    @cached_property
    def layers(self) -> tuple[str, ...]:
        """The names of the map's variables, with the flag last."""
        metadata = self.estimator.metadata
        resampled = self.settings.bootstrap
        suffixes = ("", "_lower", "_upper", *(BOOTSTRAP_SUFFIXES if resampled else ()))
        has_chi = "chi_fitted" in metadata.targets or with_chi(metadata.process, metadata.prior)
        names = (
            *(name + suffix for name in metadata.targets for suffix in suffixes),
            *metadata.derived,
            *(name + end for name in self.rarities for end in WITH_ENDS),
            *(["chi_fitted"] if has_chi else []),
            "chi_empirical",
            *(["seasonality"] if self.timeline.phase is not None else []),
            "trend",
            "autocorrelation",
            "flag",
        )
        return tuple(dict.fromkeys(names))

    @property
    def facts(self) -> object:
        """All that decides a tile's values. Stored tiles are reused only if it is unchanged.

        The device is included, so that no tile from a faulty GPU is reused.
        """
        choices = self.estimator.checksum, self.settings, self.device
        return (
            *choices,
            self.grid,
            self.timeline.facts,
            self.layers,
            self.rarities,
            self.interpolated,
        )

    @property
    def ranking(self) -> Ranking:
        return Ranking(self.settings.preparation, self.timeline, self.estimator.metadata.support)

    @property
    def requirement(self) -> Callable[[], None] | None:
        """A check that the engine runs on every machine: a GPU that was named must work there."""
        return None if device_kind(self.device) in ("auto", "cpu") else self._check_device

    def _check_device(self) -> None:
        from pm25map.models.windows.devices import choose_device  # torch takes seconds to load

        choose_device(self.device)

    def ground(self, rows: Span, columns: Span) -> Ground:
        return Ground.at(self.grid, self.centres.y[rows.windows], self.centres.x[columns.windows])


def support_of(attrs: Mapping[str, Any]) -> Support:
    """Return the range of data that a stored map's estimator supports.

    The earliest maps do not record it. They used the estimator with the paper's prior.
    """
    if "estimator_support" in attrs:
        return Support(**json.loads(attrs["estimator_support"]))
    return Estimator(DEFAULT_WINDOW, "map").metadata.support


def choose_estimator(estimator: Any, window: int | None, prior: str | None = None) -> Estimator:
    """Return the given estimator or file's, or else the shipped one for the window and prior."""
    if estimator is None:
        return Estimator(DEFAULT_WINDOW if window is None else window, prior)
    if prior is not None:
        raise InputError(
            f"An estimator of your own has its own prior: drop {named('prior')} or "
            f"{named('estimator')}."
        )
    return estimator if isinstance(estimator, Estimator) else Estimator(estimator)


def _rarities(record: Record, metadata: Metadata, periods: Sequence[int]) -> dict[str, float]:
    option = named("return_period")
    if not metadata.has_families:
        raise EstimatorError(
            f"{option} needs an estimator that chooses among families, as the default ones do: "
            f"drop it, or drop {named('prior')} and {named('estimator')}."
        )
    if len(periods) > _MOST_PERIODS:
        raise InputError(f"{option} takes up to {_MOST_PERIODS} numbers of years: give fewer.")
    steps_a_year = Calendar.of_all(record.dates).steps_a_year
    return {
        chi_at_period(years): rarity_of(years, steps_a_year, RARITIES[0], "the estimator")
        for years in periods
    }


def _check_estimator(settings: Settings, metadata: Metadata, steps: int) -> None:
    support = metadata.support
    if settings.window != metadata.window:
        raise EstimatorError(
            f"{named('window')} is {settings.window}, but the estimator is for windows of "
            f"{metadata.window} cells: drop {named('window')}, or change {named('estimator')}."
        )
    check_record(metadata, steps, settings.tau)
    if settings.min_land < support.min_land:
        raise EstimatorError(
            f"{named('min_land')} is {settings.min_land:g}, but the estimator was trained on at "
            f"least {support.min_land:.0%} land: use {support.min_land:g} or more."
        )
    if settings.max_missing > support.max_missing > 0:
        raise EstimatorError(
            f"{named('max_missing')} is {settings.max_missing:g}, but the estimator was trained on "
            f"gaps of up to {support.max_missing:.0%}: use {support.max_missing:g} or less."
        )


def _check_raster(settings: Settings, window: int, shape: tuple[int, ...]) -> None:
    steps, rows, columns = shape
    if min(rows, columns) < window:
        raise InputError(
            f"The selection is {rows} x {columns} cells, so no window of {window} x "
            f"{window} fits: select a larger area, or a smaller {named('window')}."
        )
    if settings.bootstrap * steps > MAX_RESAMPLED_STEPS:
        raise InputError(
            f"{settings.bootstrap:,} resamples of {steps:,} steps pass the limit of "
            f"{MAX_RESAMPLED_STEPS:,} in all: use "
            f"{named('bootstrap', MAX_RESAMPLED_STEPS // steps)}."
        )
    if settings.block > max(steps // 4, 1):
        raise InputError(
            f"Blocks of {settings.block} steps leave too few to resample in a record of {steps}: "
            f"use {named('block', steps // 4)} or less."
        )


def resample_counts(steps: int, resamples: int, block: int, seed: int) -> np.ndarray:
    """Count how often each bootstrap resample draws each step: shaped (resamples, steps).

    This is the circular block bootstrap. Blocks of consecutive steps start anywhere and wrap round
    the record's end, so every step is equally likely. All windows and tiles share the resamples.
    """
    rng = np.random.default_rng(seed)
    counts = np.empty((resamples, steps), np.float32)
    for row in counts:
        starts = rng.integers(steps, size=math.ceil(steps / block))
        drawn = (starts[:, None] + np.arange(block)).ravel()[:steps] % steps
        row[:] = np.bincount(drawn, minlength=steps)
    return counts
