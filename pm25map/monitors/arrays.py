"""The clean form of monitors, which everything after reading relies on, and its description.

Dimensions are ("time", "site"). `site` holds distinct ids as text, with `lon` and `lat` in degrees
and perhaps `name`. Dates ascend, and values are floats with NaN for missing. Legal rules need the
coordinates in `DETAILS`, each of which is left out if all its entries have the usual value.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm25map.errors import InputError, listing
from pm25map.raster import crs
from pm25map.raster.dates import cadence, dates_of, show
from pm25map.units import MICROGRAMS

_LABELS = {
    "site": {"long_name": "site", "cf_role": "timeseries_id"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "name": {"long_name": "name of the site"},
}
DETAILS = {
    "reference": "whether the value is from an instrument that US law counts",
    "hours": "hours of valid samples in the day",
    "short_day_mean": "mean of a day that has too few hours for a value",
    "instruments": "most reference instruments that are averaged in one step",
}


def has_sites(data: object) -> bool:
    """Whether these are monitors, or a result with a value for each."""
    return isinstance(data, xr.DataArray | xr.Dataset) and "site" in data.dims


def site_coords(sites: Any) -> dict[str, xr.Variable]:
    """CF coordinates, from an array or a table that has `site`, `lon`, `lat` and perhaps `name`."""
    names = sites.coords if isinstance(sites, xr.DataArray | xr.Dataset) else sites
    if not all(name in names and np.ndim(sites[name]) == 1 for name in ("site", "lon", "lat")):
        raise InputError(
            "The sites lack their ids or places: give the coordinates site, lon and lat along site."
        )
    coords = {}
    for name in (name for name in _LABELS if name in names):
        given = np.asarray(sites[name])
        is_number = name in ("lon", "lat")
        labels = given.astype(float) if is_number else np.array([*map(str, given)], object)
        coords[name] = xr.Variable("site", labels, _LABELS[name], {"_FillValue": None})
    ids, lon, lat = (coords[name].values for name in ("site", "lon", "lat"))
    if (twice := pd.Index(ids).duplicated()).any():
        raise InputError(f"The site {listing(ids[twice])} comes twice: give each its own id.")
    if not (known := (np.abs(lon) <= 360) & (np.abs(lat) <= 90)).all():
        raise InputError(
            f"The site {listing(ids[~known])} has no longitude and latitude in degrees: give them, "
            "or drop the site."
        )
    return coords | {"spatial_ref": xr.Variable((), np.int32(0), crs.to_attrs(crs.WGS84))}


def label_monitors(
    values: np.ndarray,
    times: np.ndarray,
    sites: Any,
    name: Any,
    attrs: Mapping[Any, Any],
    details: Mapping[str, np.ndarray],
) -> xr.DataArray:
    """Attach the coordinates of the clean form to (steps, sites) values."""
    time = xr.Variable("time", times, {"standard_name": "time", "axis": "T"})
    coords = {"time": time, **site_coords(sites)}
    for key, array in details.items():
        dims = ("time", "site")[-array.ndim :]
        coords[key] = xr.Variable(dims, array, {"long_name": DETAILS[key]})
    return xr.DataArray(values, coords, ("time", "site"), name, dict(attrs))


def clean_monitors(data: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """A user's own array of sites, or one that xarray has worked on, in the clean form."""
    if isinstance(data, xr.Dataset):
        data = data.set_coords([name for name in _LABELS if name in data])
        series = [str(name) for name, array in data.items() if {*array.dims} == {"time", "site"}]
        if len(series) != 1:
            raise InputError(
                f"The Dataset has {len(series)} variables of time and site: pick one, as in "
                'data["NAME"].'
            )
        data = data[series[0]]
    if {*data.dims} != {"time", "site"} or not data.size:
        raise InputError(
            f"Monitors need steps along time and site alone, and these have {dict(data.sizes)}: "
            "select or rename the dimensions."
        )
    times = data.indexes.get("time")
    if not isinstance(times, pd.DatetimeIndex) or times.hasnans or times.has_duplicates:
        raise InputError("The monitors' time must hold dates, each once: mend that coordinate.")
    data = data.transpose("time", "site").isel(time=times.argsort())
    values = data.values.astype(data.dtype if data.dtype == np.float64 else np.float32)
    values[np.isinf(values)] = np.nan
    dates = times.sort_values().tz_localize(None).values
    details = {
        key: data[key].values for key in DETAILS if key in data.coords and "site" in data[key].dims
    }
    clean = label_monitors(values, dates, data, data.name, data.attrs, details)
    clean.encoding |= {key: value for key, value in data.encoding.items() if key == "source"}
    return clean


