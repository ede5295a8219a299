"""The tile machinery with other jobs, its Dask keys and scratch folders, and torch's settings."""

import gc
import threading
import time
from dataclasses import dataclass

import dask
import numpy as np
import pytest
import torch
import xarray as xr
from samples import assert_same_map, concentrations, uniform

import pm25map
from pm25map import map_dependence, open_map, standardize
from pm25map.analyses.common.running import label_stack, write_plan
from pm25map.engine import staging
from pm25map.engine.lazy import lazy_stack
from pm25map.engine.options import Cluster
from pm25map.engine.plan import Plan, TileJob, TileResult
from pm25map.engine.resuming import run_to_files
from pm25map.models.windows import estimates as window_estimates
from pm25map.raster.grid import Grid


@dataclass(frozen=True)
class Highest(TileJob):
    layers, facts = ("highest",), "highest"

    def run(self, tile, values):
        return TileResult(values.max(axis=-1)[None], {"cells": values[..., 0].size})

    def conclude(self, result, counts):
        return result.assign_attrs(counts)


def test_another_job_runs_lazily_and_into_a_file(tmp_path):
    raster = standardize(concentrations(9, 11, 5).chunk(time=2, lon=4))
    plan = Plan.over(Highest(), Grid.of(raster), len(raster), {}, tile=4)
    run_to_files(raster, {tmp_path / "m.nc": plan}, write_plan, Cluster())
    with open_map(tmp_path / "m.nc") as stored:
        assert stored.attrs["cells"] == 99
        for result in (stored, label_stack(plan, lazy_stack(raster, plan, None))):
            np.testing.assert_array_equal(result["highest"], raster.max("time"))


def test_an_array_in_memory_resumes_too(tmp_path, monkeypatch):
    done, estimate_windows = [], window_estimates.estimate_windows

    def stop_once(*arguments):
        done.append(None)
        if len(done) == 5:
            raise KeyboardInterrupt
        return estimate_windows(*arguments)

    monkeypatch.setattr(window_estimates, "estimate_windows", stop_once)
    with pytest.raises(KeyboardInterrupt):
        pm25map.map_to_file(concentrations(18, 18), tmp_path / "m.nc", tile=1)
    kept, done[:] = len(list(tmp_path.glob("m.nc.work/*/*.npz"))), [None] * 5
    pm25map.map_to_file(concentrations(18, 18), tmp_path / "m.nc", tile=1)
    assert kept > 0 and len(done) - 5 == 9 - kept


def test_one_array_under_two_crss_gives_two_maps():
    import rioxarray  # noqa: F401 (adds .rio)

    y, x = 2e6 + 1000 * np.arange(16), 5e5 + 1000 * np.arange(16)
    array = xr.DataArray(uniform(16, 16), {"y": y, "x": x}, ("time", "y", "x")).chunk()
    rasters = [array.rio.write_crs(crs) for crs in ("EPSG:32643", "EPSG:3857")]
    together = dask.compute(*map(map_dependence, rasters))
    assert together[0]["range"].item() != pytest.approx(together[1]["range"].item(), rel=0.02)
    for raster, result in zip(rasters, together, strict=True):
        assert_same_map(result, map_dependence(raster).compute())


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize("start", ["compute", "persist"])
def test_scratch_lasts_as_long_as_a_cluster_needs_it(tmp_path, monkeypatch, start):
    from distributed import Client, wait

    raster = concentrations(18, 18)
    expected, go, gather = map_dependence(raster).compute(), threading.Event(), staging.gather
    monkeypatch.setattr(staging, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(staging, "gather", lambda *arguments: go.wait(60) and gather(*arguments))
    with Client(
        processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None
    ) as client:
        lazy = map_dependence(raster.chunk(time=50), tile=2, scratch=tmp_path)
        running = getattr(client, start)(lazy)
        wait_for(lambda: len(list(tmp_path.glob("*/*.piece"))) == 3)
        del lazy
        gc.collect()
        time.sleep(0.3)
        go.set()
        wait(running)
        assert_same_map(running.result() if start == "compute" else running.compute(), expected)
        wait_for(lambda: not list(tmp_path.iterdir()))


def test_scratch_goes_with_a_lazy_map_that_ran_here(tmp_path, monkeypatch):
    monkeypatch.setattr(staging, "IN_MEMORY_BYTES", 0)
    lazy = map_dependence(concentrations(16, 16).chunk(time=50), scratch=tmp_path)
    lazy.compute()
    assert list(tmp_path.glob("*/*.piece"))
    del lazy
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_the_callers_torch_keeps_its_threads():
    before, seen = torch.get_num_threads(), []
    torch.set_num_threads(3)
    try:
        for workers in (2, 4, 5):
            map_dependence(concentrations(19, 19), tile=1).compute(num_workers=workers)
            later = threading.Thread(target=lambda: seen.append(torch.get_num_threads()))
            later.start()
            later.join()
        assert {*seen, torch.get_num_threads()} == {3}
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("prior", ["wide", "map"])
@pytest.mark.usefixtures("brief_finishing")
def test_a_float64_default_changes_nothing(tmp_path, prior):
    raster, options = concentrations(17, 17), {"bootstrap": 9, "detrend": True, "prior": prior}
    expected = map_dependence(raster, **options).compute()
    recipe = pm25map.Recipe(window=4, sets=16, validation_sets=8, test_sets=8, epochs=1)
    torch.set_default_dtype(torch.float64)
    try:
        assert_same_map(map_dependence(raster, **options).compute(), expected, 1e-6)
        trained = pm25map.train(pm25map.get_process("hw", prior), recipe, tmp_path / "e")
        assert trained.estimate(uniform(4, 4)[None])["range"].notnull()
    finally:
        torch.set_default_dtype(torch.float32)
