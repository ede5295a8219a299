"""`levels`: return levels, and the steps a year above a threshold, with jackknife intervals."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage, special
from tqdm import tqdm

from pm25map.analyses.common.amounts import NOT_LEGAL, note_threshold, threshold_asked, year_asked
from pm25map.analyses.common.analysis import Analysis, Result
from pm25map.analyses.common.attributes import attributes, fill_labels
from pm25map.analyses.common.options import LevelOptions, Run
from pm25map.analyses.common.running import answer
from pm25map.analyses.levels import QUESTION
from pm25map.analyses.levels.held_out import held_out
from pm25map.engine.plan import Plan, Tile
from pm25map.errors import InputError, listing, notice, significant
from pm25map.io.descriptions import words_of
from pm25map.io.results.legends import as_shown, finite, sample_of, spell_amount, spell_units
from pm25map.io.results.maps import label_sites, layer_names
from pm25map.layers import WITH_ENDS, period_label, split_name
from pm25map.models.jackknife import SIDES, jackknife_groups, jackknife_reach, rate_interval
from pm25map.models.margins.fitting import TREND_SPAN, Cells, SiteMargin, site_margins
from pm25map.models.margins.job import MarginsJob, note_poor_fits, poor_fits
from pm25map.options import named, takes_options
from pm25map.raster.arrays import RasterLike
from pm25map.raster.values import without_codes
from pm25map.record.calendar import Calendar, Unseen, Year
from pm25map.record.land import has_enough
from pm25map.record.record import Record
from pm25map.report.summary import Column, Note, Summary, Table

_LEAST_ROOT = 0.3  # of the mean cube root
_LONGEST_SCHEDULE = 15  # days from one sample to the next


@dataclass(frozen=True, eq=False)
class LevelsJob(MarginsJob):
    asked: int
    year: Year
    periods: tuple[float, ...]
    threshold: float | None
    units: str
    unseen: Unseen

    @property
    def layers(self) -> tuple[str, ...]:
        names = [f"level_{period_label(period)}" for period in self.periods]
        if self.threshold is not None:
            names.append("steps_above")
        return *(name + end for name in names for end in WITH_ENDS), "poor_fit"

    @property
    def facts(self) -> object:
        return super().facts, self.asked, self.year.timeline.facts, self.threshold

    def measure(self, cells: Cells, values: np.ndarray, tile: Tile) -> tuple[np.ndarray, Any]:
        return self.levels_of(cells, values)

    def levels_of(self, cells: Cells, values: np.ndarray) -> tuple[np.ndarray, Any]:
        groups = jackknife_groups(cells.years)
        widening = cells.widening(self.unseen)
        whole = cells.fit()
        poor = poor_fits(whole, values, cells.timeline, self.threshold)
        dated = [fit.on(self.year.timeline, widening) for fit in (whole, *cells.replicates())]
        by_fit = ([fit.return_root(years, self.year) for years in self.periods] for fit in dated)
        roots = np.array([np.hstack(by_period) for by_period in by_fit])
        # A level at the floor has no logarithm, and its interval must still reach above it.
        logs = np.log(roots.clip(_LEAST_ROOT * dated[0].mean.mean(axis=1)[:, None]).clip(1e-30))
        reach = jackknife_reach(logs, groups).clip(max=9)
        lower, upper = np.exp(logs[0] + np.multiply.outer(SIDES, reach))
        ends = np.dstack([roots[0], np.minimum(lower, roots[0]), upper])
        layers = [dated[0].from_root(ends.reshape(len(ends), -1))]
        counts = {"poor": int(poor.sum())}
        if self.threshold is not None:
            chances = [special.ndtr(-fit.score(self.threshold)) for fit in dated]
            rates = np.array(chances) @ self.year.steps
            layers += [rates[0], *rate_interval(rates, self.year.steps.sum(), groups)]
            counts["above"] = int((values > self.threshold).sum())
            counts["values"] = int(np.isfinite(values).sum())
        return np.column_stack([*layers, poor]), counts

    def conclude(self, result: xr.Dataset, counts: Mapping[str, float]) -> xr.Dataset:
        self.report(counts)
        note_poor_fits(counts["poor"], counts["land"], "the layer `poor_fit`")
        return self.labelled(result, counts)

    def labelled(self, result: xr.Dataset, counts: Mapping[str, float]) -> xr.Dataset:
        for period in self.periods:
            fill_labels(result, f"level_{period_label(period)}", period=period, units=self.units)
        if self.threshold is not None:
            note_threshold(self.threshold, counts["above"], counts["values"], self.units)
            steps, amount = self.calendar.steps_word, spell_amount(self.threshold, self.units)
            fill_labels(result, "steps_above", steps=steps.capitalize(), amount=amount)
        return result


def _job_and_attributes(record: Record, options: LevelOptions) -> tuple[LevelsJob, dict[str, Any]]:
    calendar, asked, units = record.calendar, year_asked(record, options), record.units
    threshold = None if options.threshold is None else threshold_asked(record, options.threshold)
    year, unseen = calendar.year(asked, options.extrapolate), calendar.unseen(asked)
    job = LevelsJob(
        calendar, options.max_missing, asked, year, options.periods, threshold, units, unseen
    )
    settings = vars(options) | {"year": asked, "threshold": threshold, "cadence": calendar.cadence}
    settings |= {"steps_in_year": year.steps.sum(), "pm25map_kind": QUESTION.kind}
    return job, attributes(f"Return levels of {record.name} for {asked}", record, settings)


def _plan(record: Record, options: LevelOptions) -> Plan[LevelsJob]:
    job, attrs = _job_and_attributes(record, options)
    return job.plan(record, attrs)


def _summarize(result: xr.Dataset) -> Summary:
    words, places = words_of(result.attrs), "sites" if "site" in result.dims else "cells"
    rows, headline = [], []
    for name in layer_names(result):
        if split_name(name)[1] or name == "poor_fit":
            continue
        layer = as_shown(result[name])
        if not (values := finite([sample_of(layer)])).size:
            continue
        label = layer.attrs["long_name"]
        low, median, high = (significant(v, 3) for v in np.percentile(values, [5, 50, 95]))
        if name.startswith("level"):
            units = spell_units(layer.attrs["units"])
            middle, top = (f"{value:,g} {units}".strip() for value in (median, high))
            headline = [
                f"If every year were like {words['year']}, the {label} would be over {middle} in "
                f"half of the {places}, and over {top} in the highest 5% of them."
            ]
            label += f" ({units})" if units else ""
        rows.append([label, low, median, high])
    headings = f"5% of {places} are below", "Median", f"5% of {places} are above"
    columns = [Column("Estimate"), *(Column(text, "number", form=",g") for text in headings)]
    notes = [
        Note(
            f"A level of so many years is the value that one {words['step']} passes once in that "
            "many years, on average."
        )
    ]
    if words.get("cadence") == "monthly":
        notes.append(Note(f"{NOT_LEGAL}."))
    if "poor_fit" in result and (poor := int(result["poor_fit"].sum())):
        count = f"{poor:,} of {int(result['poor_fit'].count()):,} {places}"
        notes.append(Note(f"In {count} the model fits poorly, so the levels there are doubtful."))
    table = Table(f"If every year were like {words['year']}", columns, rows)
    return Summary([*headline, table], notes=notes)


def _on_every_day(record: Record) -> Record:
    """A monitor that samples every third day, or twice a week, still has a year of all days.

    The days between its samples become steps without a value, as they are beside a daily site.
    """
    times = record.data.indexes["time"]
    gaps = np.diff(times.values) / np.timedelta64(1, "D")
    if not len(gaps) or (gaps % 1).any() or gaps.min() >= 7:  # hours, or means of weeks or more
        return record
    days = pd.date_range(times[0], times[-1])
    sampled = days.isin(times[record.steps_with_values()])
    padded = np.pad(sampled, _LONGEST_SCHEDULE)
    covered = ndimage.binary_closing(padded, np.ones(_LONGEST_SCHEDULE))
    covered = covered[_LONGEST_SCHEDULE:-_LONGEST_SCHEDULE]
    kept = covered | days.isin(times)
    daily = Record(record.data.reindex(time=days[kept]))
    daily.calendar = Calendar.of(daily.dates, covered[kept])
    return daily


def _usable_sites(record: Record, options: LevelOptions) -> dict[int, SiteMargin]:
    """The margins of the sites that can be fitted, by number. A notice counts the others."""
    record = record.once(_on_every_day)
    margins = site_margins(record.calendar, without_codes(record.load().T))
    enough = has_enough(record.counts, len(record), options.max_missing)
    gappy = f"miss more steps than {named('max_missing')} allows"
    causes = [
        margin.lacks or ("" if ok else gappy) for margin, ok in zip(margins, enough, strict=True)
    ]
    ids = record.data["site"].values
    why = "; ".join(
        f"{count:,} {cause} ({listing(ids[np.array(causes) == cause], 3)})"
        for cause, count in Counter(filter(None, causes)).items()
    )
    if all(causes):
        raise InputError(f"No site can be fitted, as {why}: give longer or fuller records.")
    if why:
        notice(f"Of {len(ids):,} sites, some get no levels: {why}.")
    return {site: margin for site, margin in enumerate(margins) if not causes[site]}


def _compute_for_sites(record: Record, options: LevelOptions) -> Result:
    margins, record = _usable_sites(record, options), record.once(_on_every_day)
    job, attrs = _job_and_attributes(record, options)
    estimates = np.full((*record.shape, len(job.layers)), np.nan)
    counts: Counter[str] = Counter()
    for site, margin in tqdm(
        margins.items(), "Fitting", unit="site", disable=not record.engine.progress
    ):
        year = job.year._replace(timeline=margin.at(job.year.timeline, options.extrapolate))
        at_site = replace(job, year=year, unseen=margin.unseen(job.asked))
        estimates[site], more = at_site.levels_of(margin.cells, margin.observed)
        counts.update(more, closed=int(margin.has_trend and at_site.unseen == "beyond"))
    if counts["closed"] and job.unseen != "beyond":
        how = "continued from" if options.extrapolate else "held at"
        notice(
            f"{counts['closed']:,} sites closed before {job.asked} or opened after it. Their trend "
            f"is {how} the nearer end of their own record."
        )
    if short := sum(not margin.has_trend for margin in margins.values()):
        notice(
            f"{short:,} sites have under {TREND_SPAN:g} years and get no trend, so their levels "
            f"are those of their own years, and not of {job.asked} alone."
        )
    note_poor_fits(counts["poor"], len(margins), "the layer `poor_fit`", "sites")
    layers = dict(zip(job.layers, estimates.T, strict=True))
    return Result(job.labelled(label_sites(layers, record.data, attrs), counts))


@dataclass(frozen=True, kw_only=True)
class _LevelArguments(LevelOptions, Run):
    pass


@takes_options(_LevelArguments)
def levels(raster: RasterLike, options: _LevelArguments) -> xr.Dataset:
    """Map how high each cell's values get, in the data's units.

    The T-year level is the one that a single step passes once in T years on average, if every year
    were like `year`. With an `output`, a stopped call goes on where it was.

    Parameters
    ----------
    raster
        Dated steps on a regular grid, or at monitors, over four years or more.
    {options}

    Returns
    -------
    Dataset
        A map on the data's cells, or a value for each site, with `level_10y` and so on and, given
        a threshold, `steps_above`. Each has a 95% interval, from `NAME_lower` to `NAME_upper`, that
        allows for serial dependence. `poor_fit` is 1 where the fit disagrees with the record's own
        counts.

    Examples
    --------
    >>> high = pm25map.levels(raster[:, :8, :8], return_period=[2, 10], threshold=50)
    >>> bool((high["level_10y"] > high["level_2y"]).all()), high["level_10y"].units
    (True, 'ug m-3')
    """
    return answer(ANALYSIS, raster, options)


def _draw(result: Any, **words: Any) -> Any:
    from pm25map.analyses.levels.figure import plot_levels  # matplotlib is slow to import

    return plot_levels(result, **words)


ANALYSIS = Analysis(
    QUESTION,
    levels,
    plan=_plan,
    figure=_draw,
    held_out=held_out,
    for_monitors={"check": _usable_sites, "compute": _compute_for_sites},
    summarize=_summarize,
)
