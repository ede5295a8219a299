"""Return levels, and the steps a year above a threshold, with jackknife intervals."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import special

from pm25map.errors import InputError
from pm25map.mapping.attributes import ENDS, attributes, described
from pm25map.mapping.options import Run
from pm25map.mapping.tiling.gathering import run_now
from pm25map.mapping.tiling.plan import Plan
from pm25map.margins.years import Year, Years, jackknife_reach, rate_interval
from pm25map.options import pick, takes_options
from pm25map.outputs.legends import spell_units
from pm25map.raster.arrays import RasterLike, standardize
from pm25map.risk.cautions import note_threshold, year_asked
from pm25map.risk.margins import NO_LAND, MarginsJob, Tile
from pm25map.risk.options import LevelOptions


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
    def _meanings(self) -> dict[str, tuple[str, str]]:
        meanings = {
            f"level_{period_label(period)}": (f"{period:g}-year level", self.units)
            for period in self.periods
        }
        if self.threshold is not None:
            name = f"{self.years.steps_word.capitalize()} a year above {self.threshold:g}"
            name = f"{name} {spell_units(self.units)}".rstrip()
            meanings["steps_above"] = name, "year-1"
        return meanings

    @property
    def layers(self) -> tuple[str, ...]:
        return tuple(name + end for name in self._meanings for end in ENDS)

    @property
    def facts(self) -> object:
        return super().facts, self.year.timeline.facts, self.threshold

    def measure(self, tile: Tile) -> tuple[np.ndarray, dict[str, float]]:
        logs, rates, whole = [], [], None
        for fitted in tile.with_replicates():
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
        interval, own = rate_interval(np.array(rates), self.year.steps.sum()), tile.cells[tile.own]
        counts = {"above": (own > self.threshold).sum(), "values": np.isfinite(own).sum()}
        return np.column_stack([layers, rates[0], *interval]), {
            k: int(n) for k, n in counts.items()
        }

    def conclude(self, result: xr.Dataset, counts: Mapping[str, float]) -> xr.Dataset:
        if not counts["land"]:
            raise InputError(NO_LAND)
        if self.threshold is not None:
            note_threshold(self.threshold, counts["above"], counts["values"], self.units)
        return described(result, self._meanings)


def plan_levels(raster: xr.DataArray, options: LevelOptions) -> Plan[LevelsJob]:
    years = Years.of(raster)
    year = year_asked(years, options)
    job = LevelsJob(
        years,
        options.max_missing,
        years.year(year, options.extrapolate),
        options.periods,
        options.threshold,
        str(raster.attrs.get("units", "")),
    )
    settings = pick(vars(options), LevelOptions) | {"year": year, "cadence": years.cadence}
    title = f"Return levels of {raster.name or 'a raster'} for {year}"
    return job.plan(raster, attributes(title, raster, {"pm25map_kind": "levels", **settings}))


@dataclass(frozen=True, kw_only=True)
class _Options(LevelOptions, Run):
    pass


@takes_options(_Options)
def levels(raster: RasterLike, options: _Options) -> xr.Dataset:
    """Map how high each cell's values get, in the data's units.

    The T-year level is the one that a single step passes once in T years on average, if every year
    were like `year`. With an `output`, a stopped call goes on where it was.

    Parameters
    ----------
    raster
        Dated steps on a regular grid, over five years or more.
    {options}

    Returns
    -------
    Dataset
        A map on the data's cells with `level_10y` and so on and, given a threshold, `steps_above`.
        Each has a 95% interval, from `NAME_lower` to `NAME_upper`, that allows for serial
        dependence.

    Examples
    --------
    >>> high = pm25map.levels(raster[:, :8, :8], return_period=[2, 10], threshold=50)
    >>> bool((high["level_10y"] > high["level_2y"]).all()), high["level_10y"].units
    (True, 'ug m-3')
    """
    raster = standardize(raster)
    return run_now(raster, plan_levels(raster, options), options)
