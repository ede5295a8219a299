"""Maps of several window sizes rank each tile once, and equal the maps that are made alone."""

import pytest
import shapely
from samples import assert_same_map, concentrations, spoiled

from pm25map import map_dependence, open_map
from pm25map.mapping import window_estimates
from pm25map.mapping.job import plan_map
from pm25map.mapping.options import Cluster, MapOptions
from pm25map.mapping.tiling.resuming import run_to_files
from pm25map.raster.arrays import standardize


@pytest.mark.parametrize(
    ("first", "second", "shared"),
    [
        ({}, {}, True),
        (
            {"stride": 2, "tile": 4, "region": shapely.box(70, 20, 71.2, 22)},
            {"stride": 4, "tile": 2},
            True,
        ),
        ({}, {"tau": 0.85}, False),
        ({}, {"tile": 7}, False),
    ],
)
def test_only_tiles_that_are_alike_share_ranks(monkeypatch, tmp_path, first, second, shared):
    raster = standardize(spoiled(concentrations(19, 23, 60))).chunk(lat=7, lon=(5, 18))
    common = {"min_land": 0.5, "tile": 8, "detrend": True}
    options = {4: common | first, 8: common | second}
    plans = {tmp_path / f"{g}.nc": plan_map(raster, MapOptions(g, **options[g])) for g in options}
    calls, rank_tile = [], window_estimates.rank_tile
    monkeypatch.setattr(window_estimates, "rank_tile", lambda *a: calls.append(1) or rank_tile(*a))
    run_to_files(raster, plans, Cluster())
    tiles = [len(plan.tiles) for plan in plans.values()]
    assert len(calls) == (max(tiles) if shared else sum(tiles))
    for size, own in options.items():
        with open_map(tmp_path / f"{size}.nc") as together:
            assert_same_map(together, map_dependence(raster, size, **own).compute())
