"""Small files that declare huge sizes are refused from their headers, within 6 GB of memory."""

import json
import subprocess
import sys

import netCDF4
import numpy as np
import pytest
import rasterio
import zarr
from rasterio.transform import Affine

pytest.importorskip("resource")

PROGRAM = """
import json, resource, sys, warnings
resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9, 6 * 10**9))
warnings.simplefilter("ignore")
import dask.array, numpy, xarray
from pm25map.errors import InputError
from pm25map.raster.arrays import standardize
from pm25map.raster.reading import open_raster

def array(steps, rows, columns):
    coords = {"lat": numpy.linspace(-80, 80, rows), "lon": numpy.linspace(0, 300, columns)}
    values = numpy.broadcast_to(numpy.float32(1), (steps, rows, columns))
    return standardize(xarray.DataArray(values, coords, ("time", "lat", "lon")))

for given, options in json.loads(sys.argv[1]):
    try:
        print((array(*given) if isinstance(given, list) else open_raster(given, **options)).shape)
    except InputError as error:
        print(error)
"""
BILLIONS = 2 * 10**9
BOX = {"bbox": [77, 28, 77.5, 28.4]}
CASES = {
    "long.nc": ((BILLIONS, 4, 4), {}, "time has 2,000,000,000 entries, over the limit"),
    "wide.nc": ((4, 4, BILLIONS), BOX, "lon has 2,000,000,000 entries, over the limit"),
    "wide.zarr": ((4, 4, BILLIONS), BOX, "has 2,000,000,000 entries, over the limit"),
    "wide.tif": ((1, 1, BILLIONS), BOX, "x has 2,000,000,000 entries, over the limit"),
    "steps.nc": ((1_500_000, 4, 4), {}, "1,500,000 time steps are over the limit"),
    "fine.nc": ((3, 180_000, 360_000), {}, "180,000 x 360,000 cells are over the limit"),
    "fine.tif": ((1, 180_000, 360_000), {}, "180,000 x 360,000 cells are over the limit"),
    "fine.zarr": ((3, 180_000, 360_000), {}, "180,000 x 360,000 cells are over the limit"),
    "all.nc": ((3, 180_000, 360_000), {"bbox": [-180, -90, 180, 90]}, "cells are over the limit"),
    "daily.nc": ((3650, 18_000, 36_000), {}, "over the limit of 1,000,000,000,000"),
    "cropped.nc": ((3, 180_000, 360_000), BOX, "(3, 400, 500)"),
    "globe.nc": ((300, 18_000, 36_000), {}, "(300, 18000, 36000)"),
    "long array": ((BILLIONS, 4, 4), {}, "time has 2,000,000,000 entries, over the limit"),
    "fine array": ((3, 180_000, 360_000), {}, "cells are over the limit"),
}


def write(path, shape):
    sizes = dict(zip(("time", "lat", "lon"), shape, strict=True))
    chunks = (1, min(shape[1], 1000), min(shape[2], 1000))
    axes = {
        dim: span * ((np.arange(sizes[dim]) + 0.5) / sizes[dim] - 0.5)
        for dim, span in (("lat", 180), ("lon", 360))
        if sizes[dim] < BILLIONS
    }
    if path.suffix == ".tif":
        place = Affine(360 / shape[2], 0, -180, 0, -180 / shape[1], 90)
        tiles = {"tiled": True, "blockxsize": 4096, "blockysize": 4096} if shape[1] > 1 else {}
        options = {"sparse_ok": True, "bigtiff": "YES", **tiles}
        rasterio.open(path, "w", "GTiff", *shape[::-1], 4326, place, "uint8", **options).close()
    elif path.suffix == ".zarr":
        root = zarr.create_group(path)
        root.create_array("pm", shape=shape, chunks=chunks, dtype="f4", dimension_names=[*sizes])
        for dim, size in sizes.items():
            line = root.create_array(dim, shape=(size,), dtype="f8", dimension_names=[dim])
            if dim in axes:
                line[:] = axes[dim]
    else:
        with netCDF4.Dataset(path, "w") as file:
            for dim, size in sizes.items():
                file.createDimension(dim, size)
                line = file.createVariable(dim, "f8", dim, chunksizes=[min(size, 10_000)])
                if dim in axes:
                    line[:] = axes[dim]
            file.createVariable("pm", "f4", (*sizes,), chunksizes=chunks)
    return str(path)


@pytest.fixture(scope="module")
def answers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("huge")
    jobs = [
        (shape if name.endswith("array") else write(folder / name, shape), options)
        for name, (shape, options, _) in CASES.items()
    ]
    lines = subprocess.check_output([sys.executable, "-c", PROGRAM, json.dumps(jobs)], text=True)
    return dict(zip(CASES, lines.splitlines(), strict=True))


@pytest.mark.parametrize("name", CASES)
def test_limits(answers, name):
    assert CASES[name][2] in answers[name]
