"""How the dependence of extremes differs between two periods, and whether that is chance."""

import json
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from pm25map.errors import InputError, Pm25mapError
from pm25map.estimator.devices import one_thread
from pm25map.estimator.windows import Windows
from pm25map.layers import INTERVALS, NO_ESTIMATE, layer
from pm25map.mapping import permutation
from pm25map.mapping.attributes import described
from pm25map.mapping.eras import describe_eras, over_the_usual, roughness
from pm25map.mapping.ground import Ground
from pm25map.mapping.job import MapJob, plan_map
from pm25map.mapping.options import ChangeOptions, Run
from pm25map.mapping.report import advice, tally, why_empty
from pm25map.mapping.tiling.gathering import run_now
from pm25map.mapping.tiling.plan import Plan, TileResult
from pm25map.mapping.tiling.tiles import Span
from pm25map.mapping.window_estimates import estimate_windows
from pm25map.margins.preparation import prepare
from pm25map.notices import notice
from pm25map.options import takes_options
from pm25map.raster.arrays import RasterLike, standardize
from pm25map.raster.dates.calendars import Date
from pm25map.raster.dates.sequence import cadence, dates_of, show, usual_days, within
from pm25map.raster.selection import ends_of

_FEWEST_YEARS = 3
_STRUCTURE = ("seasonality", "trend")
_WARNING = "A change may be the product's own, as its satellites and stations change."
_TEST = {
    "parting_change": ("Change in the log share of extremes that nearby cells lack", "1"),
    "p_value": ("p-value of the change", "1"),
    "q_value": ("False discovery rate at which the change is significant", "1"),
    "discovery": ("Significant change: 1 for wider extremes, -1 for more local ones", "1"),
}


@dataclass(frozen=True)
class Period:
    steps: slice
    starts: tuple[int, ...]
    """Among its steps: where each whole year from its first date starts, and the last ends."""
    name: str

    @classmethod
    def of(cls, dates: list[Date], bounds: tuple[object, ...]) -> "Period":
        steps = within(dates, bounds, "--periods")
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
class ChangeJob:
    whole: MapJob
    maps: tuple[MapJob, ...]
    periods: tuple[Period, ...]
    years: np.ndarray
    """The calendar year of each step."""
    permutations: int
    false_discoveries: float

    @property
    def device(self) -> str | None:
        return self.whole.device

    @cached_property
    def _compared(self) -> list[str]:
        about = self.whole.estimator.metadata
        wanted = ("chi_fitted", "chi_empirical", *about.targets, "axis_ratio", "azimuth")
        return [name for name in dict.fromkeys(wanted) if name in self.maps[0].layers]

    @cached_property
    def _meanings(self) -> dict[str, tuple[str, str]]:
        chi, meanings = self._compared[0], {}
        for which, period in zip(("first", "second"), self.periods, strict=True):
            meanings[f"{chi}_{which}"] = f"{layer(chi).long_name}, {period.name}", "1"
        for name in self._compared:
            long_name, units = f"{layer(name).long_name}: change", layer(name).units
            meanings[f"{name}_change"] = long_name, units
            if f"{name}_boot_sd" in self.maps[0].layers:
                meanings[f"{name}_change_boot_sd"] = f"{long_name}, {INTERVALS['_boot_sd']}", units
        return meanings | _TEST

    @cached_property
    def layers(self) -> tuple[str, ...]:
        return (*self._meanings, "flag")

    @property
    def facts(self) -> object:
        return self.whole.facts, self.periods, self.years.tolist(), self.permutations, self.layers

    @one_thread()
    def run(
        self, values: np.ndarray, rows: Span, columns: Span, inside: np.ndarray | None
    ) -> TileResult:
        job, maps, yearly = self.whole, [], []
        windows = Windows(values.shape, job.window, job.settings.stride)
        ground = Ground.at(job.grid, job.centres.y[rows.windows], job.centres.x[columns.windows])
        for own, period in zip(self.maps, self.periods, strict=True):
            support = own.estimator.metadata.support
            data = prepare(values[..., period.steps], own.settings, own.timeline, support)
            maps.append(estimate_windows(own, data, ground, inside))
            yearly.append(permutation.yearly_parting(data, windows, np.array(period.starts)))
        flag = maps[0]["flag"] | maps[1]["flag"]
        kept, counts = flag & NO_ESTIMATE == 0, Counter(tally(flag, np.zeros(0, bool)))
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
        structure = {name: counts[name] / counts["estimated"] for name in _STRUCTURE}
        shortest = min(len(own.timeline.elapsed) for own in self.maps)
        for line in advice({**result.attrs, "steps": shortest}, structure):
            notice(line)
        return described(result.assign_attrs(roughness_by_year=json.dumps(eras)), self._meanings)


