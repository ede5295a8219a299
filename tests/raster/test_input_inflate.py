"""The fast reader equals the netCDF library, or leaves the file to it."""

import h5py
import netCDF4
import numpy as np
import pytest
from raster_samples import assert_same, cube, save

from pm25map.errors import InputError
from pm25map.raster.netcdf import read_deflated
from pm25map.raster.reading import open_raster

SHAPE = (5, 300, 310)
BOX = np.s_[1:5, 97:300, 5:290]


def write(path, dtype="f4", steps=5, **options):
    with netCDF4.Dataset(path, "w") as file:
        for name, size in zip("tyx", SHAPE, strict=True):
            file.createDimension(name, size)
        data = file.createVariable("a", dtype, tuple("tyx"), chunksizes=(2, 128, 200), **options)
        data[:steps] = np.random.default_rng(0).integers(0, 30_000, (steps, *SHAPE[1:]))
    return path


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize(("dtype", "endian"), [("f4", "native"), ("u2", "native"), (">f8", "big")])
def test_equals_the_library(tmp_path, dtype, endian, shuffle):
    path = write(tmp_path / "a.nc", dtype, zlib=True, complevel=1, shuffle=shuffle, endian=endian)
    with netCDF4.Dataset(path) as file:
        expected = file["a"][BOX]
    np.testing.assert_array_equal(read_deflated(path, "a", SHAPE, BOX), expected)
    assert not h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE)


@pytest.mark.parametrize(
    "options", [{}, {"zlib": True, "fletcher32": True}, {"zlib": True, "steps": 2}]
)
def test_declines_other_filters_and_unwritten_chunks(tmp_path, options):
    assert read_deflated(write(tmp_path / "a.nc", **options), "a", SHAPE, BOX) is None


def test_damaged_chunk_names_the_file(tmp_path):
    data = cube(4, 150, 160)
    encoding = {"pm": {"zlib": True, "chunksizes": (1, 150, 160)}}
    path = save(data[:, ::-1], tmp_path / "a.nc", encoding=encoding)
    assert_same(open_raster(path), data)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0xFF
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"a\.nc: it is truncated or damaged"):
        open_raster(path).compute()
