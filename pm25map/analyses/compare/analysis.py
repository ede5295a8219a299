"""`compare`: how the dependence of extremes differs between two periods, and whether by chance."""

import json
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pm25map.analyses.common.analysis import Analysis
from pm25map.analyses.common.attributes import fill_labels, window_attributes
from pm25map.analyses.common.options import Run
from pm25map.analyses.common.running import answer
from pm25map.analyses.compare import QUESTION, ChangeOptions, permutation
from pm25map.engine.plan import CellWork, Plan, Tile, TileJob, TileResult
from pm25map.errors import InputError, Pm25mapError, notice
from pm25map.io.results.legends import spell_units
from pm25map.io.results.maps import has_estimate
from pm25map.layers import NO_ESTIMATE, layer
from pm25map.models.mapping import plan_map, tally, why_empty
from pm25map.models.windows.eras import describe_eras, over_the_usual, roughness
from pm25map.models.windows.estimates import estimate_windows
from pm25map.models.windows.model import WindowModel
from pm25map.models.windows.windows import Windows
from pm25map.options import named, takes_options
from pm25map.raster.arrays import RasterLike
from pm25map.raster.dates import Date, cadence, show, usual_days, within
from pm25map.raster.interpolation import is_interpolated
from pm25map.raster.selection import ends_of
from pm25map.raster.values import without_codes
from pm25map.record.land import note_codes
from pm25map.record.ranking import Ranked
from pm25map.record.record import Record
from pm25map.report.advice import advice
from pm25map.report.summary import Column, Note, Summary, Table, Verdict

_FEWEST_YEARS = 3
_FEW_WILD = 0.005  # a share of the values that the test may leave out without a notice
_FEW_SPLITS = 200
_STRUCTURE = ("seasonality", "trend")
_WARNING = "A change may be the product's own, as its satellites and stations change."
_TEST = ("parting_change", "p_value", "q_value", "discovery")
_SUMMARIZED = ("chi_fitted", "mean_range", "smoothness", "delta", "axis_ratio")


