"""One record for all analyses: one reading, one ranking, one land and one cell for each place."""

import climates
import numpy as np
import pytest
import rasterio
import xarray as xr
from samples import concentrations, run
from scipy import stats
from shapely import Point

import pm25map
from pm25map.models.margins.fitting import Cells
from pm25map.models.regional import model
from pm25map.raster.sources import Reader
from pm25map.record.options import Preparation
from pm25map.record.record import Record

pytestmark = pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")


def counting(monkeypatch, owner, name, measure):
    sizes, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: sizes.append(measure(*a)) or function(*a, **k))
    return sizes


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_ranks_are_scipys_on_a_grid_and_at_sites(dtype):
    raster = (concentrations(3, 4, 90) / 5).round().astype(dtype)
    raster[::17, 0, 1], raster[:40, 2, 2], raster[:, 1, 1] = np.nan, np.nan, 7
    expected = stats.rankdata(raster, axis=0, nan_policy="omit") / (raster.count("time").values + 1)
    expected[:, 2, 2] = expected[:, 1, 1] = np.nan
    sites = raster.stack(site=("lat", "lon")).reset_index("site")
    for record in (Record.of(raster), Record(sites)):
        found = record.ranks(Preparation(max_missing=0.1)).u.reshape(3, 4, 90)
        np.testing.assert_allclose(found, expected.transpose(1, 2, 0), rtol=1e-6)
        assert record.land(Preparation(max_missing=0.1)).sum() == 10
        assert record.calendar.year(2003).steps.sum() == 12
    assert Record(sites).cell_at((70.19, 20.11)) == (6,)
    come_and_go = Preparation(max_missing=Record(sites).max_missing)
    assert Record(sites).land(come_and_go).sum() == 11


def test_a_place_is_in_the_cell_that_gdal_and_the_table_of_points_give(tmp_path):
    raster = climates.record(5, 5, 60).assign_coords(lat=20.125 + np.arange(5) / 4)
    raster = raster.assign_coords(lon=70.125 + np.arange(5) / 4)
    for place in [(70.25, 20.5), (70.0, 21.25), (70.49, 20.26)]:
        found = pm25map.footprint(raster, place)
        assert pm25map.point_table(found, [Point(place)])["chance"].item() == 1
        tiff = pm25map.write_geotiffs(found[["chance"]], tmp_path, overwrite=True)[0]
        with rasterio.open(tiff) as file:
            assert next(file.sample([place])) == 1
    with pytest.raises(pm25map.InputError, match="No cell"):
        pm25map.footprint(raster, (69.95, 20.5))


def test_all_analyses_have_the_same_land_and_a_lacking_season_follows_the_neighbours():
    whole = climates.record(6, 6, 240, range=30)
    whole[:, 2, 3] *= 1.5
    raster = whole.copy()
    raster[:, 0, 0], raster[:99, 5, 5], raster[:, 4, 1] = np.nan, np.nan, 3
    raster[whole.groupby("time.month").mean()[:, 2, 3].argmax("month").item() :: 12, 2, 3] = np.nan
    with pytest.warns(pm25map.Pm25mapWarning, match="1 land cells .* from their neighbours"):
        level = pm25map.levels(raster)["level_10y"]
    land = Record.of(raster).land(Preparation())
    assert land.sum() == 33
    for found in (level, pm25map.footprint(raster, (70.2, 20.2))["chance"]):
        np.testing.assert_array_equal(found.notnull(), land)
    cell = pm25map.exposure(whole, 50)["total"].item() / 36
    assert pm25map.exposure(raster, 50)["total"].item() == pytest.approx(33 * cell, rel=0.002)
    assert level[2, 3] == pytest.approx(pm25map.levels(whole)["level_10y"][2, 3].item(), rel=0.05)


def test_a_cell_whose_season_no_neighbour_has_is_counted():
    raster = climates.record(2, 9, 120)
    raster[::12, :, 2:] = np.nan
    with pytest.warns(pm25map.Pm25mapWarning, match="8 lack a season"):
        assert pm25map.levels(raster)["level_10y"].count() == 10
    found = pm25map.exposure(raster, 50)
    assert found["share"].notnull().all() and found["covered"] == pytest.approx(10 / 18)


def test_a_workflow_reads_once_and_ranks_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (raster := climates.record(6, 6, 120)).to_netcdf("a.nc")
    tables = ["[[footprint]]\nat = [70, 20]", "[[footprint]]\nat = [70.2, 20]", "[levels]"]
    tables += ["[exposure]\nthreshold = 60"]
    text = "".join(f"{table}\nfigure = false\n" for table in tables)
    (tmp_path / "w.toml").write_text(f"format = 1\ninputs = 'a.nc'\noutput = 'out'\n{text}")
    read = counting(monkeypatch, Reader, "read", lambda _, index, __: np.prod([*map(len, index)]))
    ranked = counting(monkeypatch, model, "uniform_ranks", lambda values, *_: values.size)
    assert run("run", "w.toml").exit_code == 0
    assert sum(ranked) == raster.size <= sum(read) < 1.1 * raster.size  # opening takes a sample
    read.clear()
    assert run("validate", "a.nc", "--window", 4, "--no-figure").exit_code == 0
    assert raster.size <= sum(read) < 1.1 * raster.size


def test_events_take_the_margins_that_the_table_took(tmp_path, monkeypatch):
    steps = counting(monkeypatch, Cells, "fit", lambda cells: len(cells.years))
    pm25map.exposure(climates.record(4, 4, 120), 50, events=12, output=tmp_path / "e.csv")
    assert steps.count(120) == 1 and xr.load_dataset(tmp_path / "e-events.nc").sizes["time"] == 12
