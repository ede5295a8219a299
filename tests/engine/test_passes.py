"""An analysis gives the same result in memory, staged on disk, resumed, or on a cluster."""

import itertools

import pandas as pd
import pytest
import xarray as xr
from distributed import LocalCluster
from samples import concentrations, spoiled

import pm25map
from pm25map.engine import plan, resuming, staging
from pm25map.record import record

RASTER = spoiled(concentrations(20, 24, 96))
PLACE = RASTER["lon"][10].item(), RASTER["lat"][10].item()
ASKED = {
    "standard": ("a.nc", {"limit": 32}),
    "episodes": ("a.csv", {}),
    "footprint": ("a.nc", {"at": PLACE}),
    "airsheds": ("a.nc", {"count": 3, "resamples": 2}),
    "exposure": ("a.csv", {"threshold": 40}),
    "extract": ("a.csv", {"per": "year"}),
}
pytestmark = pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")


@pytest.fixture(scope="module", params=ASKED)
def case(request):
    """The analysis with its options, the name of its file, and its result in memory."""
    output, options = ASKED[request.param]

    def analysis(**more):
        return getattr(pm25map, request.param)(RASTER.chunk(time=40), **options, **more)

    return analysis, output, analysis()


@pytest.fixture(scope="module")
def scheduler():
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
        yield cluster.scheduler_address


@pytest.fixture
def large(monkeypatch):
    """The raster counts as too large for memory, and has four blocks."""
    monkeypatch.setattr(staging, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(record, "MOST_VALUES", 0)
    monkeypatch.setattr(record, "_SMALL", 0)
    monkeypatch.setattr(plan, "_SHORT_RECORD_SPAN", 16)


def assert_same(result, expected):
    if isinstance(expected, xr.Dataset):
        xr.testing.assert_allclose(result, expected, rtol=1e-4, atol=1e-5)
    else:
        pd.testing.assert_frame_equal(result, expected, rtol=1e-4)


@pytest.mark.usefixtures("large")
def test_a_cluster_gives_the_same_result(case, scheduler, tmp_path):
    analysis, output, expected = case
    assert_same(analysis(scheduler=scheduler, output=tmp_path / output), expected)
    assert not list(tmp_path.glob("*.work"))


@pytest.mark.usefixtures("large")
def test_a_stopped_run_goes_on_where_it_was(case, tmp_path, monkeypatch):
    analysis, output, expected = case
    saved, calls, save = [], itertools.count(), resuming._save

    def counted(path, tile):
        if next(calls) == 3:
            raise KeyboardInterrupt
        save(path, tile)
        saved.append(path)

    monkeypatch.setattr(resuming, "_save", counted)
    with pytest.raises(KeyboardInterrupt):
        analysis(output=tmp_path / output)
    assert [path.name for path in tmp_path.iterdir()] == [f"{output}.work"]
    assert_same(analysis(output=tmp_path / output), expected)
    assert len(saved) == len(set(saved)) > 3
    assert not list(tmp_path.glob("*.work"))
