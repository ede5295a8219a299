"""How often next year's levels are passed: python workflows/hindcasts.py INPUT

Each year of a monthly record's later half is foretold from the years before it, at patches of land
that are spread over the whole grid.
"""

import argparse
import warnings

import numpy as np
import xarray as xr
from accuracy import header, row

import pm25map

APART, SIDE = 14, 7  # cells
QUANTILES = (0.9, 0.99)


def patches(raster):
    """Nine cells of each all-land patch, in one strip with sea between; and their longitudes."""
    values, corners = (
        raster.values,
        np.ndindex(*((n - SIDE) // APART + 1 for n in raster.shape[1:])),
    )
    found, east = [], []
    for top, left in APART * np.array([*corners]):
        patch = values[:, top : top + SIDE, left : left + SIDE]
        if np.isfinite(patch).all():
            found.append(
                np.pad(patch[:, ::3, ::3], ((0, 0), (0, 0), (0, 3)), constant_values=np.nan)
            )
            east.append(raster["lon"].values[left + SIDE // 2])
    strip = np.concatenate(found, axis=2)
    coords = {"lat": np.arange(3) / 100, "lon": np.arange(strip.shape[2]) / 100}
    return xr.DataArray(strip, {"time": raster["time"].values, **coords}), np.array(east)


def hindcasts(strip):
    """Whether the central cells pass their levels, shaped (quantiles, years, months, patches)."""
    passed = []
    for end in range(12 * (len(strip) // 24), len(strip) - 11, 12):
        margins, year = pm25map.fit_margins(strip[:end]), strip[end : end + 12]
        passed.append(
            [(year > margins.quantile(p, year["time"]).values)[:, 1, 1::6] for p in QUANTILES]
        )
    return np.swapaxes(passed, 0, 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input")
    warnings.simplefilter("ignore", pm25map.Pm25mapWarning)
    strip, east = patches(pm25map.open_raster(parser.parse_args().input))
    passed = hindcasts(strip)
    header("", "patches", "0.9 level passed", "by calendar month", "by year", "0.99 level passed")
    for name, own in (("All", east < 999), ("West of 100E", east < 100), ("East", east >= 100)):
        usual, rare = passed[..., own]
        spans = (usual.mean(axis=axes) for axes in ((0, 2), (1, 2)))
        ranges = (f"{100 * span.min():.1f} to {span.max():.1%}" for span in spans)
        row(name, own.sum(), f"{usual.mean():.1%}", *ranges, f"{rare.mean():.1%}")
