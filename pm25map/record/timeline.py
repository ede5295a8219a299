"""When a record's steps are, and the least-squares curves in time for its season and trend."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from pm25map.errors import InputError, notice
from pm25map.options import named
from pm25map.record.options import AnomalyOptions, Preparation

if TYPE_CHECKING:
    import xarray as xr

    from pm25map.raster.dates import Date

Asked = TypeVar("Asked", bound=AnomalyOptions)

_FEWEST_YEARS = 3
_MANY_STEPS = 200  # with this many steps, one year fewer is enough to estimate a season
_YEARS_PER_TREND_TERM = 8
_UNDATED_TREND_TERMS, _STEPS_PER_TREND_TERM = 3, 20


@dataclass(frozen=True, eq=False)
class Timeline:
    elapsed: np.ndarray
    """Each step's place in the record, from 0 to 1. Absent dates leave a space."""
    years: float | None = None
    """From the first step to the last, if there are dates."""
    phase: np.ndarray | None = None
    """Each step's place in its year, from 0 to 1, if the record can show a seasonal cycle."""
    trend_terms: int | None = None
    """Set for other steps that are to share a record's curves."""

    @classmethod
    def undated(cls, steps: int) -> "Timeline":
        return cls(np.linspace(0, 1, steps))

    @classmethod
    def dated(cls, years: np.ndarray, phase: np.ndarray | None) -> "Timeline":
        """`years` is each step's time in years, from any origin."""
        span = float(years[-1] - years[0])
        fewest = _FEWEST_YEARS - (len(years) >= _MANY_STEPS)
        if phase is not None and np.mod(np.diff(phase), 1).sum() < fewest - 0.1:
            phase = None
        return cls((years - years[0]) / (span or 1), span, phase)

    @classmethod
    def of(cls, raster: "xr.DataArray") -> "Timeline":
        """The timeline of a clean raster."""
        from pm25map.raster.dates import dates_of

        dates = dates_of(raster)
        return cls.of_dates(dates) if dates else cls.undated(len(raster))

    @classmethod
    def of_dates(cls, dates: Sequence["Date"]) -> "Timeline":
        from pm25map.raster.dates import year_fraction

        days = np.array([(date - dates[0]).total_seconds() / 86400 for date in dates])
        return cls.dated(days / 365.25, year_fraction(dates))

    @property
    def anomalies(self) -> Preparation:
        """Remove the trend and, if the record can show one, the season."""
        return Preparation(deseasonalize=self.phase is not None, detrend=True)

    def check(self, preparation: Preparation) -> None:
        if preparation.deseasonalize and self.phase is None:
            raise InputError(
                f"{named('deseasonalize', True)} needs dated steps, shorter than a year, over "
                f"{_FEWEST_YEARS} years or more, or {_MANY_STEPS} steps over {_FEWEST_YEARS - 1}: "
                "give such a record, or drop the option."
            )

    @property
    def facts(self) -> list[object]:
        """Its cache key, for `fingerprint`."""
        phase = None if self.phase is None else self.phase.tolist()
        return [self.elapsed.tolist(), self.years, phase]

    def at(self, elapsed: np.ndarray, phase: np.ndarray | None) -> "Timeline":
        """Other steps, with this record's terms. They may lie before 0 or after 1."""
        phase = None if self.phase is None else phase
        return replace(self, elapsed=elapsed, phase=phase, trend_terms=self._trend_terms())

    def split(self, kept: np.ndarray, others: np.ndarray) -> tuple["Timeline", "Timeline"]:
        """The timeline of the `kept` steps alone, and that of the `others` on the same curves.

        Beyond the kept steps, the trend is held constant.
        """
        first, last = self.elapsed[kept][[0, -1]]
        elapsed = ((self.elapsed - first) / (last - first)).clip(0, 1)
        phases = [None if self.phase is None else self.phase[steps] for steps in (kept, others)]
        part = Timeline(elapsed[kept], self.years and self.years * (last - first), phases[0])
        return part, part.at(elapsed[others], phases[1])

    def take(self, steps: np.ndarray | slice) -> "Timeline":
        """Some steps, with this record's terms."""
        return self.at(self.elapsed[steps], None if self.phase is None else self.phase[steps])

    def season(self, harmonics: int) -> np.ndarray:
        """Cosines, then sines, of the year's first harmonics, shaped (steps, terms)."""
        assert self.phase is not None
        angles = 2 * np.pi * self.phase[:, None] * np.arange(1, harmonics + 1)
        return np.hstack([np.cos(angles), np.sin(angles)])

    def trend(self) -> np.ndarray:
        """A line, then ever more half sine waves: one term per eight years.

        Like a natural spline, such a curve is straight at both ends and does not chase them.
        Beyond them it goes straight on.
        """
        time, rates = self.elapsed[:, None], np.pi * np.arange(1, self._trend_terms())
        inside = time.clip(0, 1)
        waves = np.sin(rates * inside) + (time - inside) * rates * np.cos(rates * inside)
        return np.hstack([2 * time - 1, waves])

    def _trend_terms(self) -> int:
        terms = _UNDATED_TREND_TERMS
        if self.years is not None:
            terms = round(self.years / _YEARS_PER_TREND_TERM)
        return self.trend_terms or max(min(terms, len(self.elapsed) // _STEPS_PER_TREND_TERM), 1)


def with_defaults(options: Asked, *timelines: Timeline) -> Asked:
    """Decide the switches that were not given: remove whatever all of the timelines can show."""
    can_remove = {"detrend": True, "deseasonalize": all(t.phase is not None for t in timelines)}
    switches: dict[str, Any] = {
        name: possible and not options.follows_paper
        for name, possible in can_remove.items()
        if getattr(options, name) is None
    }
    return replace(options, **switches)


def note_kept_season(options: AnomalyOptions, *timelines: Timeline) -> None:
    """Tell the user if `with_defaults` has to leave a seasonal cycle in the values."""
    if options.deseasonalize is not None or with_defaults(options, *timelines).deseasonalize:
        return
    years, steps = timelines[0].years, len(timelines[0].elapsed)
    has_yearly_steps = years is not None and years >= 0.9 * (steps - 1)
    if not (options.follows_paper or has_yearly_steps):
        cause = (
            "the record has no dates"
            if years is None
            else f"that takes {_FEWEST_YEARS} years, or {_MANY_STEPS} steps over "
            f"{_FEWEST_YEARS - 1} years, in each part of the record that is analysed"
        )
        notice(
            f"The seasonal cycle cannot be removed, since {cause}. Any cycle that places share "
            "counts as dependence here."
        )


def with_constant(terms: np.ndarray) -> np.ndarray:
    return np.hstack([np.ones((len(terms), 1)), terms])


class Curves:
    """The combinations of a constant and some terms, which are shaped (steps, terms)."""

    def __init__(self, terms: np.ndarray) -> None:
        full = with_constant(terms)
        sizes, axes = np.linalg.eigh(full.T @ full)
        kept = sizes > 1e-10 * sizes[-1]
        self.basis = full @ (axes[:, kept] / np.sqrt(sizes[kept]))
        """Orthonormal, and without the terms that repeat others."""

    @cached_property
    def _squares(self) -> np.ndarray:
        return (self.basis[:, :, None] * self.basis[:, None]).reshape(len(self.basis), -1)

    def fit(self, cells: np.ndarray, valid: np.ndarray | None) -> np.ndarray:
        """The curve of each record (cells, steps). Steps that are not `valid` must hold zero."""
        weights, size = cells @ self.basis, self.basis.shape[1]
        if valid is not None:
            gappy = ~valid.all(axis=1)
            gram = (valid[gappy].astype(float) @ self._squares).reshape(-1, size, size)
            gram += 1e-9 * np.eye(size)  # a cell may miss a whole calendar month
            weights[gappy] = np.linalg.solve(gram, weights[gappy, :, None])[..., 0]
        return weights @ self.basis.T
