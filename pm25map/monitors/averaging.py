"""From each instrument's samples to each site's hours, days or months.

An instrument's minutes are averaged to hours and its hours to days. Then a site's instruments are
averaged. Those that US law does not count, such as code 88502, are used only to fill gaps.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from pm25map.errors import InputError
from pm25map.monitors import faults
from pm25map.monitors.arrays import distances_km
from pm25map.monitors.options import MonitorSelection
from pm25map.monitors.samples import Instrument, Samples, take
from pm25map.options import named
from pm25map.raster.dates import DAY, HOUR

_MOST_VALUES = 400_000_000
# Samples of this length or more are too long to be averaged to each step.
_TOO_LONG = {"hour": DAY, "day": DAY + HOUR, "month": 365 * DAY}


class Averages(NamedTuple):
    """One instrument's hours or days."""

    steps: np.ndarray
    """Hours or days since 1970."""
    shares: np.ndarray
    """How much of each step was measured."""
    values: np.ndarray


Series = list[tuple[Instrument, Averages]]


@dataclass(frozen=True)
class Averaging:
    """Averages samples at these sites, and counts in `notes` what it leaves out."""

    sites: pd.DataFrame
    options: MonitorSelection
    notes: Counter[str]

    def of(self, instruments: Iterable[tuple[Instrument, Samples]]) -> tuple[np.ndarray, dict]:
        """The dates, and arrays by name: the (steps, sites) `values` and any `arrays.DETAILS`."""
        asked = self.options.step
        series = []  # the hourly means of samples that are shorter than a day
        longer = []  # all other samples
        times = []
        shortest = np.inf
        for instrument, samples in instruments:  # one at a time, as samples take much memory
            times += [samples.starts[0], samples.starts[-1] + max(samples.lengths[-1] - DAY, 0)]
            samples = take(samples, np.isfinite(samples.values))
            shortest = samples.lengths.min(initial=shortest)
            series.append((instrument, self._hours(take(samples, samples.lengths < DAY))))
            longer.append((instrument, take(samples, samples.lengths >= DAY)))
        if np.isinf(shortest):
            return np.empty(0), {"values": np.empty(0)}
        if asked and shortest >= _TOO_LONG[asked]:
            raise InputError(f"The samples give no {asked}s: drop {named('step', asked)}.")
        is_monthly = asked == "month" or shortest > DAY
        step = HOUR if asked == "hour" else DAY
        too_long = np.inf if is_monthly else _TOO_LONG[asked or "day"]
        dropped = sum(int((samples.lengths >= too_long).sum()) for _, samples in longer)
        self.notes["samples that are longer than the step are dropped"] += dropped
        self._drop_spikes(series, HOUR)
        if step == DAY:
            stated = [(who, _days(take(s, s.lengths < too_long))) for who, s in longer]
            series = stated + [(instrument, _averaged(hours, 24)) for instrument, hours in series]
        series = self._each_once(series)
        if step == DAY and shortest <= DAY:
            self._drop_spikes(series, DAY)
        steps = np.arange(int(min(times) // step), int(max(times) // step) + 1)
        dates = (steps * step).astype("M8[s]").astype("M8[ns]")
        arrays = self._at_sites(series, steps, step)
        if not is_monthly:
            return dates, arrays
        is_annual = shortest >= _TOO_LONG["month"]
        periods = pd.DataFrame(arrays["values"], dates).resample("YS" if is_annual else "MS")
        counts = periods.count()
        days = np.array(365 if is_annual else counts.index.days_in_month).reshape(-1, 1)
        enough = self._are_enough(np.where(counts > 0, counts / days, np.nan), "months")
        return counts.index.values, {"values": periods.mean().where(enough).to_numpy("f4")}

    def _are_enough(self, shares: np.ndarray, steps: str = "") -> np.ndarray:
        """Whether means cover enough of their steps. If `steps` names those, the rest are noted."""
        least = self.options.min_coverage
        if steps:
            cause = f"{steps} that cover less than {named('min_coverage', least)} are dropped"
            self.notes[cause] += int((shares < least - 1e-6).sum())
        return shares >= least - 1e-6

    def _hours(self, samples: Samples) -> Averages:
        """Hourly means. An hour that has enough of its minutes counts as a whole one."""
        hours = _averaged(Averages(samples.starts, samples.measured, samples.values), HOUR)
        hours = take(hours, self._are_enough(hours.shares, "hours"))
        return hours._replace(shares=hours.shares.round().clip(1, 24).astype("u1"))

    def _each_once(self, series: Series) -> Series:
        """Merge each instrument's series, taking at each step the first that is complete."""
        forms = defaultdict(list)
        merged = []
        for instrument, means in series:
            forms[instrument].append(means)
        for instrument in sorted(forms):
            means = Averages(*map(np.concatenate, zip(*forms.pop(instrument), strict=True)))
            means = take(means, np.argsort(~self._are_enough(means.shares), kind="stable"))
            firsts = np.unique(means.steps, return_index=True)[1]
            merged.append((instrument, take(means, firsts)))
            repeats = len(means.steps) - len(firsts)
            self.notes["values repeat an instrument in another form, and count once"] += repeats
        return merged

    def _drop_spikes(self, series: Series, step: int) -> None:
        if self.options.keep_faults:
            return
        sites = [instrument.site for instrument, _ in series]
        km = np.nan_to_num(distances_km(self.sites), nan=np.inf)[np.ix_(sites, sites)]
        steps, _, values = zip(*(means for _, means in series), strict=True)
        for place, is_spike in enumerate(faults.lone_spikes(steps, values, km, step)):
            if is_spike.any():
                self.notes[faults.SPIKES] += int(is_spike.sum())
                series[place] = series[place][0], take(series[place][1], ~is_spike)

    def _at_sites(self, series: Series, steps: np.ndarray, step: int) -> dict[str, np.ndarray]:
        """Average each site's instruments, preferring those that US law counts."""
        shape = len(steps), len(self.sites)
        if np.prod(shape) > _MOST_VALUES:
            raise InputError(
                f"{shape[1]:,} sites and {shape[0]:,} steps are too many values: give fewer files, "
                "or check their dates."
            )
        at_sites, short_day_mean = (np.full(shape, np.nan, "f4") for _ in range(2))
        hours = np.zeros(shape, "u1")
        reference = np.ones(shape, bool)
        instruments = np.ones(shape[1], "u1")
        for site, pairs in groupby(series, lambda pair: pair[0].site):
            group = [*pairs]
            shares, values = np.full((2, len(group), len(steps)), np.nan)
            for row, (_, means) in enumerate(group):
                at = means.steps - steps[0]
                shares[row, at], values[row, at] = means.shares, means.values
            is_reference = np.array([[instrument.is_reference] for instrument, _ in group])
            is_complete = self._are_enough(shares, "days")
            references = (is_complete & is_reference).sum(0)
            is_used = is_complete & (is_reference | (references == 0))
            counts = is_used.sum(0)
            at_sites[:, site] = values.sum(0, where=is_used) / np.where(counts, counts, np.nan)
            reference[:, site] = (references > 0) | (counts == 0)
            instruments[site] = references.max().clip(1, 255)
            # The hours are those of the reference instrument that has most, or else of any other.
            best = np.nan_to_num(shares + 24 * is_reference).argmax(0), np.arange(len(steps))
            hours[:, site] = np.nan_to_num(24 * shares[best]).round().clip(max=24)
            is_short = is_reference[best[0], 0] & ~is_complete[best]
            short_day_mean[is_short, site] = values[best][is_short]
            self.notes["values are means of several instruments"] += int((counts > 1).sum())
            replaced = int((is_complete & ~is_used).sum())
            self.notes["values of code 88502 or from AirNow give way to reference ones"] += replaced
        details = {
            "reference": (reference, not reference.all()),
            "hours": (hours, step == DAY and (hours % 24).any()),
            "short_day_mean": (short_day_mean, np.isfinite(short_day_mean).any()),
            "instruments": (instruments, instruments.max() > 1),
        }
        needed = {name: array for name, (array, is_needed) in details.items() if is_needed}
        return {"values": at_sites} | needed


def _averaged(means: Averages, size: int) -> Averages:
    """The means over `size` steps at a time, weighted by how much of each step was measured."""
    steps = means.steps // size
    weights = means.shares.astype(float)
    firsts = np.flatnonzero(np.diff(steps, prepend=steps[:1] - 1))
    measured, totals = (np.add.reduceat(a, firsts) for a in (weights, weights * means.values))
    return Averages(steps[firsts].astype("i4"), measured / size, (totals / measured).astype("f4"))


def _days(samples: Samples) -> Averages:
    """Daily values. A sample of several days is repeated on each, so that it counts for months."""
    days = (samples.lengths / DAY).round().astype(int)
    each = take(samples, np.repeat(np.arange(len(days)), days))
    later = np.arange(days.sum()) - np.repeat(days.cumsum() - days, days)
    return Averages(each.starts // DAY + later, each.measured / each.lengths, each.values)
