"""Reading is cropped, bounded, done once, and fit for other processes."""

import os
import pickle
import tracemalloc
from collections import Counter
from itertools import product

import dask
import netCDF4
import numpy as np
import pytest
from raster_samples import assert_refused, assert_same, cube, save

from pm25map.raster import assembly as chunks
from pm25map.raster.reading import open_raster
from pm25map.raster.sources import Reader


@pytest.fixture
def reads(monkeypatch):
    """The stored (steps, rows, columns) positions of every read."""
    calls, read = [], Reader.read
    monkeypatch.setattr(Reader, "read", lambda s, i, d: calls.append(i) or read(s, i, d))
    return calls


def test_small_box_from_global_files(tmp_path):
    patch = np.arange(2000, dtype="f4").reshape(40, 50)
    for month in (1, 2):
        with netCDF4.Dataset(tmp_path / f"V6.Global.20190{month}-20190{month}.nc", "w") as file:
            for name, size, edge in (("lat", 13_000, -60), ("lon", 36_000, -180)):
                file.createDimension(name, size)
                file.createVariable(name, "f4", name)[:] = edge + (np.arange(size) + 0.5) / 100
            data = file.createVariable("PM25", "f4", ("lat", "lon"), "zlib", chunksizes=(500, 500))
            data[8800:8840, 25_700:25_750] = patch + month
    tracemalloc.start()
    actual = open_raster(tmp_path, bbox=(77, 28, 77.5, 28.4)).compute()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(actual, [patch + 1, patch + 2])
    assert (actual["lat"][0], actual["lon"][-1]) == (28.005, 77.495)
    assert peak < 40e6  # one month is 1,872 MB
    with pytest.warns(match="not declared"):
        whole = open_raster(tmp_path)
    assert whole.shape == (2, 13_000, 36_000)
    assert 4 * np.prod(whole.data.chunksize) <= 32 * 2**20


@pytest.mark.parametrize("coarsen", [1, 3])
@pytest.mark.parametrize("stored", [(1, 7, 9), (20, 4, 4), (3, 1, 50), (1, 40, 50), (20, 40, 50)])
def test_each_stored_chunk_is_read_once(tmp_path, monkeypatch, reads, stored, coarsen):
    monkeypatch.setattr(chunks, "BLOCK_BYTES", 8000)
    data = cube(20, 40, 50, sea=False)
    encoding = {"pm": {"chunksizes": stored, "zlib": True}}
    path = save(data[:, ::-1], tmp_path / "a.nc", encoding=encoding)
    lazy = open_raster(path, bbox=(70.3, 20.2, 74.9, 23.9), coarsen=coarsen)
    assert 4 * np.prod(lazy.data.chunksize) <= 8000
    reads.clear()
    expected = data[:, 2:39, 3:49].coarsen(lat=coarsen, lon=coarsen, boundary="trim").mean()
    actual = lazy.compute()
    np.testing.assert_allclose(actual, expected, rtol=1e-6)
    for dim in ("lat", "lon"):
        np.testing.assert_allclose(actual[dim], expected[dim])
    touched = Counter(
        chunk
        for index in reads
        for chunk in product(*(set(i // size) for i, size in zip(index, stored, strict=True)))
    )
    assert set(touched.values()) == {1}
    assert sum(np.prod([len(i) for i in index]) for index in reads) == actual.size * coarsen**2


def test_coarse_cells_need_half_their_cells(tmp_path):
    data = cube(1, 2, 6, sea=False).copy(data=np.ones((1, 2, 6), "f4"))
    data[0, 0], data[0, 1, :3] = [np.nan] * 5 + [4], [np.nan, 2, 3]
    path = save(data, tmp_path / "a.nc")
    np.testing.assert_array_equal(open_raster(path, coarsen=2), [[[np.nan, 2, 2]]])
    assert_refused("coarsen=3 is more", path, coarsen=3)
    assert_refused("`coarsen` is 0", path, coarsen=0)


def test_tasks_work_from_another_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("opening computed something")):
        pickled = pickle.dumps(open_raster(save(cube(), "a.nc")))
    monkeypatch.chdir(tmp_path.parent)
    assert_same(pickle.loads(pickled), cube())


def test_name_follows_files_mask_and_options(tmp_path):
    path = save(cube().to_dataset().assign(other=cube()), tmp_path / "a.nc")
    mask = save(cube()[0], tmp_path / "mask.nc")

    def name(**options):
        return open_raster(path, **{"var": "pm"} | options).data.name

    assert name(mask=mask, coarsen=2) == name(mask=mask, coarsen=2)
    names = [name(), name(var="other"), name(coarsen=2), name(mask=mask)]
    names += [name(bbox=(70, 20, 70.4, 21)), name(time=("2020", "2020"))]
    os.utime(mask, ns=(0, 0))
    names.append(name(mask=mask))
    os.utime(path, ns=(0, 0))
    names.append(name())
    assert len(set(names)) == len(names)


def test_name_follows_a_chunk_inside_a_zarr_store(tmp_path):
    cube().to_zarr(store := tmp_path / "a.zarr", zarr_format=2)
    before = open_raster(store).data.name
    os.utime(store / "pm" / "0.0.0", ns=(0, 0))
    assert open_raster(store).data.name != before
