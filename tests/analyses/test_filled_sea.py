"""A sea that holds zeros or a code gives the results of a sea that holds nothing."""

from functools import partial

import climates
import numpy as np
import pytest
import shapely
import xarray as xr

import pm25map

pytestmark = pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")

WHOLE = climates.record(8, 8, 144)
IS_LAND = WHOLE["lon"] > WHOLE["lon"][2]
COAST = WHOLE.where(IS_LAND)
PEOPLE = xr.full_like(WHOLE[0].drop_vars("time"), 1000).drop_attrs(deep=False).rename("people")
HIGH, USUAL = (float(COAST.quantile(p)) for p in (0.9, 0.5))
ANALYSES = {
    "extract": pm25map.extract,
    "standard": partial(pm25map.standard, limit=USUAL),
    "exposure": partial(pm25map.exposure, threshold=HIGH),
    "episodes": partial(pm25map.episodes, threshold=HIGH),
}


@pytest.mark.parametrize("name", ANALYSES)
@pytest.mark.parametrize(
    ("fill", "notice"), [(0, "24 cells are zero at every step"), (-1, "3,456 negative values")]
)
def test_a_filled_sea_is_sea(name, fill, notice):
    analyse = partial(ANALYSES[name], population=PEOPLE)
    with pytest.warns(pm25map.Pm25mapWarning, match=notice):
        filled = analyse(COAST.fillna(fill))
    assert pm25map.describe_map(filled) == pm25map.describe_map(analyse(COAST))


def test_the_mean_is_that_of_the_land():
    areas = np.cos(np.radians(COAST["lat"]))
    table = pm25map.extract(COAST.fillna(0))
    np.testing.assert_allclose(table["mean"], COAST.weighted(areas).mean(["lat", "lon"]), rtol=1e-5)
    at_sea = shapely.Point(COAST["lon"][0].item(), COAST["lat"][0].item())
    assert {*pm25map.extract(COAST.fillna(0), points=at_sea)["status"]} == {"no cell with values"}


def test_cells_that_smoke_never_reaches_are_clean_air():
    smoke = (COAST - HIGH).clip(0).fillna(0)
    expected = smoke.weighted(np.cos(np.radians(smoke["lat"]))).mean(["lat", "lon"])
    np.testing.assert_allclose(pm25map.extract(smoke)["mean"], expected, rtol=1e-5)
    assert (pm25map.standard(smoke, USUAL)["above"] == 0).all()


def test_the_zeros_of_a_single_step_are_refused_where_they_matter():
    step = COAST[:1].fillna(0)
    land_mean = pm25map.extract(COAST[:1])["mean"].item()
    with pytest.raises(pm25map.InputError, match=r'24 of the cells.*zero_cells="missing"'):
        pm25map.extract(step)
    assert pm25map.extract(step, zero_cells="missing")["mean"].item() == pytest.approx(land_mean)
    with_zeros = pm25map.extract(step, zero_cells="clean")["mean"].item()
    assert with_zeros == pytest.approx(land_mean * 5 / 8)
    inland = shapely.Point(step["lon"][-1].item(), step["lat"][0].item())
    assert pm25map.extract(step, points=inland)["mean"].item() == step[0, 0, -1]


def test_a_single_step_keeps_its_small_negatives_but_not_a_code():
    step = COAST[:1]
    land_mean = pm25map.extract(step)["mean"].item()
    assert pm25map.extract(step.fillna(-1))["mean"].item() == pytest.approx((land_mean * 5 - 3) / 8)
    assert pm25map.extract(step.fillna(-99))["mean"].item() == pytest.approx(land_mean)
