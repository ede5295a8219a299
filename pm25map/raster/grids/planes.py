"""2-D coordinates: the regular grid behind them, if there is one."""

from typing import NamedTuple

import numpy as np

from pm25map.errors import InputError
from pm25map.raster.grids import crs
from pm25map.raster.grids.axes import JITTER
from pm25map.raster.grids.coordinates import Pair
from pm25map.raster.grids.units import degrees_in
from pm25map.raster.values.packing import unpacked
from pm25map.raster.variables import Variable

_CUTS = 5
_DATUM_METRES = 30_000
"""How far a point moves if a projection's sphere is mistaken for an ellipsoid, at most."""


class _Cuts(NamedTuple):
    """Both coordinates, as (cuts, cells), along one dimension at a few `places` of the other."""

    dim: str
    places: np.ndarray
    y: np.ndarray
    x: np.ndarray


def lines_behind(planes: Pair, wkt: str | None) -> Pair | None:
    """The 1-D coordinates that the planes repeat, after projecting degrees to `wkt` if given."""
    first, second = _cut(planes, wkt)
    for down, across in ((first, second), (second, first)):
        y, x = down.y[0], across.x[0]
        dy, dx = (np.median(np.abs(np.diff(line))) if line.size > 1 else 0 for line in (y, x))
        errors = (
            (down.y - y, dy),
            (across.y - y[across.places, None], dy),
            (across.x - x, dx),
            (down.x - x[down.places, None], dx),
        )
        if all(step > 0 and (np.abs(error) <= JITTER * step).all() for error, step in errors):
            units = [planes.y.text("units"), planes.x.text("units")]
            if planes.degrees:
                units = [crs.unit_name(wkt) if wkt else "degrees"] * 2
            return Pair(
                Variable.holding((down.dim,), y, units=units[0]),
                Variable.holding((across.dim,), x, units=units[1]),
                planes.degrees and not wkt,
            )
    return None


def agree(planes: Pair, wkt: str, centres: dict[str, np.ndarray]) -> bool:
    """Whether latitudes and longitudes lie where the projected y and x of `centres` say."""
    if {*centres} != {*planes.y.dims[-2:]}:
        return True
    (y_dim, y), (_, x) = centres.items()
    cuts = next(cuts for cuts in _cut(planes, wkt) if cuts.dim == y_dim)
    apart = np.hypot(cuts.y - y, cuts.x - x[cuts.places, None])
    allowed = _DATUM_METRES / crs.unit_metres(wkt) + 2 * np.abs(np.diff(y)).max(initial=0)
    apart = apart[np.isfinite(apart)]
    return not apart.size or bool(np.median(apart) <= allowed)


def _cut(planes: Pair, wkt: str | None) -> list[_Cuts]:
    y, x = (_flat(plane) for plane in planes[:2])
    found = []
    for dim, other in (y.dims, y.dims[::-1]):
        places = np.unique(np.linspace(0, y.sizes[other] - 1, _CUTS).round().astype(int))
        north, east = (
            unpacked(v, np.stack([v.at({other: int(i)}).read(...) for i in places])).astype(float)
            * (degrees_in(v) if planes.degrees else 1)
            for v in (y, x)
        )
        if wkt:
            east, north = crs.transformer(crs.WGS84, wkt).transform(east, north)
            east, north = (np.where(np.isfinite(v), v, np.nan) for v in (east, north))
        found.append(_Cuts(dim, places, north, east))
    return found


def _flat(plane: Variable) -> Variable:
    if len(plane.dims) == 2:
        return plane
    first, last = (plane.read((end, 0, slice(None))) for end in (0, plane.shape[0] - 1))
    if not np.array_equal(first, last, equal_nan=True):
        raise InputError("its grid moves with time, as a moving nest does: give a fixed domain.")
    return plane.at({plane.dims[0]: 0})
