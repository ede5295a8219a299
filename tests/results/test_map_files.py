"""Maps are written whole or not at all, in pieces, and as CF asks."""

import resource
import signal
from contextlib import contextmanager

import dask.array
import networks
import numpy as np
import pytest
import xarray as xr
from raster_samples import cube, grid_of, save, small_map

import pm25map
from pm25map.errors import InputError, OutputError
from pm25map.io.results import streaming
from pm25map.io.results.geotiff import write_geotiffs
from pm25map.io.results.maps import label_map, open_map, write_map
from pm25map.raster.grid import Grid

GRID = grid_of(4326, 70, 20, 0.1, 40, 50)
either_format = pytest.mark.parametrize("name", ["map.nc", "map.zarr"])


@either_format
@pytest.mark.parametrize("grid", [GRID, GRID.windows(40, 3), grid_of(2263, 1e6, 2e5, 900, 5, 4)])
def test_round_trip(tmp_path, name, grid):
    ds = small_map(grid)
    write_map(ds.assign_attrs(region=None, deseasonalize=True), tmp_path / name)
    with open_map(tmp_path / name) as found:
        xr.testing.assert_equal(found, ds)
        assert Grid.of(found) == grid
        assert (found["flag"].dtype, found["range"].dtype) == (np.int16, np.float32)
        assert (found["range"].units, found.deseasonalize) == ("km", 1)
        meanings = found["flag"].flag_meanings.split()
        assert dict(zip(found["flag"].flag_masks, meanings, strict=True))[32] == "misfit"
        write_map(found, tmp_path / name, overwrite=True)
    with open_map(tmp_path / name) as found:
        xr.testing.assert_equal(found, ds)


@either_format
def test_streams_in_bounded_pieces_computing_each_tile_once(tmp_path, monkeypatch, name):
    monkeypatch.setattr(streaming, "PIECE_BYTES", 4000)
    calls, results = [], []

    def tile(block):
        calls.append(block.shape)
        return np.stack([block, -block])

    def scheduler(*args, **options):
        before = len(calls)
        result = dask.get(*args, **options)
        results.append(len(calls) - before)
        return result

    values = small_map(GRID)["range"].values
    tiles = dask.array.from_array(values, (11, 13)).map_blocks(
        tile, new_axis=0, meta=np.empty((0, 0, 0), "f4")
    )
    tiles = dask.array.Array(tiles.dask, tiles.name, ((2,), *tiles.chunks[1:]), "f4")
    with dask.config.set(scheduler=scheduler):
        write_map(label_map({"range": tiles[0], "delta": tiles[1]}, GRID, {}), tmp_path / name)
    assert len(calls) == 16
    assert max(results) <= 4
    with open_map(tmp_path / name) as found:
        np.testing.assert_array_equal(found.to_dataarray().sortby("variable"), [-values, values])


@either_format
def test_earlier_map_survives(tmp_path, name):
    def interrupt(block):
        raise KeyboardInterrupt

    ds = small_map(GRID)
    path = write_map(ds, tmp_path / name)
    with pytest.raises(OutputError, match="overwrite=True"):
        write_map(ds, path)
    broken = dask.array.ones(GRID.shape).map_blocks(interrupt, meta=np.empty((0, 0)))
    with pytest.raises(KeyboardInterrupt), dask.config.set(scheduler="sync"):
        write_map(label_map({"range": broken}, GRID, {}), path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    with open_map(path) as found:
        xr.testing.assert_equal(found, ds)


@contextmanager
def files_limited_to(size):
    """Writes past `size` fail, as they do on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("size", [1000, 100_000])
@pytest.mark.parametrize(
    ("write", "name"), [(write_map, "map.nc"), (write_map, "map.zarr"), (write_geotiffs, "")]
)
def test_full_disk(tmp_path, write, name, size):
    grid = grid_of(4326, 0, 0, 0.1, 250, 250)
    ds = label_map({"range": np.random.default_rng(0).random(grid.shape)}, grid, {})
    with pytest.raises(OutputError, match="free some space"), files_limited_to(size):
        write(ds, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_what_is_not_a_map(tmp_path):
    newer = save(small_map(GRID).assign_attrs(pm25map_format=99), tmp_path / "newer.nc")
    (tmp_path / "cut.nc").write_bytes(newer.read_bytes()[:3000])
    for path, message in [
        (tmp_path / "absent.nc", "does not exist"),
        (tmp_path, "not a map"),
        (save(cube(), tmp_path / "input.nc"), "input.nc is not a map"),
        (newer, "format 99"),
        (tmp_path / "cut.nc", "truncated"),
    ]:
        with pytest.raises(InputError, match=message):
            open_map(path)


def test_cf_checker(tmp_path, capsys):
    from compliance_checker.runner import CheckSuite, ComplianceChecker

    grids = [GRID, GRID.windows(40, 1), grid_of(32643, 5e5, 2e6, 1000, 4, 5)]
    grids += [grid_of(crs, 1e6, 2e5, 900, 5, 4) for crs in (2263, 5070)]
    paths = [write_map(small_map(grid), tmp_path / f"{i}.nc") for i, grid in enumerate(grids)]
    CheckSuite.load_all_available_checkers()
    ComplianceChecker.run_checker(list(map(str, paths)), ["cf:1.11"], 0, "normal")
    report = capsys.readouterr()
    assert report.out.count("All tests passed!") == len(paths), report.out + report.err


def test_a_result_with_text_is_read_without_a_second_handle_on_its_file(tmp_path):
    """With one, the third reading would end Python with a segmentation fault."""
    pm25map.levels(networks.network(3, gaps=False), output=(path := tmp_path / "sites.nc"))
    with xr.open_dataset(path) as held:
        summaries = {pm25map.describe_map(path) for _ in range(3)}
        assert len(summaries) == 1 and held["site"].size == 3
