"""Runs that are stopped, share an output, lack memory, or lose a worker."""

import errno
import os
import signal
import subprocess
import sys
import time

import children
import netCDF4
import numpy as np
import psutil
import pytest
from distributed import Client
from raster_samples import assert_same, cube, save
from samples import assert_refused, assert_same_map, concentrations, run, spoiled

from pm25map import map_dependence, open_map, open_raster, write_map
from pm25map.engine import staging
from pm25map.io.results.maps import label_map
from pm25map.io.work_folders import workspace
from pm25map.models.windows import estimates as kernel
from pm25map.raster.grid import Grid

OPTIONS = ("--min-land", "0.5", "--bootstrap", "20", "--tile", "2")
TILES = 24


@pytest.fixture(scope="module", autouse=True)
def fork_server():
    with children.fork_server():
        yield


@pytest.fixture(scope="module")
def expected():
    return map_dependence(spoiled(concentrations()), min_land=0.5, bootstrap=20).compute()


@pytest.fixture
def command(tmp_path):
    spoiled(concentrations()).to_netcdf(tmp_path / "in.nc")
    return "map", str(tmp_path / "in.nc"), "-o", str(tmp_path / "m.nc"), *OPTIONS


@pytest.fixture
def mapped(monkeypatch):
    """The tiles mapped in this process. An exception put in the list is raised in its turn."""
    calls, estimate_windows = [], kernel.estimate_windows

    def counted(*arguments):
        if len(calls) > 10 and isinstance(calls[0], BaseException):
            raise calls[0]
        calls.append(None)
        return estimate_windows(*arguments)

    monkeypatch.setattr(kernel, "estimate_windows", counted)
    return calls


@pytest.fixture
def start():
    """Like `children.start`, but no process outlives the test."""
    started = []

    def start(*arguments):
        started.append(children.start(*arguments))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.join()


def finished_tiles(folder):
    return list(folder.glob("m.nc.work/run-*/tile-*.npz"))


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def assert_stored(folder, expected):
    with open_map(folder / "m.nc") as stored:
        assert_same_map(stored, expected)
    assert not list(folder.glob("*m.nc.*"))


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_spares_the_old_output_and_resumes(
    command, tmp_path, expected, mapped, start, stop
):
    (tmp_path / "m.nc").write_text("earlier")
    (tmp_path / "hold").touch()
    process = start("held_command", *command, "--overwrite")
    wait_for(lambda: len(finished_tiles(tmp_path)) >= 3)
    assert not psutil.Process(process.pid).children()
    os.kill(process.pid, stop)
    (tmp_path / "hold").unlink()
    process.join()
    assert process.exitcode != 0
    assert (tmp_path / "m.nc").read_text() == "earlier"
    kept = finished_tiles(tmp_path)
    kept[0].write_bytes(kept[0].read_bytes()[:100])
    assert run(*command, "--overwrite").exit_code == 0
    assert len(mapped) == TILES - len(kept) + 1
    assert_stored(tmp_path, expected)


@pytest.mark.parametrize("change", ["nothing", "option", "input"])
def test_tiles_are_reused_only_for_the_same_job(command, tmp_path, mapped, monkeypatch, change):
    monkeypatch.setattr(staging, "IN_MEMORY_BYTES", 0)
    mapped.append(OSError(errno.ENOSPC, "No space left on device"))
    assert_refused(run(*command, "-q"), "No space left")
    assert not (tmp_path / "m.nc").exists()
    kept = len(finished_tiles(tmp_path))
    assert 0 < kept < TILES
    mapped.clear()
    if change == "input":
        spoiled(concentrations(seed=1)).to_netcdf(tmp_path / "in.nc")
    assert run(*command, *(["--seed", 1] if change == "option" else [])).exit_code == 0
    assert len(mapped) == (TILES - kept if change == "nothing" else TILES)


