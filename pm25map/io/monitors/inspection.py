"""Say what was understood of monitors, and what was left out."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from pm25map.errors import table
from pm25map.io.monitors.arrays import clean_monitors
from pm25map.io.raster.dates.sequence import cadence, dates_of, show
from pm25map.units import MICROGRAMS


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
    A       50%     12.0      12.0
    """
    extent = "without coordinates"
    if "lon" in monitors.coords or "layout" not in monitors.attrs:
        monitors = clean_monitors(monitors)
        lon, lat = (f"{monitors[c].min():.2f} to {monitors[c].max():.2f}" for c in ("lon", "lat"))
        extent = f"at longitudes {lon} and latitudes {lat}"
    attrs, frame, dates = monitors.attrs, monitors.to_pandas(), dates_of(monitors) or []
    assert isinstance(frame, pd.DataFrame)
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
    rows = [["Site", *map(str, counts.index), "median", "highest"]]
    for site in frame:
        years = (
            f"{max(share, 0.01):.0%}" if share else "-" for share in shares[site].clip(upper=1)
        )
        sizes = (f"{size:,.1f}" for size in frame[site].dropna().agg(["median", "max"]))
        rows.append([str(site), *years, *sizes])
    indent = "\n" + " " * 11
    head = [f"{key:<11}" + indent.join(re.split("; |\n", text)) for key, text in lines.items()]
    return "\n".join([*head, "", "Each site's share of each whole year's steps:", *table(rows)])


def _steps_in(year: int, times: pd.Index, spacing: str) -> float:
    if spacing in ("monthly", "annual", "one date"):
        return 12 if spacing == "monthly" else 1
    days = pd.Timestamp(year, 12, 31).day_of_year
    return days * np.timedelta64(1, "D") / np.diff(times.values).min()
