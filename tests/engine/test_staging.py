"""Values that pass through staged pieces, finished tiles and compressed chunks stay as they are."""

import netCDF4
import numpy as np
import pytest
from samples import concentrations

from pm25map import map_dependence, write_map
from pm25map.engine import resuming, staging
from pm25map.engine.plan import TileResult
from pm25map.errors import OutputError
from pm25map.io.results import streaming


def chunk_with_sea(rng, shape, dtype):
    chunk = rng.normal(size=shape).astype(dtype)
    chunk[:, rng.random(shape[1:]) < rng.choice([0, 0.4, 1])] = np.nan
    chunk[:, : rng.integers(shape[1])] = np.nan
    chunk[rng.random(shape) < 0.05] = rng.choice([np.nan, np.inf])
    return chunk


@pytest.mark.parametrize("seed", range(20))
def test_any_box_of_staged_pieces_equals_that_of_the_chunks(tmp_path, seed):
    rng = np.random.default_rng(seed)
    cells, dtype = tuple(rng.integers(1, 90, 2)), np.dtype(["f4", "f8"][seed % 2])
    chunks = [chunk_with_sea(rng, (steps, *cells), dtype) for steps in rng.integers(1, 6, 3)]
    pieces = [staging.put((t, 0, 0), tmp_path, chunk) for t, chunk in enumerate(chunks)]
    rows, columns = (slice(*sorted(rng.choice(size + 1, 2, replace=False))) for size in cells)
    expected = np.concatenate(chunks)[:, rows, columns].transpose(1, 2, 0)
    _, cuts, _ = staging.cuts_of(rows, columns, [(size,) for size in cells])
    np.testing.assert_array_equal(staging.gather(cuts, [pieces], expected.shape, dtype), expected)


@pytest.mark.parametrize("damage", ["truncated", "zeros", "empty", "absent"])
def test_a_damaged_piece_is_not_reused(tmp_path, damage):
    path = staging.put((0, 0, 0), tmp_path, np.ones((3, 5, 5), "f4"))
    assert staging.is_whole(path)
    whole = path.read_bytes()
    path.unlink()
    if damage != "absent":
        contents = {"truncated": whole[:-8], "zeros": whole[:-8] + bytes(8), "empty": b""}
        path.write_bytes(contents[damage])
    assert not staging.is_whole(path)
    if damage != "zeros":
        _, cuts, _ = staging.cuts_of(slice(0, 5), slice(0, 5), [(5,), (5,)])
        with pytest.raises(OutputError, match="staged file"):
            staging.gather(cuts, [[path]], (5, 5, 3), np.dtype("f4"))


@pytest.mark.parametrize("seed", range(6))
def test_a_saved_tile_keeps_every_value(tmp_path, seed):
    stack = chunk_with_sea(np.random.default_rng(seed), (4, 7, 9), "f4")
    resuming._save(tmp_path / "tile.npz", TileResult(stack))
    np.testing.assert_array_equal(resuming.SavedTile(tmp_path / "tile.npz").stack, stack)


@pytest.mark.parametrize("tile", [None, 3, 4])
def test_the_netcdf_library_reads_whole_and_partial_chunks(tmp_path, monkeypatch, tile):
    monkeypatch.setattr(streaming, "STORED_CHUNK", 4)
    monkeypatch.setattr(streaming, "PIECE_BYTES", 500)
    result = map_dependence(concentrations(13, 14, 60), 4)[
        ["delta", "flag", "spatial_ref"]
    ].compute()
    write_map(result.chunk(tile) if tile else result, tmp_path / "m.nc")
    with netCDF4.Dataset(tmp_path / "m.nc") as file:
        for name in ("delta", "flag"):
            assert file[name].filters()["zlib"]
            np.testing.assert_array_equal(file[name][:], result[name])
