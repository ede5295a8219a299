"""How the dependence of extremes differs between two periods, and whether that is chance."""

import json
import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from pm25map.analyses.common.attributes import fill_labels, window_attributes
from pm25map.analyses.compare import ChangeOptions, permutation
from pm25map.analyses.compare.wild_years import without_wild
from pm25map.engine.plan import CellWork, Plan, Tile, TileJob, TileResult
from pm25map.errors import InputError, Pm25mapError, notice
from pm25map.io.raster.dates import Date, cadence, show, usual_days, within
from pm25map.io.raster.interpolation import is_interpolated
from pm25map.io.raster.selection import ends_of
from pm25map.io.raster.values import without_codes
from pm25map.layers import NO_ESTIMATE, layer
from pm25map.models.mapping import plan_map, tally, why_empty
from pm25map.models.windows.eras import describe_eras, over_the_usual, roughness
from pm25map.models.windows.estimates import estimate_windows
from pm25map.models.windows.model import WindowModel
from pm25map.models.windows.windows import Windows
from pm25map.options import named
from pm25map.record.land import note_codes
from pm25map.record.ranking import Ranked
from pm25map.record.record import Record
from pm25map.report.advice import advice

_FEWEST_YEARS = 3
_FEW_WILD = 0.005
_STRUCTURE = ("seasonality", "trend")
_WARNING = "A change may be the product's own, as its satellites and stations change."
_TEST = ("parting_change", "p_value", "q_value", "discovery")


@dataclass(frozen=True)
class ComparedPeriod:
    steps: slice
    starts: tuple[int, ...]
    """Among its steps: where each whole year from its first date starts, and the last ends."""
    name: str

    @classmethod
    def of(cls, dates: list[Date], bounds: tuple[object, ...]) -> "ComparedPeriod":
        steps = within(dates, bounds, "periods")
        own, step = [dates[i] for i in steps], usual_days(dates)
        name = " to ".join(show(date, cadence(dates)) for date in (own[0], own[-1]))
        length = {"360_day": 360, "noleap": 365, "all_leap": 366}.get(own[0].calendar, 365.25)
        days = np.array([(date - own[0]).total_seconds() / 86400 for date in own])
        years = (days + step / 2) / length
        whole = years[years < math.floor(years[-1] + step / length)].astype(int)
        starts = (*np.unique(whole, return_index=True)[1].tolist(), len(whole))
        if len(starts) <= _FEWEST_YEARS:
            raise InputError(
                f"The period {name} has under {_FEWEST_YEARS} whole years to shuffle: "
                "give a longer one."
            )
        return cls(slice(steps[0], steps[-1] + 1), starts, name)