def test_a_full_disk_is_named_and_the_run_can_go_on(command, tmp_path, expected, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert_refused(run(*command, "-q"), "No space left", "free some space")
    assert not (tmp_path / "m.nc").exists()
    run(*command)
    assert_stored(tmp_path, expected)


def test_a_second_run_on_one_output_is_turned_away(command, tmp_path):
    with workspace(tmp_path / "m.nc") as work:
        (work / "run-first").mkdir()
        assert_refused(run(*command), "Another run")
        assert (work / "run-first").exists()


def test_a_users_folder_with_the_work_folders_name_is_left_alone(command, tmp_path):
    (tmp_path / "m.nc.work" / "notes").mkdir(parents=True)
    assert_refused(run(*command), "in the way")
    assert (tmp_path / "m.nc.work" / "notes").exists()


def test_a_local_cluster_gives_the_same_map(command, tmp_path, expected, mapped):
    assert run(*command, "--workers", 1).exit_code == 0
    assert not mapped
    assert_stored(tmp_path, expected)


def test_reading_and_writing_on_a_cluster(tmp_path):
    path = save(cube(), tmp_path / "in.nc")
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None):
        raster = open_raster(path, mask=save(cube()[0].notnull(), tmp_path / "land.nc"))
        assert_same(raster, cube())
        for name in ("map.nc", "map.zarr"):
            write_map(label_map({"range": raster.data[1]}, Grid.of(raster), {}), tmp_path / name)
            with open_map(tmp_path / name) as found:
                np.testing.assert_array_equal(found["range"], cube()[1])


def test_a_real_scheduler_gives_the_same_map_when_a_worker_dies(
    command, tmp_path, expected, mapped, start
):
    file, local = tmp_path / "scheduler.json", ("--host", "127.0.0.1", "--no-dashboard")
    shared = ("--scheduler-file", file, *local, "--dashboard-address", "127.0.0.1:0")
    start("dask", "scheduler", "--port", 0, *shared)
    workers = [start("dask", "worker", "--nthreads", 1, "--no-nanny", *shared) for _ in "12"]
    wait_for(file.exists)
    with Client(scheduler_file=file) as client:
        client.wait_for_workers(2, timeout=120)
        lazy = map_dependence(spoiled(concentrations()), min_land=0.5, bootstrap=20, tile=3)
        assert_same_map(lazy.compute(), expected)
        assert not mapped
        address = client.scheduler.address
    mapping = start("pm25map", *command, "--scheduler", address)
    wait_for(lambda: len(finished_tiles(tmp_path)) >= 3)
    workers[0].kill()
    assert not (tmp_path / "m.nc").exists()
    mapping.join(120)
    assert mapping.exitcode == 0
    assert_stored(tmp_path, expected)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_an_input_several_times_larger_than_a_memory_cap_completes(tmp_path):
    """2.24 GB of values, mostly sea, under a cap of 0.7 GB on the process's data.

    It needs about 0.53 GB, and starts a new interpreter so that all of that is its own.
    """
    import resource

    island, shape = concentrations(16, 16, 60), (60, 2160, 2160)
    with netCDF4.Dataset(tmp_path / "large.nc", "w") as file:
        for name, size in zip(("time", "lat", "lon"), shape, strict=True):
            file.createDimension(name, size)
        for name in ("lat", "lon"):
            file.createVariable(name, "f8", name)[:] = 0.01 * np.arange(2160)
        stored = file.createVariable(
            "pm25",
            "f8",
            ("time", "lat", "lon"),
            "zlib",
            complevel=1,
            shuffle=False,
            chunksizes=(1, 360, 360),
            fill_value=np.nan,
        )
        stored[::4, ::720, ::720] = 1  # an islet in every piece, so that none is skipped as sea
        stored[:, 1024:1040, 2048:2064] = island.values
    options = ["--stride", "16", "-q"]
    subprocess.run(
        [sys.executable, "-m", "pm25map", "map", "large.nc", "-o", "m.nc", *options],
        cwd=tmp_path,
        env=os.environ | {"DASK_NUM_WORKERS": "2", "OMP_NUM_THREADS": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (700_000_000,) * 2),
        check=True,
    )
    with open_map(tmp_path / "m.nc") as result:
        assert np.argwhere(result["range"].notnull().values).tolist() == [[64, 128]]
