"""Cut one window from a raster and put it on uniform margins."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import stats

from pm25map.errors import InputError
from pm25map.notices import notice
from pm25map.raster.grids.grid import Grid

_MAX_VALUES = 20_000_000
_MAX_MISSING = 0.1  # as in maps, a cell that misses more of its steps is not land
_NOTABLE_TIES = 0.05


@dataclass(frozen=True)
class Window:
    u: np.ndarray
    """Uniform margins shaped (steps, rows, columns), with NaN for what is missing."""
    grid: Grid
    ranked: bool


def cut(raster: xr.DataArray, size: int, at: tuple[float, float] | None) -> xr.DataArray:
    """The size x size cells centred nearest to `at` (x, y), or else to the raster's own centre."""
    grid = Grid.of(raster)
    centres = grid.windows(size)
    x, y = at or (grid.x.mean(), grid.y.mean())
    if grid.geographic:
        x = grid.bounds[0] + (x - grid.bounds[0]) % 360
    parts = {}
    for dim, axis, place in zip(grid.dims, (centres.rows, centres.columns), (y, x), strict=True):
        offsets = np.abs(axis.values - place)
        if not offsets.min() <= axis.step:
            raise InputError(
                f"No window of {size} cells is centred at {dim} {place:g}: give --at "
                f"{' '.join(grid.dims[::-1]).upper()} with {dim} from {axis.values[0]:g} to "
                f"{axis.values[-1]:g}."
            )
        parts[dim] = slice(offsets.argmin(), offsets.argmin() + size)
    return raster.isel(parts)


def read_window(raster: xr.DataArray, margins: str, tau: float) -> Window:
    """Load all of `raster`. Margins are "ranks", or "uniform" for values that already are."""
    if not 0 < tau < 1:
        raise InputError(f"tau is {tau:g}: give a level between 0 and 1, such as 0.9.")
    if raster.size > _MAX_VALUES:
        raise InputError(
            f"The selection holds {raster.size:,} values and one fit takes {_MAX_VALUES:,}: "
            "pick a window with --at and --window, or a period with --time."
        )
    values = raster.values.astype(float)
    values[:, np.isnan(values).mean(axis=0) > _MAX_MISSING + 1e-9] = np.nan
    if np.isnan(values).all():
        raise InputError("No cell here has values at 90% of its steps: choose another place.")
    if margins == "uniform":
        _check_uniform(values, tau)
        return Window(values, Grid.of(raster), ranked=False)
    u = stats.rankdata(values, axis=0, nan_policy="omit") / (np.isfinite(values).sum(axis=0) + 1)
    u[:, ~(u > tau).any(axis=0)] = np.nan
    if np.isnan(u).all():
        raise InputError(
            f"No rank exceeds tau = {tau:g}: give a longer or less tied record, or a lower tau."
        )
    return Window(u, Grid.of(raster), ranked=True)


def note_ties(window: Window, tau: float) -> None:
    """Say so where many exceedances repeat another of their cell, as rounded values do."""
    ordered = np.sort(window.u, axis=0)
    share = ((np.diff(ordered, axis=0) == 0) & (ordered[1:] > tau)).sum() / (ordered > tau).sum()
    if share > _NOTABLE_TIES:
        notice(
            f"{share:.0%} of the exceedances are tied, and a likelihood takes no account of ties: "
            "prefer a neural estimator."
        )


def _check_uniform(values: np.ndarray, tau: float) -> None:
    """Allow for chance as if all cells were one."""
    given = values[np.isfinite(values)]
    low, high, share = given.min(), given.max(), (given > tau).mean()
    fewest, most = stats.binom.interval(1 - 1e-6, len(values), 1 - tau)
    if low < 0 or high > 1 or not fewest <= share * len(values) <= most:
        raise InputError(
            f"The values run from {low:g} to {high:g} and {share:.0%} exceed tau = {tau:g}, "
            "so they are not uniform between 0 and 1: use --margins ranks."
        )