@dataclass(frozen=True, eq=False)
class ChangeJob(TileJob):
    whole: WindowModel
    maps: tuple[WindowModel, ...]
    periods: tuple[ComparedPeriod, ...]
    years: np.ndarray
    """The calendar year of each step."""
    permutations: int
    false_discoveries: float

    @property
    def requirement(self) -> Callable[[], None] | None:
        return self.whole.requirement

    @cached_property
    def _compared(self) -> list[str]:
        about = self.whole.estimator.metadata
        wanted = ("chi_fitted", "chi_empirical", *about.targets, "axis_ratio", "azimuth")
        return [name for name in dict.fromkeys(wanted) if name in self.maps[0].layers]

    @cached_property
    def layers(self) -> tuple[str, ...]:
        own = self.maps[0].layers
        changes = [
            f"{name}_change{end}"
            for name in self._compared
            for end in ("", "_boot_sd")
            if name + end in own
        ]
        return f"{self._compared[0]}_first", f"{self._compared[0]}_second", *changes, *_TEST, "flag"

    @property
    def facts(self) -> object:
        return self.whole.facts, self.periods, self.years.tolist(), self.permutations, self.layers

    @property
    def inputs(self) -> tuple[CellWork | None, ...]:
        pairs = zip(self.maps, self.periods, strict=True)
        return None, *(replace(own.ranking, steps=period.steps) for own, period in pairs)

    def run(self, tile: Tile, values: np.ndarray, *halves: Ranked) -> TileResult:
        job, maps, yearly = self.whole, [], []
        values, once = without_codes(values), np.s_[: tile.rows.own, : tile.columns.own]
        left_out = Counter(codes=int(halves[0].codes[once].sum()))
        windows = Windows(values.shape, job.window, job.settings.stride)
        ground = job.ground(tile.rows, tile.columns)
        for own, period, (data, structure, _) in zip(self.maps, self.periods, halves, strict=True):
            maps.append(estimate_windows(own, data, ground, tile.inside, structure))
            starts, steps = np.array(period.starts), values[..., period.steps]
            calm, wild = without_wild(data, steps, own.settings, own.timeline, starts)
            yearly.append(permutation.yearly_discordance(calm, windows, starts))
            left_out.update(wild=int(wild[once].sum()), values=int(data.valid[once].sum()))
        flag = maps[0]["flag"] | maps[1]["flag"]
        kept, counts = flag & NO_ESTIMATE == 0, left_out + Counter(tally(flag, np.zeros(0, bool)))
        stack = np.full((len(self.layers), *windows.shape), np.nan, np.float32)
        stack[-1] = flag
        if not kept.any():
            return TileResult(stack, counts)

        found = self._differences(*({k: v[kept] for k, v in one.items()} for one in maps))
        first, second = (len(period.starts) - 1 for period in self.periods)
        later = permutation.shuffles(first, second, self.permutations, job.settings.seed)
        joined = np.concatenate(yearly, axis=-1)[:, :, kept.ravel()]
        found["parting_change"], reached = permutation.permutation_test(joined, later)
        found["p_value"] = reached / later.shape[1]
        for name, plane in found.items():
            stack[self.layers.index(name), kept] = plane
        counts.update(f"reached {k}" for k in reached.tolist())
        sums = {
            n: (maps[0][n] + maps[1][n])[kept].sum() / 2
            for n in _STRUCTURE
            if n in maps[0] and n in maps[1]
        }
        for year, plane in roughness(values, windows, job.timeline, self.years).items():
            known = plane[kept & np.isfinite(plane)]
            sums |= {f"roughness {year}": known.sum(), f"rough windows {year}": known.size}
        return TileResult(stack, {**counts, **{name: float(v) for name, v in sums.items()}})

    def _differences(
        self, first: dict[str, np.ndarray], second: dict[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        chi = self._compared[0]
        found = {f"{chi}_first": first[chi], f"{chi}_second": second[chi]}
        for name in self._compared:
            change = second[name] - first[name]
            found[f"{name}_change"] = (change + 90) % 180 - 90 if name == "azimuth" else change
            if (spread := f"{name}_boot_sd") in first:
                found[f"{name}_change_boot_sd"] = np.hypot(first[spread], second[spread])
        return found

    def conclude(self, result: xr.Dataset, counts: Mapping[str, float]) -> xr.Dataset:
        note_codes(counts["codes"])
        if cause := why_empty(counts, self.whole.settings):
            raise InputError(cause)
        count = self.permutations + 1
        table = permutation.q_values({k: counts[f"reached {k}"] for k in range(count + 1)}, count)
        q = xr.apply_ufunc(
            lambda p: np.interp(np.rint(p * count), np.arange(count + 1), table).astype(np.float32),
            result["p_value"],
            dask="parallelized",
        )
        marked = -np.sign(result["parting_change"]) * (q <= self.false_discoveries) + 0
        for name, plane in (("q_value", q), ("discovery", marked)):
            result[name] = result[name].copy(data=plane.data)

        compared = np.concatenate([self.years[period.steps] for period in self.periods])
        means = {
            year: counts[f"roughness {year}"] / counts[f"rough windows {year}"]
            for year in np.unique(compared).tolist()
            if counts[f"rough windows {year}"]
        }
        eras = over_the_usual(means, compared)
        notice(" ".join([_WARNING, *describe_eras(eras)]))
        if (wild := counts["wild"] / counts["values"]) > _FEW_WILD:
            notice(
                f"The test leaves out {wild:.1%} of the values, in years that are far from all "
                "others, as one of great fires is. The layers of change have them."
            )
        structure = {name: counts[name] / counts["estimated"] for name in _STRUCTURE}
        shortest = min(len(own.timeline.elapsed) for own in self.maps)
        for line in advice({**result.attrs, "steps": shortest}, structure):
            notice(line)
        chi = self._compared[0]
        for which, period in zip(("first", "second"), self.periods, strict=True):
            fill_labels(result, f"{chi}_{which}", of=layer(chi).long_name, period=period.name)
        for name in self._compared:
            fill_labels(result, f"{name}_change", of=layer(name).long_name, units=layer(name).units)
        return result.assign_attrs(roughness_by_year=json.dumps(eras), share_wild=wild)


def plan_change(record: Record, options: ChangeOptions) -> Plan[ChangeJob]:
    dates, periods = record.dates, _periods(record, options)
    assert dates
    maps = []
    for period in periods:
        try:
            model = WindowModel.of(record[period.steps], options)
        except Pm25mapError as error:
            raise type(error)(f"In the period {period.name}: {error}") from error
        maps.append(replace(model, interpolated=is_interpolated(record.data[period.steps])))
    plan, years = plan_map(record, options), np.array([date.year for date in dates])
    first, second = (len(period.starts) - 1 for period in periods)
    if (ways := math.comb(first + second, first)) < 200:
        notice(f"These years can be split in only {ways} ways, so no p-value can be small.")
    job = ChangeJob(
        plan.job.model, tuple(maps), periods, years, options.permutations, options.false_discoveries
    )
    attrs = window_attributes(record, plan.job.model, options.region) | {
        "title": f"Change in the spatial dependence of the extremes of {record.name}",
        "first_period": periods[0].name,
        "second_period": periods[1].name,
        "permutations": options.permutations,
        "false_discoveries": options.false_discoveries,
    }
    return Plan(job, plan.rows, plan.columns, plan.centres, plan.inside, attrs, plan.task_bytes)


def records_of_periods(record: Record, options: ChangeOptions) -> list[Record]:
    return [record[period.steps] for period in _periods(record, options)]


def _periods(record: Record, options: ChangeOptions) -> tuple[ComparedPeriod, ...]:
    given = np.atleast_1d(np.array(options.periods, object))
    ends = (np.array(ends_of(one, "periods"), object) for one in given)
    dates, bounds = record.dates, [bound for part in ends for bound in part.flat]
    if not dates:
        raise InputError(
            "Periods need dates, and this record has none: give them, as in "
            f"{named('dates', '2010-01', '1month')}."
        )
    if len(bounds) != 4:
        raise InputError(
            f"{named('periods')} takes two starts and ends, such as 1998 2009 2010 2022."
        )
    first, second = (
        ComparedPeriod.of(dates, (*bounds[:2],)),
        ComparedPeriod.of(dates, (*bounds[2:],)),
    )
    if max(first.steps.start, second.steps.start) < min(first.steps.stop, second.steps.stop):
        raise InputError(
            f"The periods {first.name} and {second.name} overlap, and shared steps would hide a "
            "change: start one after the other's end, which is inclusive."
        )
    return first, second
