"""Results that have a value for each monitor."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pm25map.io.monitors.arrays import site_coords
from pm25map.layers import SITES_FORMAT, kind_of, labels_of

FIXED = {"Conventions": "CF-1.11", "pm25map_format": SITES_FORMAT}


def label_sites(arrays: Mapping[str, Any], sites: Any, attrs: Mapping[str, Any]) -> xr.Dataset:
    """Make a CF dataset of arrays along `site`. `sites` are the monitors that they are of."""
    variables = {
        name: ("site", np.asarray(values, np.float32), labels_of(name, kind_of(attrs)))
        for name, values in arrays.items()
    }
    return xr.Dataset(variables, site_coords(sites), {**attrs, **FIXED})


def tidy_sites(ds: xr.Dataset) -> xr.Dataset:
    """With the coordinates in their own form, after whatever xarray has been asked to do."""
    ds = ds.set_coords([name for name in ("lon", "lat", "name") if name in ds])
    return ds.drop_vars("spatial_ref", errors="ignore").assign_coords(site_coords(ds))
