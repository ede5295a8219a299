"""A user's program, written against version 0.2.0. Run it in a copy of this folder."""

import json
import warnings

import numpy as np
import xarray as xr

import pm25map
import pm25map.accessor

warnings.simplefilter("ignore", pm25map.Pm25mapWarning)

# Stored results open whole.
stored = {}
for name in ("map", "levels", "footprint", "compare"):
    stored[name], opened = xr.load_dataset(f"{name}.nc"), pm25map.open_map(f"{name}.nc")
    for layer in stored[name].data_vars.keys() - {"spatial_ref"}:
        np.testing.assert_array_equal(opened[layer], stored[name][layer])
    assert pm25map.describe_map(f"{name}.nc")
with open("scorecard.json", encoding="utf-8") as file:
    assert pm25map.plot_scorecard(json.load(file)).axes
assert pm25map.plot_change("compare.nc", outlines="none").axes
assert pm25map.explore("map.nc", ["chi_fitted"], outlines="none").save("map.html").exists()
stations = pm25map.point_table("map.nc", "stations.csv")
assert stations["mean_range"].notna().tolist() == [True, False]

# A stored estimator gives the estimates that it gave, here from a Dataset's accessor.
data = xr.load_dataset("input.nc", decode_coords="all")
again = data.pm25.map_dependence(
    estimator="estimator.safetensors", deseasonalize=True, detrend=True, bootstrap=50
).compute()
assert set(stored["map"].data_vars) - {"spatial_ref"} <= set(again.data_vars)
for layer in ("mean_range", "smoothness", "delta", "chi_fitted", "chi_fitted_lower", "trend"):
    np.testing.assert_allclose(again[layer], stored["map"][layer], rtol=5e-3, atol=5e-3)

# A stored workflow runs, and its answers keep their layers.
pm25map.run_workflow("workflow.toml")
for name in ("levels", "footprint"):
    assert set(stored[name].data_vars) <= set(xr.load_dataset(f"results/{name}.nc").data_vars)
assert pm25map.exposure(data.isel(lat=slice(4), lon=slice(4)), 50)["share"].max() <= 1
