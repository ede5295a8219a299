"""Return levels, and the steps a year above a threshold, with jackknife intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from pm25map.analyses.common.amounts import NOT_LEGAL, note_threshold, threshold_asked, year_asked
from pm25map.analyses.common.attributes import attributes, fill_labels
from pm25map.analyses.common.options import LevelOptions
from pm25map.engine.plan import Plan, Tile
from pm25map.io.descriptions import words_of
from pm25map.io.results.legends import as_shown, finite, sample_of, spell_amount, spell_units
from pm25map.io.results.maps import layer_names
from pm25map.layers import WITH_ENDS, period_label, split_name
from pm25map.models.jackknife import SIDES, jackknife_groups, jackknife_reach, rate_interval
from pm25map.models.margins.checks import note_poor_fits, poor_fits
from pm25map.models.margins.fitting import Cells
from pm25map.models.margins.job import MarginsJob
from pm25map.record.calendar import Unseen, Year
from pm25map.record.record import Record
from pm25map.report.summary import Column, Note, Summary, Table

_LEAST_ROOT = 0.3  # of the mean one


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
        names += ["steps_above"] * (self.threshold is not None)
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
        dated = [one.on(self.year.timeline, widening) for one in chain([whole], cells.replicates())]
        roots = np.array(
            [
                np.hstack([one.return_root(years, self.year) for years in self.periods])
                for one in dated
            ]
        )
        # A level at the floor has no logarithm, and its interval must still reach above it.
        logs = np.log(roots.clip(_LEAST_ROOT * dated[0].mean.mean(axis=1)[:, None]).clip(1e-30))
        lower, upper = np.exp(
            logs[0] + np.multiply.outer(SIDES, jackknife_reach(logs, groups).clip(max=9))
        )
        ends = np.dstack([roots[0], np.minimum(lower, roots[0]), upper])
        layers = [dated[0].from_root(ends.reshape(len(ends), -1))]
        counts = {"poor": int(poor.sum())}
        if self.threshold is not None:
            chances = [special.ndtr(-one.score(self.threshold)) for one in dated]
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


def levels_job(record: Record, options: LevelOptions) -> tuple[LevelsJob, str, dict[str, Any]]:
    """With the title and the settings of its result."""
    calendar, asked = record.calendar, year_asked(record, options)
    threshold = None if options.threshold is None else threshold_asked(record, options.threshold)
    year, question = calendar.year(asked, options.extrapolate), (options.periods, threshold)
    job = LevelsJob(
        calendar, options.max_missing, asked, year, *question, record.units, calendar.unseen(asked)
    )
    settings = vars(options) | {"year": asked, "threshold": threshold, "cadence": calendar.cadence}
    settings["steps_in_year"] = year.steps.sum()
    return job, f"Return levels of {record.name} for {asked}", settings


def plan_levels(record: Record, options: LevelOptions) -> Plan[LevelsJob]:
    job, title, settings = levels_job(record, options)
    return job.plan(record, attributes(title, record, settings))


def estimates_of(names: Sequence[str]) -> list[str]:
    """The layers that are no end of an interval, and no flag."""
    return [name for name in names if not split_name(name)[1] and name != "poor_fit"]


def summarize(result: xr.Dataset) -> Summary:
    words, places = words_of(result.attrs), "sites" if "site" in result.dims else "cells"
    rows, headline = [], []
    for name in estimates_of(layer_names(result)):
        layer = as_shown(result[name])
        if not (values := finite([sample_of(layer)])).size:
            continue
        label, (low, median, high) = layer.attrs["long_name"], np.percentile(values, [5, 50, 95])
        if name.startswith("level"):
            units = spell_units(layer.attrs["units"])
            amount = f"{high:.3g} {units}".strip()
            headline = [
                f"If every year were like {words['year']}, the {label} would be over {median:.3g} "
                f"in half of the {places}, and over {amount} in the highest 5% of them."
            ]
            label += f" ({units})" if units else ""
        rows.append([label, low, median, high])
    headings = f"5% of {places} are below", "Median", f"5% of {places} are above"
    columns = [Column("Estimate"), *(Column(text, "number", form=".3g") for text in headings)]
    notes = [
        Note(
            f"A level of so many years is the value that one {words['step']} passes once in that "
            "many years, on average."
        )
    ]
    if words.get("cadence") == "monthly":
        notes.append(Note(f"{NOT_LEGAL}."))
    if "poor_fit" in result and (poor := finite([sample_of(result["poor_fit"])])).any():
        share = f"{100 * poor.mean():.2g}% of the {places}"
        notes.append(Note(f"In {share} the model fits poorly, so their levels are doubtful."))
    table = Table(f"If every year were like {words['year']}", columns, rows)
    return Summary([*headline, table], notes=notes)
