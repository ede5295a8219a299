"""Levels at monitors, each from its own record."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import ndimage
from tqdm import tqdm

from pm25map.analyses.common.analysis import Result
from pm25map.analyses.common.attributes import attributes
from pm25map.analyses.common.options import LevelOptions
from pm25map.analyses.levels.job import levels_job
from pm25map.errors import InputError, listing, notice
from pm25map.io.raster.values import without_codes
from pm25map.io.results.maps import label_sites
from pm25map.models.margins.checks import note_poor_fits
from pm25map.models.margins.sites import TREND_SPAN, SiteMargin, site_margins
from pm25map.options import named
from pm25map.record.calendar import Calendar
from pm25map.record.land import has_enough
from pm25map.record.record import Record

_LONGEST_SCHEDULE = 15  # days from one sample to the next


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


def usable_sites(record: Record, options: LevelOptions) -> dict[int, SiteMargin]:
    """By their numbers. The others are counted, and if there are only those, refused."""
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


def compute(record: Record, options: LevelOptions) -> Result:
    margins, record = usable_sites(record, options), record.once(_on_every_day)
    job, title, settings = levels_job(record, options)
    estimates = np.full((*record.shape, len(job.layers)), np.nan)
    counts: Counter[str] = Counter()
    for site, margin in tqdm(
        margins.items(), "Fitting", unit="site", disable=not record.engine.progress
    ):
        year = job.year._replace(timeline=margin.at(job.year.timeline, options.extrapolate))
        at_site = replace(job, year=year, unseen=margin.unseen(job.asked))
        estimates[site], more = at_site.levels_of(margin.cells, margin.own)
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
    attrs = attributes(title, record, {"pm25map_kind": "levels", **settings})
    layers = dict(zip(job.layers, estimates.T, strict=True))
    result = job.labelled(label_sites(layers, record.data, attrs), counts)
    return Result(result)
