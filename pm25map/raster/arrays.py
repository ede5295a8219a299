"""The clean form of a raster, which everything after reading relies on.

Dimensions are ("time", "lat", "lon") or ("time", "y", "x"). Both space axes ascend in even steps.
Values are floats with NaN for missing. `spatial_ref` holds the CRS, and `time` the sorted dates
where there are any. An `Account` of how the raster was read goes with it, for `inspect`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pm25map.errors import InputError, notice
from pm25map.options import mentions, named
from pm25map.raster.dates import (
    Date,
    as_dates,
    cadence,
    dates_of,
    describe_gaps,
    keep_season,
    show,
    to_coordinate,
)
from pm25map.raster.dating import Dating, date_steps
from pm25map.raster.grid import Grid, exact_axis
from pm25map.raster.location import InMemory
from pm25map.raster.placement import Placement
from pm25map.raster.selection import Selection
from pm25map.raster.sources import Source, scan
from pm25map.raster.values import (
    ENCODINGS,
    NO_LIMITS,
    Packing,
    Tally,
    decode_layers,
    mask_plateaus,
    sample_of,
    stale_limits,
)
from pm25map.raster.variables import STACK, check_size

RasterLike = xr.DataArray | xr.Dataset

NEEDS_RASTER = "This needs values on a grid, and these are monitors: give a raster."
ORIGIN = ("inputs", "selection", "pm25map_season")
"""The attributes that say what was read, which results keep."""
_SEVERAL = 'pick one, as in data["NAME"], or with standardize(data, var="NAME")'


def standardize(
    da: RasterLike,
    *,
    var: str | None = None,
    select: str | Sequence[str] | Mapping[str, object] | None = None,
    crs: Any = None,
    dates: Sequence[object] | None = None,
    date_format: str | None = None,
    season: str | Sequence[object] | None = None,
) -> xr.DataArray:
    """Put your own array into the form that `open_raster` gives.

    Every function that takes a raster does so itself, so call this only to give the options below.
    Lazy data stay lazy, and clean data as they are.

    Parameters
    ----------
    da
        Values on a regular grid, as a DataArray or a Dataset. Give CMAQ and WRF as Datasets,
        since their grids are in the file's attributes.
    var, select, crs, dates, date_format, season
        As for `open_raster`. `var` picks among a Dataset's variables, or among named bands.

    Returns
    -------
    DataArray
        Shaped (time, lat, lon) or (time, y, x).

    Examples
    --------
    >>> data = raster.to_dataset().assign(doubled=2 * raster).transpose("lon", "lat", "time")
    >>> pm25map.standardize(data, var="doubled").dims
    ('time', 'lat', 'lon')
    """
    if not isinstance(da, xr.DataArray | xr.Dataset):
        raise InputError(
            f"A raster must be a DataArray or a Dataset, not a {type(da).__name__}: "
            "give it coordinates with xarray, or read files with open_raster."
        )
    if "site" in da.dims:
        raise InputError(NEEDS_RASTER)
    is_array = isinstance(da, xr.DataArray)
    var = None if is_array and var == da.name else var
    selection = Selection(var=var, select=select, crs=crs, dates=dates, date_format=date_format)
    label = f"the array {da.name or ''}".strip() if is_array else "the Dataset"
    try:
        source = scan(InMemory(da, label), selection, _SEVERAL)
        check_size(source.time.steps, *source.space.grid.shape, "choose a part with sel or isel")
        dating = date_steps([source], selection)
    except InputError as error:
        message = str(error)[0].upper() + str(error)[1:]
        # Other functions standardize their raster too, but do not take these options.
        if mentions(error, ("crs", "dates", "select", "var")):
            message += " `standardize` takes such arguments."
        raise InputError(message) from error
    if isinstance(da, xr.Dataset):
        da = next(da[key] for key in da.variables if str(key) == source.reader.name)
    if _is_clean(da, source.space, dating):
        return keep_season(da, season)
    for note in source.notes:
        notice(f"In {label}, {note}")

    values, tally = _decode(da, source, dating)
    attrs = {k: v for k, v in da.attrs.items() if k in ORIGIN and isinstance(v, str)}
    name = source.var if source.reader.name == STACK != source.var else da.name
    raster = label_raster(values, source.space.grid, dating.dates, name, source.attrs | attrs)
    raster.encoding |= {k: v for k, v in da.encoding.items() if k == "source"}
    return with_account(keep_season(raster, season), source, dating.origin, [tally], raster.size)


def label_raster(
    values: Any, grid: Grid, dates: list[Date] | None, name: Any, attrs: dict[str, Any]
) -> xr.DataArray:
    """Attach the coordinates of the clean form to (steps, rows, columns) values."""
    coords: dict[str, Any] = grid.coords()
    if dates:
        coords["time"] = ("time", to_coordinate(dates), {"standard_name": "time", "axis": "T"})
    da = xr.DataArray(values, coords, ("time", *grid.dims), attrs=attrs)
    da.name = name
    da.encoding["grid_mapping"] = "spatial_ref"
    return da


def _is_clean(da: xr.DataArray, space: Placement, dating: Dating) -> bool:
    """Whether the array already has the clean form, and can be returned as it is."""
    dims = space.grid.dims
    if da.dims != ("time", *dims) or (space.y, space.x) != dims:
        return False
    coords = {*dims, "spatial_ref", "time"} if dating.dates else {*dims, "spatial_ref"}
    return (
        {*da.coords} == coords
        and da["spatial_ref"].attrs.get("crs_wkt") == space.grid.wkt
        and da.dtype in (np.float32, np.float64)
        and not any(name in da.attrs for name in ENCODINGS)
        and all(exact_axis(da[dim].values, da[dim].attrs.get("step")) for dim in dims)
        and [position for _, position in dating.steps] == list(range(da.sizes["time"]))
        and (not dating.dates or str(as_dates(da["time"].values)) == str(dating.dates))
    )


def _decode(da: xr.DataArray, source: Source, dating: Dating) -> tuple[Any, Tally]:
    """The decoded (steps, rows, columns) values of an array. Lazy values stay lazy."""
    if da.chunks is None and not da.variable._in_memory:
        da = da.chunk("auto")
    index = np.array([step for _, step in dating.steps]), source.space.rows, source.space.columns
    raw = source.reader.arrange(da.data[source.reader.box(index)], index)
    packing = source.reader.packing
    if packing.valid != NO_LIMITS:
        sample = np.asarray(raw[(slice(None), *sample_of(raw.shape[1:]))])
        packing = replace(packing, stale=stale_limits([(packing, sample)]))
    if not hasattr(raw, "dask"):
        tally = Tally(1)
        return _decode_block(np.asarray(raw), packing, tally), tally
    raw = raw.rechunk({0: -1})
    tally = Tally(raw.npartitions)
    meta = np.empty((0, 0, 0), packing.dtype)
    return raw.map_blocks(_decode_block, packing, tally, drop_axis=0, meta=meta), tally


def _decode_block(
    raw: np.ndarray, packing: Packing, tally: Tally, block_id: tuple[int, ...] = ()
) -> np.ndarray:
    values, counts = decode_layers(raw, packing, packing.dtype)
    mask_plateaus(values, counts)
    tally.add(block_id, counts)
    return values


_KEY = "pm25map_account"


@dataclass(frozen=True)
class Account:
    """A record of how a raster was read.

    `dates` and `crs` say where those came from, and `selected` which entries `select` kept.
    `tallies` count the missing ones among the `values` values that are read.
    """

    dates: str = "the coordinate time"
    crs: str = "the coordinate spatial_ref"
    selected: tuple[str, ...] = ()
    tallies: tuple[Tally, ...] = ()
    values: int = 0
    shape: tuple[int, ...] = ()

    @property
    def is_complete(self) -> bool:
        """Whether every block has been read, and so counted, in this process."""
        return bool(self.tallies) and all(tally.complete for tally in self.tallies)


def with_account(
    raster: xr.DataArray, source: Source, dates: str, tallies: Sequence[Tally], values: int
) -> xr.DataArray:
    """Attach an `Account` to the raster's encoding, which xarray drops with any arithmetic and
    never writes to a file.
    """
    origin = source.space.origin
    selected = source.time.selected
    raster.encoding[_KEY] = Account(dates, origin, selected, (*tallies,), values, raster.shape)
    return raster


def describe_input(raster: xr.DataArray) -> dict[str, str]:
    """Lines of text, by their headings, on how a clean and lazy raster was understood.

    Missing values are counted as the data are read. If all have been read in this process, for
    whatever purpose, nothing is read again. Otherwise they are read once, block by block.
    """
    grid = Grid.of(raster)
    account = raster.encoding.get(_KEY, Account())
    if account.shape != raster.shape:  # the raster was cut after it was read
        account = Account()
    units = f", in {raster.attrs['units']}" if raster.attrs.get("units") else ""
    block = math.prod(getattr(raster.data, "chunksize", raster.shape)) * raster.dtype.itemsize
    system = "latitude and longitude" if grid.geographic else _projection(grid)
    return {
        "Input": raster.attrs.get("inputs", "an array"),
        "Variable": f"{raster.name}{units}",
        **({"Selected": "; ".join(account.selected)} if account.selected else {}),
        "Grid": str(grid),
        "CRS": f"{system}, from {account.crs}",
        "Cell size": _cell_size(grid),
        **_dates(raster, account.dates),
        **_missing(raster, account),
        "Memory": f"{_size(raster.nbytes)} as {raster.dtype}, in blocks of up to {_size(block)}",
    }


def _projection(grid: Grid) -> str:
    operation = grid.crs.coordinate_operation
    nameless = grid.crs.name.lower() in ("unknown", "undefined", "unnamed")
    return operation.method_name if nameless and operation else grid.crs.name


def _missing(raster: xr.DataArray, account: Account) -> dict[str, str]:
    """The lines on missing values, and on doubtful values that were kept."""
    if not account.is_complete:
        count = int(raster.isnull().sum().compute(scheduler="threads"))
        # Causes are unknown if the values were read elsewhere, or changed since.
        if not account.is_complete:
            return {"Missing": f"{count:,} of {raster.size:,} values are NaN"}
    counts = [item for tally in account.tallies for item in tally.totals().most_common()]
    missing = [(cause, count) for cause, count in counts if not cause.kept]
    causes = "; ".join(f"{count:,} {cause.text}" for cause, count in missing)
    total = f"{sum(count for _, count in missing):,} of {account.values:,} values"
    doubtful = "; ".join(f"{count:,} {cause.text}" for cause, count in counts if cause.kept)
    lines = {"Missing": f"{total}: {causes}" if causes else total}
    return lines | {"Kept": doubtful} if doubtful else lines


def _cell_size(grid: Grid) -> str:
    def span(values: np.ndarray) -> str:
        ends = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
        return " to ".join(dict.fromkeys(f"{end:.3g}" for end in ends))

    height, width = grid.cell_size_km(*grid.spaced_points(101))
    return f"{span(height)} km high, {span(width)} km wide"


def _dates(raster: xr.DataArray, origin: str) -> dict[str, str]:
    dates = dates_of(raster)
    steps = raster.sizes["time"]
    count = f"{steps:,} step{'s' if steps > 1 else ''}"
    if dates is None:
        options = f"{named('time')} and {named('deseasonalize', True)}"
        return {"Dates": f"{count} without dates, so {options} need {named('dates')}"}
    spacing = cadence(dates)
    return {
        "Dates": f"{count}, {spacing}, {show(dates[0], spacing)} to {show(dates[-1], spacing)}",
        "Dated by": origin,
        "Gaps": describe_gaps(dates) or "no date is absent",
    }


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"
