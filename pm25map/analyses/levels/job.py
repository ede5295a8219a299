"""Return levels, and the steps a year above a threshold, with jackknife intervals."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from pm25map.analyses.common.attributes import attributes, fill_labels
from pm25map.analyses.levels.cautions import note_threshold, year_asked
from pm25map.analyses.levels.options import LevelOptions
from pm25map.engine.plan import Plan, Tile
from pm25map.layers import WITH_ENDS, split_name
from pm25map.models.jackknife import jackknife_reach, rate_interval
from pm25map.models.margins.job import Cells, MarginsJob
from pm25map.notices import table
from pm25map.outputs.legends import finite, sample_of, spell_units
from pm25map.outputs.maps import layer_names
from pm25map.record.calendar import Year
from pm25map.record.record import Record


def period_label(period: float) -> str:
    """Part of a variable's name, such as 10y or 2p5y."""
    return f"{period:.9g}y".replace(".", "p")


@dataclass(frozen=True, eq=False)
class LevelsJob(MarginsJob):
    year: Year
    periods: tuple[float, ...]
    threshold: float | None
    units: str

    @property
    def layers(self) -> tuple[str, ...]:
        names = [f"level_{period_label(period)}" for period in self.periods]
        names += ["steps_above"] * (self.threshold is not None)
        return tuple(name + end for name in names for end in WITH_ENDS)

    @property
    def facts(self) -> object:
        return super().facts, self.year.timeline.facts, self.threshold

    def measure(self, cells: Cells, values: np.ndarray, tile: Tile) -> tuple[np.ndarray, Any]:
        logs, rates, whole = [], [], None
        for fitted in chain([cells.fit()], cells.replicates()):
            dated = fitted.on(self.year.timeline)
            whole = whole or dated
            roots = np.hstack([dated.return_root(period, self.year) for period in self.periods])
            logs.append(np.log(roots.clip(1e-30)))
            if self.threshold is not None:
                rates.append(special.ndtr(-dated.score(self.threshold)) @ self.year.steps)
        assert whole is not None
        ends = logs[0][..., None] + jackknife_reach(np.array(logs[1:]))[..., None] * (0, -1, 1)
        layers = whole.from_root(np.exp(ends.clip(max=25)).reshape(len(ends), -1))
        if self.threshold is None:
            return layers, {}
        interval = rate_interval(np.array(rates), self.year.steps.sum())
        counts = {"above": int((values > self.threshold).sum())}
        counts["values"] = int(np.isfinite(values).sum())
        return np.column_stack([layers, rates[0], *interval]), counts

    def conclude(self, result: xr.Dataset, counts: Mapping[str, float]) -> xr.Dataset:
        self.report(counts)
        for period in self.periods:
            fill_labels(result, f"level_{period_label(period)}", period=period, units=self.units)
        if self.threshold is not None:
            note_threshold(self.threshold, counts["above"], counts["values"], self.units)
            steps, spelt = self.calendar.steps_word.capitalize(), spell_units(self.units)
            fill_labels(result, "steps_above", steps=steps, threshold=self.threshold, spelt=spelt)
        return result


def plan_levels(record: Record, options: LevelOptions) -> Plan[LevelsJob]:
    calendar, asked = record.calendar, year_asked(record.calendar, options)
    year, question = calendar.year(asked, options.extrapolate), (options.periods, options.threshold)
    job = LevelsJob(calendar, options.max_missing, year, *question, record.units)
    settings = vars(options) | {"year": asked, "cadence": calendar.cadence}
    return job.plan(
        record, attributes(f"Return levels of {record.name} for {asked}", record, settings)
    )


def summarize(result: xr.Dataset) -> str:
    rows = [[f"If every year were like {result.attrs['year']}", "5% of cells", "median", "95%"]]
    for name in layer_names(result):
        if not split_name(name)[1] and (values := finite([sample_of(result[name])])).size:
            units = spell_units(result[name].attrs["units"]) * name.startswith("level")
            form = ".3g" if name.startswith("level") else ".2f"
            label = result[name].attrs["long_name"] + f" ({units})" * bool(units)
            rows.append([label, *(format(v, form) for v in np.percentile(values, [5, 50, 95]))])
    return "\n".join(table(rows))