def plan_change(raster: xr.DataArray, options: ChangeOptions) -> Plan[ChangeJob]:
    dates, periods = dates_of(raster), _periods(raster, options)
    assert dates
    maps = []
    for period in periods:
        try:
            maps.append(MapJob.of(raster[period.steps], options))
        except Pm25mapError as error:
            raise type(error)(f"In the period {period.name}: {error}") from error
    plan, years = plan_map(raster, options), np.array([date.year for date in dates])
    first, second = (len(period.starts) - 1 for period in periods)
    if (ways := math.comb(first + second, first)) < 200:
        notice(f"These years can be split in only {ways} ways, so no p-value can be small.")
    job = ChangeJob(
        plan.job, tuple(maps), periods, years, options.permutations, options.false_discoveries
    )
    attrs = plan.attrs | {
        "title": f"Change in the spatial dependence of the extremes of {raster.name or 'a raster'}",
        "pm25map_kind": "change",
        "first_period": periods[0].name,
        "second_period": periods[1].name,
        "permutations": options.permutations,
        "false_discoveries": options.false_discoveries,
    }
    return Plan(job, plan.rows, plan.columns, plan.centres, plan.inside, attrs)


def _periods(raster: xr.DataArray, options: ChangeOptions) -> tuple[Period, ...]:
    given = np.atleast_1d(np.array(options.periods, object))
    ends = (np.array(ends_of(one, "--periods"), object) for one in given)
    dates, bounds = dates_of(raster), [bound for part in ends for bound in part.flat]
    if not dates:
        raise InputError("Periods need dates, and this record has none: give --dates START STEP.")
    if len(bounds) != 4:
        raise InputError("--periods takes two starts and ends, such as 1998 2009 2010 2022.")
    first, second = Period.of(dates, (*bounds[:2],)), Period.of(dates, (*bounds[2:],))
    if max(first.steps.start, second.steps.start) < min(first.steps.stop, second.steps.stop):
        raise InputError(
            f"The periods {first.name} and {second.name} overlap, and shared steps would hide a "
            "change: start one after the other's end, which is inclusive."
        )
    return first, second


@dataclass(frozen=True, kw_only=True)
class _Options(ChangeOptions, Run):
    pass


@takes_options(_Options)
def compare(raster: RasterLike, options: _Options) -> xr.Dataset:
    """Map two periods apart, and test each window for a change between them.

    Each period has its own anomalies and ranks, so a change of level is no change here. With an
    `output`, a stopped call goes on where it was. The periods may also be two slices or pairs.

    Parameters
    ----------
    raster
        Dated steps on a regular grid.
    {options}

    Returns
    -------
    Dataset
        A map with `NAME_change`, the second period less the first, for chi and each parameter; the
        `p_value` from shuffling whole years; its `q_value`; and `discovery`, which is 1 where
        extremes became significantly wider, -1 where they became more local, and else 0.

    Examples
    --------
    >>> periods = slice(None, "2010"), slice("2011", None)
    >>> change = pm25map.compare(raster, periods, stride=8, permutations=99)
    >>> change.attrs["first_period"], change["p_value"].shape
    ('2001-01 to 2010-12', (2, 2))
    """
    raster = standardize(raster)
    return run_now(raster, plan_change(raster, options), options)
