"""The chance that each cell is extreme when one place is."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from pm25map.errors import InputError
from pm25map.files import check_output
from pm25map.mapping.attributes import attributes, described
from pm25map.mapping.options import Output
from pm25map.mapping.places import coordinates_of, nearest_window
from pm25map.margins.land import exceeds
from pm25map.margins.years import jackknife_groups, jackknife_reach, years_or_blocks
from pm25map.notices import notice
from pm25map.options import pick, takes_options
from pm25map.outputs.maps import check_map_name, label_map, write_map
from pm25map.raster.arrays import RasterLike, standardize
from pm25map.raster.grids.grid import Grid
from pm25map.risk import region
from pm25map.risk.copula import Copula, core_of, unit_vectors
from pm25map.risk.options import FootprintOptions

LAYERS = ("chance", "chance_lower", "chance_upper", "chance_counted")
SURROUNDINGS = 40
"""The cells within so many of a place set the weight of its joint tail."""
_FEWEST_STEPS, _FEWEST_EXTREMES = 30, 2
_MEANINGS = {
    "chance": ("Chance of an extreme when the place has one", "1"),
    "chance_counted": ("Share of the place's extremes in which the cell had one", "1"),
}


def around(places: np.ndarray, site: int, spacing: int = 1) -> np.ndarray:
    """The core of a site's surroundings, among cells at these rows and columns."""
    return core_of(np.hypot(*(places - places[site]).T) * spacing <= SURROUNDINGS)


def counted_chance(site: np.ndarray, ranks: np.ndarray, tau: float) -> np.ndarray:
    """Of the site's extreme steps at which a cell has a value, the share at which it is extreme.

    The steps are along the first axis.
    """
    then = ranks[exceeds(site, tau)]
    seen = np.isfinite(then).sum(axis=0)
    return exceeds(then, tau).sum(axis=0) / np.where(seen, seen, np.nan)


def locate(raster: xr.DataArray, options: FootprintOptions) -> tuple[int, int]:
    """The place's row and column. Refuses what can be seen from its own record."""
    steps, grid = len(raster), Grid.of(raster)
    if steps < _FEWEST_STEPS or (1 - options.tau) * (steps + 1) <= _FEWEST_EXTREMES:
        raise InputError(
            f"A footprint needs {_FEWEST_STEPS} steps, and {_FEWEST_EXTREMES} of them above tau, "
            f"but there are {steps} and --tau is {options.tau:g}: "
            "give a longer record or a lower tau."
        )
    at = coordinates_of(options.at, grid)
    row, column = nearest_window(grid, at, "cell")
    box = _near(row, column)
    land = np.isfinite(region.ranks_of(raster[:, *box], options)).any(axis=0)
    if not land[row - box[0].start, column - box[1].start]:
        remedy = f"choose a place on land; none is within {SURROUNDINGS} cells"
        if land.any():
            others = np.argwhere(land) + np.array([part.start for part in box])
            y, x = others[np.hypot(*(others - (row, column)).T).argmin()]
            remedy = f"the nearest that has is --at {grid.x[x]:.9g} {grid.y[y]:.9g}"
        raise InputError(
            f"The cell at {at[0]:g} {at[1]:g} has no usable record (it is at sea, "
            f"constant or often missing): {remedy}."
        )
    return row, column


def _near(row: int, column: int) -> tuple[slice, ...]:
    return tuple(slice(max(i - SURROUNDINGS, 0), i + SURROUNDINGS + 1) for i in (row, column))


@dataclass(frozen=True, kw_only=True)
class _Options(Output, FootprintOptions):
    pass


@takes_options(_Options)
def footprint(raster: RasterLike, options: _Options) -> xr.Dataset:
    """Map the chance that each cell is extreme at a step when one place is.

    Unrelated cells have a chance of 1 - tau, and cells that move with the place have 1.

    Parameters
    ----------
    raster
        Steps on a regular grid: from `open_raster`, or a DataArray or Dataset of your own.
    {options}

    Returns
    -------
    Dataset
        A map on the data's cells with `chance`, its 95% interval from `chance_lower` to
        `chance_upper`, and `chance_counted`, the plain count.

    Examples
    --------
    >>> reach = pm25map.footprint(raster[:, :8, :8], at=(-132.65, 1.35))
    >>> reach["chance"].sel(lon=-132.65, lat=1.35, method="nearest").item()
    1.0
    """
    raster = standardize(raster)
    if options.output is not None:
        check_map_name(options.output)
        check_output(options.output, options.overwrite, [raster])
    raster, grid = region.in_memory(raster), Grid.of(raster)
    row, column = locate(raster, options)
    ranks = region.ranks_of(raster, options, "Ranking" * options.progress)
    land = np.isfinite(ranks).any(axis=0)
    delta = np.full(grid.shape, np.nan)
    delta[_near(row, column)] = region.delta_of(raster[:, *_near(row, column)], options)
    scores, site = (
        region.scores_of(ranks, land),
        int(land.ravel()[: row * grid.shape[1] + column].sum()),
    )
    core = around(np.argwhere(land), site)
    usual = region.mean_delta(delta[land][core])

    def angles(steps: np.ndarray | slice) -> np.ndarray:
        """The chances, on a scale where their errors hardly depend on their size."""
        vectors = unit_vectors(scores[:, steps])
        model = Copula.fit(scores[core][:, steps], usual)
        return np.arcsin(np.sqrt(model.chi_with(vectors[site], vectors, options.tau)))

    groups, centre = jackknife_groups(years_or_blocks(raster)[0]), angles(slice(None))
    reach = jackknife_reach(np.array([angles(groups != group) for group in np.unique(groups)]))
    layers = {name: np.full(grid.shape, np.nan) for name in LAYERS[:3]}
    for plane, side in zip(layers.values(), (0, -1, 1), strict=True):
        plane[land] = np.sin((centre + side * reach).clip(0, np.pi / 2)) ** 2
        plane[row, column] = 1
    layers["chance_counted"] = counted_chance(ranks[:, row, column], ranks, options.tau)

    extremes = int(exceeds(ranks[:, row, column], options.tau).sum())
    if extremes < 5:
        notice(f"The place has only {extremes} steps above tau, so the plain count says little.")
    settings = pick(vars(options), FootprintOptions) | {"at": [grid.x[column], grid.y[row]]}
    title = f"Footprint of the extremes of {raster.name or 'a raster'}"
    attrs = attributes(
        title, raster, {"pm25map_kind": "footprint", **settings, "extremes": extremes}
    )
    result = described(label_map(layers, grid, attrs), _MEANINGS)
    if options.output is not None:
        write_map(result, options.output, overwrite=options.overwrite)
    return result