@dataclass(frozen=True)
class ComparedPeriod:
    steps: slice
    starts: tuple[int, ...]
    """The indices, among its steps, at which each whole year starts and the last one ends. Years
    are counted from its first date."""
    name: str

    @classmethod
    def of(cls, record_dates: list[Date], bounds: Sequence[object]) -> "ComparedPeriod":
        steps = within(record_dates, tuple(bounds), "periods")
        dates, step_days = [record_dates[i] for i in steps], usual_days(record_dates)
        name = " to ".join(show(date, cadence(record_dates)) for date in (dates[0], dates[-1]))
        year_days = {"360_day": 360, "noleap": 365, "all_leap": 366}.get(dates[0].calendar, 365.25)
        days = np.array([(date - dates[0]).total_seconds() / 86400 for date in dates])
        years = (days + step_days / 2) / year_days
        whole = years[years < math.floor(years[-1] + step_days / year_days)].astype(int)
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
    """The model of the whole record."""
    models: tuple[WindowModel, ...]
    """One for each of the `periods`."""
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
        """The layers whose change is mapped. The first, a chi, is also given for each period."""
        parameters = self.whole.estimator.metadata.targets
        wanted = ("chi_fitted", "chi_empirical", *parameters, "axis_ratio", "azimuth")
        return [name for name in dict.fromkeys(wanted) if name in self.models[0].layers]

    @cached_property
    def layers(self) -> tuple[str, ...]:
        changes = [
            f"{name}_change{end}"
            for name in self._compared
            for end in ("", "_boot_sd")
            if name + end in self.models[0].layers
        ]
        return f"{self._compared[0]}_first", f"{self._compared[0]}_second", *changes, *_TEST, "flag"

    @property
    def facts(self) -> object:
        return self.whole.facts, self.periods, self.years.tolist(), self.permutations, self.layers

    @property
    def inputs(self) -> tuple[CellWork | None, ...]:
        pairs = zip(self.models, self.periods, strict=True)
        return None, *(replace(model.ranking, steps=period.steps) for model, period in pairs)

    def run(self, tile: Tile, values: np.ndarray, *ranked: Ranked) -> TileResult:
        values = without_codes(values)
        windows = Windows(values.shape, self.whole.window, self.whole.settings.stride)
        ground = self.whole.ground(tile.rows, tile.columns)
        unshared = tile.unshared
        counts: Counter[str] = Counter(codes=int(ranked[0].codes[unshared].sum()))
        maps, yearly = [], []
        for model, period, (data, structure, _) in zip(
            self.models, self.periods, ranked, strict=True
        ):
            maps.append(estimate_windows(model, data, ground, tile.inside, structure))
            starts = np.array(period.starts)
            calm, wild = permutation.without_wild(data, values[..., period.steps], model, starts)
            yearly.append(permutation.yearly_discordance(calm, windows, starts))
            counts.update(wild=int(wild[unshared].sum()), values=int(data.valid[unshared].sum()))
        flag = maps[0]["flag"] | maps[1]["flag"]
        counts.update(tally(flag, np.zeros(0, bool)))
        stack = np.full((len(self.layers), *windows.shape), np.nan, np.float32)
        stack[-1] = flag
        if not (kept := flag & NO_ESTIMATE == 0).any():
            return TileResult(stack, counts)

        first, second = ({name: plane[kept] for name, plane in one.items()} for one in maps)
        changes = self._differences(first, second)
        joined = np.concatenate(yearly, axis=-1)[:, :, kept.ravel()]
        first_years, second_years = (len(period.starts) - 1 for period in self.periods)
        seed = self.whole.settings.seed
        later = permutation.shuffles(first_years, second_years, self.permutations, seed)
        changes["parting_change"], as_large = permutation.permutation_test(joined, later)
        changes["p_value"] = as_large / later.shape[1]
        for name, change in changes.items():
            stack[self.layers.index(name), kept] = change

        # The q-values, the advice and the eras need these sums over all tiles.
        counts.update(f"as large {shuffles}" for shuffles in as_large.tolist())
        sums = {
            name: (first[name] + second[name]).sum() / 2
            for name in _STRUCTURE
            if name in first and name in second
        }
        for year, plane in roughness(values, windows, self.whole.timeline, self.years).items():
            known = plane[kept & np.isfinite(plane)]
            sums |= {f"roughness {year}": known.sum(), f"rough windows {year}": known.size}
        return TileResult(stack, {**counts, **{name: float(v) for name, v in sums.items()}})

    def _differences(
        self, first: dict[str, np.ndarray], second: dict[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        chi = self._compared[0]
        layers = {f"{chi}_first": first[chi], f"{chi}_second": second[chi]}
        for name in self._compared:
            change = second[name] - first[name]
            layers[f"{name}_change"] = (change + 90) % 180 - 90 if name == "azimuth" else change
            if (spread := f"{name}_boot_sd") in first:
                layers[f"{name}_change_boot_sd"] = np.hypot(first[spread], second[spread])
        return layers

    def conclude(self, result: xr.Dataset, counts: Mapping[str, float]) -> xr.Dataset:
        note_codes(counts["codes"])
        if cause := why_empty(counts, self.whole.settings):
            raise InputError(cause)
        shuffles = self.permutations + 1
        table = permutation.q_values([counts[f"as large {k}"] for k in range(shuffles + 1)])
        q = xr.apply_ufunc(
            lambda p: np.interp(np.rint(p * shuffles), range(len(table)), table).astype(np.float32),
            result["p_value"],
            dask="parallelized",
        )
        significant = q <= self.false_discoveries
        discovery = -np.sign(result["parting_change"]) * significant + 0  # which turns -0 into 0
        for name, plane in (("q_value", q), ("discovery", discovery)):
            result[name] = result[name].copy(data=plane.data)

        years = np.concatenate([self.years[period.steps] for period in self.periods])
        mean_roughness = {
            year: counts[f"roughness {year}"] / counts[f"rough windows {year}"]
            for year in np.unique(years).tolist()
            if counts[f"rough windows {year}"]
        }
        eras = over_the_usual(mean_roughness, years)
        notice(" ".join([_WARNING, *describe_eras(eras)]))
        if (wild := counts["wild"] / counts["values"]) > _FEW_WILD:
            notice(
                f"The test leaves out {wild:.1%} of the values, because their years are far from "
                "all others, as a year of great fires is. The mapped changes include them."
            )
        structure = {name: counts[name] / counts["estimated"] for name in _STRUCTURE}
        shortest = min(len(model.timeline.elapsed) for model in self.models)
        for line in advice({**result.attrs, "steps": shortest}, structure):
            notice(line)
        chi = self._compared[0]
        for which, period in zip(("first", "second"), self.periods, strict=True):
            fill_labels(result, f"{chi}_{which}", of=layer(chi).long_name, period=period.name)
        for name in self._compared:
            fill_labels(result, f"{name}_change", of=layer(name).long_name, units=layer(name).units)
        return result.assign_attrs(roughness_by_year=json.dumps(eras), share_wild=wild)


def plan_change(record: Record, options: ChangeOptions) -> Plan[ChangeJob]:
    periods, models = _periods(record, options), []
    for period in periods:
        try:
            model = WindowModel.of(record[period.steps], options)
        except Pm25mapError as error:
            raise type(error)(f"In the period {period.name}: {error}") from error
        models.append(replace(model, interpolated=is_interpolated(record.data[period.steps])))
    plan = plan_map(record, options)
    first, second = (len(period.starts) - 1 for period in periods)
    if (ways := math.comb(first + second, first)) < _FEW_SPLITS:
        notice(f"These years can be split in only {ways} ways, so no p-value can be small.")
    years = np.array([date.year for date in record.dates or ()])
    test = options.permutations, options.false_discoveries
    job = ChangeJob(plan.job.model, tuple(models), periods, years, *test)
    attrs = window_attributes(record, plan.job.model, options.region) | {
        "title": f"Change in the spatial dependence of the extremes of {record.name}",
        "first_period": periods[0].name,
        "second_period": periods[1].name,
        "permutations": options.permutations,
        "false_discoveries": options.false_discoveries,
    }
    return Plan(job, plan.rows, plan.columns, plan.centres, plan.inside, attrs, plan.task_bytes)


def _records_of_periods(record: Record, options: ChangeOptions) -> list[Record]:
    return [record[period.steps] for period in _periods(record, options)]


def _periods(record: Record, options: ChangeOptions) -> tuple[ComparedPeriod, ...]:
    """They may be given as four dates, or as two slices or pairs."""
    given = np.atleast_1d(np.array(options.periods, object))
    bounds = [end for one in given for end in np.array(ends_of(one, "periods"), object).flat]
    if not record.dates:
        raise InputError(
            "Periods need dates, and this record has none: give them, as in "
            f"{named('dates', '2010-01', '1month')}."
        )
    if len(bounds) != 4:
        raise InputError(
            f"{named('periods')} takes two starts and ends, such as 1998 2009 2010 2022."
        )
    first, second = (ComparedPeriod.of(record.dates, ends) for ends in (bounds[:2], bounds[2:]))
    if max(first.steps.start, second.steps.start) < min(first.steps.stop, second.steps.stop):
        raise InputError(
            f"The periods {first.name} and {second.name} overlap, and shared steps would hide a "
            "change: start one after the other's end, which is inclusive."
        )
    return first, second


def _verdict(wider: float, more_local: float) -> Verdict:
    """From the shares of the windows that have each kind of significant change."""
    if not wider + more_local:
        return Verdict("No", "there is no evidence that the reach of extremes has changed.")
    change = "wider" if wider else "more local"
    if wider and more_local:
        change = "wider in some places and more local in others"
    if wider + more_local > 0.5:
        return Verdict("Yes", f"over most of the area, extremes have become {change}.")
    return Verdict("Partly", f"in parts of the area, extremes have become {change}.")


def _summarize(result: xr.Dataset) -> Summary:
    kept, attrs = has_estimate(result), result.attrs
    periods = f"This compares {attrs['second_period']} with {attrs['first_period']}."
    if not kept.any():
        return Summary([periods, "No window here has an estimate."])
    parts: list[str | Table] = [periods]
    notes = [Note(_WARNING), Note("A small change may go undetected, above all in short periods.")]
    verdict = None
    if "discovery" in result:
        wider, more_local = (np.mean(result["discovery"].values[kept] == sign) for sign in (1, -1))
        verdict = _verdict(wider, more_local)
        parts.append(
            f"Of {kept.sum():,} windows, extremes became wider in {wider:.1%} and more local in "
            f"{more_local:.1%}, at a false discovery rate of {100 * attrs['false_discoveries']:g}%."
        )
    if "p_value" in result:
        small = np.mean(result["p_value"].values[kept] <= 0.05)
        text = f"{small:.1%} of windows have p <= 0.05; chance alone gives up to 5%."
        notes.append(Note(text, "operator"))
    rows = [
        (layer(name).heading, np.nanmedian(change.values[kept]), spell_units(layer(name).units))
        for name in _SUMMARIZED
        if (change := result.get(f"{name}_change")) is not None
    ]
    columns = [Column("Quantity"), Column("Median change", "number", form="+.3g"), Column("Units")]
    parts.append(Table("The second period less the first", columns, rows))
    return Summary(parts, verdict=verdict, notes=notes)


@dataclass(frozen=True, kw_only=True)
class _ChangeArguments(ChangeOptions, Run):
    pass


@takes_options(_ChangeArguments)
def compare(raster: RasterLike, options: _ChangeArguments) -> xr.Dataset:
    """Map two periods separately, and test each window for a change between them.

    Each period has its own anomalies and ranks, so a change in the level of pollution does not
    count. With an `output`, a stopped call resumes. The periods may also be two slices or pairs.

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
    return answer(ANALYSIS, raster, options)


def _draw(result: Any, **words: Any) -> Any:
    from pm25map.analyses.compare.figure import plot_change  # matplotlib is slow to import

    return plot_change(result, **words)


ANALYSIS = Analysis(
    QUESTION,
    compare,
    plan=plan_change,
    parts=_records_of_periods,
    figure=_draw,
    summarize=_summarize,
)
