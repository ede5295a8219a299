"""Each cell is ranked once, for all tiles and all window sizes."""

import pytest
import shapely
from samples import assert_same_map, concentrations, spoiled

from pm25map import compare, map_dependence, open_map
from pm25map.analyses.common.running import write_plan
from pm25map.engine.options import Cluster
from pm25map.engine.resuming import run_to_files
from pm25map.models.mapping import plan_map
from pm25map.models.windows.options import ReachOptions
from pm25map.record import ranking
from pm25map.record.record import Record


@pytest.fixture
def ranked(monkeypatch):
    """How many values each call has ranked."""
    sizes, prepare = [], ranking.prepare
    monkeypatch.setattr(ranking, "prepare", lambda *a: sizes.append(a[0].size) or prepare(*a))
    return sizes


@pytest.mark.parametrize(
    ("first", "second", "times"),
    [
        ({}, {"tile": 7}, 1),
        ({"stride": 2, "region": shapely.box(70, 20, 71.2, 22)}, {"stride": 3, "tile": 2}, 1),
        ({}, {"tau": 0.85}, 2),
    ],
)
def test_maps_share_their_ranks_and_equal_those_made_alone(tmp_path, ranked, first, second, times):
    raster = spoiled(concentrations(19, 38, 60)).chunk(lat=7, lon=(5, 33))
    common, record = {"min_land": 0.5, "tile": 8, "detrend": True}, Record.of(raster)
    options = {4: common | first, 8: common | second}
    plans = {tmp_path / f"{g}.nc": plan_map(record, ReachOptions(g, **options[g])) for g in options}
    run_to_files(record.data, plans, write_plan, Cluster())
    assert sum(ranked) == times * raster.size
    for size, own in options.items():
        with open_map(tmp_path / f"{size}.nc") as together:
            assert_same_map(together, map_dependence(raster, size, **own | {"tile": 99}).compute())


@pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")
def test_a_comparison_ranks_each_period_once(ranked):
    compare(raster := concentrations(8, 8), (2000, 2004, 2005, 2009), 4, tile=2, permutations=99)
    assert sum(ranked) == raster.size