def distances_km(sites: Any, lon: Any = None, lat: Any = None) -> np.ndarray:
    """Great-circle distances from a place to each site or, without one, between all sites."""
    positions = crs.sphere_positions(sites["lon"], sites["lat"])
    origin = positions[:, None] if lon is None else crs.sphere_positions(lon, lat)
    return crs.great_circle_km(origin, positions)


def describe_monitors(monitors: xr.DataArray) -> str:
    """Say how monitors were understood and what was left out, with each site's coverage by year.

    Parameters
    ----------
    monitors
        From `open_monitors`, or an array of your own along time and site.

    Returns
    -------
    str
        What `pm25map inspect` prints.

    Examples
    --------
    >>> import pandas as pd
    >>> days = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=183), "pm25": 12})
    >>> monitors = pm25map.open_monitors(days.assign(site="A", lon=77.2, lat=28.6))
    >>> print(pm25map.describe_monitors(monitors))
    Input      a table...
    Layout     a plain table
               time: date...
    A           50%    12.0     12.0
    """
    extent = "without coordinates"
    if "lon" in monitors.coords or "layout" not in monitors.attrs:
        monitors = clean_monitors(monitors)
        lon, lat = (f"{monitors[c].min():.2f} to {monitors[c].max():.2f}" for c in ("lon", "lat"))
        extent = f"at longitudes {lon} and latitudes {lat}"
    attrs = monitors.attrs
    frame = pd.DataFrame(monitors.to_pandas())
    dates = dates_of(monitors) or []
    spacing = cadence(dates)
    units = attrs.get("units", "units that are not stated").replace(MICROGRAMS, "µg/m³")
    lines = {
        "Input": attrs.get("inputs", "an array"),
        "Layout": attrs.get("layout", "an array"),
        "Variable": f"{monitors.name}, in {units}",
        "Sites": f"{frame.shape[1]:,}, {extent}",
        "Dates": f"{len(dates):,} steps, {spacing}, {show(dates[0], spacing)} to "
        f"{show(dates[-1], spacing)}",
        "Missing": f"{frame.isna().to_numpy().mean():.0%} of {frame.size:,} values",
        "Negative": f"{(frame < 0).sum().sum():,} values, which are kept",
        "Reading": attrs.get("comment", "nothing was dropped"),
    }
    counts = frame.groupby(monitors["time"].dt.year.values).count()
    shares = counts.div([_steps_in(year, frame.index, spacing) for year in counts.index], axis=0)
    coverage = shares.T.map(lambda share: f"{np.clip(share, 0.01, 1):.0%}" if share else "-")
    coverage = coverage.assign(median=frame.median(), highest=frame.max()).rename_axis(None)
    table = coverage.to_string(float_format="{:,.1f}".format, col_space=7)
    indent = "\n" + " " * 11
    head = [f"{key:<11}" + indent.join(re.split("; |\n", text)) for key, text in lines.items()]
    return "\n".join([*head, "", "The share of each year's steps that each site has:", table])


def _steps_in(year: int, times: pd.Index, spacing: str) -> float:
    if spacing in ("monthly", "annual", "one date"):
        return 12 if spacing == "monthly" else 1
    days = pd.Timestamp(year, 12, 31).day_of_year
    return days * np.timedelta64(1, "D") / np.diff(times.values).min()
