"""Records with zeros, caps, ties, gaps and odd cadences, against plain counts and known laws."""

from functools import partial

import climates
import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from samples import as_raster
from scipy import ndimage, optimize, special, stats

from pm25map import (
    InputError,
    Pm25mapWarning,
    compare,
    describe_map,
    exposure,
    fit_margins,
    footprint,
    levels,
    map_dependence,
)

pytestmark = pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")

DAYS = pd.date_range("2012", "2019-12-31")
HOURS = pd.date_range("2016", "2019-12-31 23:00", freq="h")
CADENCES = [
    (pd.date_range("1970", "2019-12", freq="MS"), 50),
    (DAYS, 8),
    (DAYS[::3], 8),
    (DAYS[DAYS.month.isin([10, 11]) & (DAYS.day < 25)], 8),
    (HOURS[HOURS.hour.isin([10, 13])], 4),
]


def fields(rng, steps, size=5):
    smooth = ndimage.gaussian_filter(rng.normal(size=(steps, size, size)), (0, 1, 1), mode="wrap")
    return smooth / smooth.std()


def seasonal(dates, scores):
    season = 0.4 * np.cos(2 * np.pi * dates.dayofyear.values / 365)[:, None, None]
    values = np.exp(2 + season + 0.5 * scores).astype("f4")
    return as_raster(values).assign_coords(time=dates).assign_attrs(units="ug m-3")


def awkward(seed):
    """A record without a trend, its length in years, and a threshold that it passes at times."""
    rng = np.random.default_rng(seed)
    dates, years = CADENCES[seed % len(CADENCES)]
    raster = seasonal(dates, fields(rng, len(dates)))
    if rng.random() < 0.5:
        raster = (raster - raster.quantile(rng.uniform(0.2, 0.8)).item()).clip(0)
    if rng.random() < 0.5:
        raster = raster.round()
    threshold = raster.quantile(rng.uniform(0.85, 0.95), method="lower").item()
    if rng.random() < 0.5:
        raster = raster.clip(max=np.ceil(threshold) + rng.integers(1, 5))
    raster = raster.where(rng.random(raster.shape) > rng.choice([0, 0.05]))
    raster[:, 0, 0], raster[:, 4, 0], raster[::2, 0, 4] = np.nan, 3, np.nan
    return raster, years, threshold


def km2(shape):
    return abs(pyproj.Geod(a=6371008.8, f=0).geometry_area_perimeter(shape.normalize())[0]) / 1e6


@pytest.mark.parametrize("seed", range(10))
def test_rates_are_the_counts_totals_are_the_areas_and_all_agree_on_the_land(seed):
    raster, years, threshold = awkward(seed)
    land = np.ones((5, 5), bool)
    land[0, 0] = land[4, 0] = land[0, 4] = False
    found = levels(
        raster, threshold=threshold, year=raster["time.year"].median().astype(int).item()
    )
    counted = (raster > threshold).sum("time") / raster.count("time") * len(raster) / years
    assert found["steps_above"].mean() == pytest.approx(counted.where(land).mean().item(), rel=0.1)
    assert found["poor_fit"].sum() <= 1 and (found["level_10y"] < 3 * raster.max()).sum() == 22
    for layer in (found["level_10y_upper"], fit_margins(raster).quantile(0.5)[0]):
        np.testing.assert_array_equal(layer.notnull(), land)
    np.testing.assert_array_equal(footprint(raster, (70.2, 20.2))["chance"].notnull(), land)

    rng, (x, y) = np.random.default_rng(seed), np.meshgrid(raster["lon"], raster["lat"])
    corners = rng.uniform((69.9, 19.9), (70.5, 20.5), (3, 5, 2))
    shapes = [
        *shapely.polygons(corners),
        shapely.Point(70.2, 20.2).buffer(1e-3),
        shapely.box(0, 0, 1, 1),
    ]
    table = exposure(raster, threshold, polygons=shapes, year=found.attrs["year"])
    ground = shapely.union_all(
        shapely.box(x - 0.05, y - 0.05, x + 0.05, y + 0.05)[land].tolist(), grid_size=1e-9
    )
    valid = shapely.make_valid(shapes)
    totals = np.array([km2(shape & ground) for shape in valid])
    np.testing.assert_allclose(table["total"], totals, rtol=0.01)
    np.testing.assert_allclose(table["covered"], totals / [*map(km2, valid)], atol=0.01)
    assert table["status"].values[-2:].tolist() == ["estimated", "no estimate: outside the data"]
    half = table.sel(at_least=0.5).isel(region=slice(4))
    fitted, seen = (years * half[f"steps_per_year{end}"] for end in ("", "_observed"))
    assert (abs(fitted - seen) < 0.1 * seen + 2 * seen**0.5).all()  # a count has its own noise


@pytest.fixture(scope="module")
def smoke():
    """Zero, but on a third of the days of August and September."""
    rng = np.random.default_rng(0)
    smoky = special.ndtr(fields(rng, len(DAYS))) < DAYS.month.isin([8, 9])[:, None, None] / 3
    return seasonal(DAYS, fields(rng, len(DAYS))) * smoky


def test_smoke_has_its_true_level_and_is_zero_out_of_season(smoke):
    medians = 2 + 0.4 * np.cos(2 * np.pi * np.arange(213, 274) / 365)
    log_level = optimize.brentq(lambda x: special.ndtr(2 * (medians - x)).sum() / 3 - 0.2, 0, 9)
    found = levels(smoke, return_period=5, threshold=0, year=2015)
    assert found["level_5y"].median() == pytest.approx(np.exp(log_level), rel=0.2)  # 3 sd
    assert found["steps_above"].mean() == pytest.approx(61 / 3, rel=0.1)
    quantiles = fit_margins(smoke).quantile(0.9, ["2019-03-01", "2019-09-01"])
    assert (quantiles[0] == 0).all() and (quantiles[1] > 3).all()


def test_events_keep_the_zeros_the_cap_and_the_whole_numbers(smoke, tmp_path):
    raster = smoke.round().clip(max=9)
    with pytest.warns(Pm25mapWarning, match="In 25 cells the highest value repeats"):
        found = exposure(raster, 5, events=24_000, year=2015, output=tmp_path / "e.csv")
    assert found["status"] == "estimated"
    events = xr.load_dataset(tmp_path / "e-events.nc")["intensity"]
    assert set(np.unique(events)) <= set(range(10))
    for value in (0, 5, 8):
        assert (events > value).mean() == pytest.approx((raster > value).mean().item(), rel=0.15)
    assert (levels(raster)["level_10y_upper"] == 9).all()


@pytest.mark.parametrize("hidden", ["zeros", "zeros out of season", "zeros and gaps", "cap"])
def test_cells_move_together_behind_a_floor_or_a_cap_as_their_law_says(hidden, tmp_path):
    rng, rho, limit = np.random.default_rng(1), 0.6, 0.2 if hidden == "cap" else 1.5
    common, own = rng.normal(size=(len(DAYS), 1, 1)), rng.normal(size=(len(DAYS), 4, 4))
    scores = rho**0.5 * common + (1 - rho) ** 0.5 * own
    active = DAYS.month.isin([6, 7, 8, 9] if "season" in hidden else range(13))
    shown = np.exp(scores.clip(max=0.3)) if hidden == "cap" else (scores - 1).clip(0)
    raster = as_raster(shown * active[:, None, None]).assign_coords(time=DAYS)
    if "gaps" in hidden:
        raster = raster.where(rng.random(raster.shape) > 0.08)
    threshold = np.exp(limit) if hidden == "cap" else limit - 1
    result = exposure(raster, threshold, year=2015, events=24_000, output=tmp_path / "e.csv")
    events = xr.load_dataset(tmp_path / "e-events.nc")
    cells_above = (events["intensity"].values > threshold).sum(axis=(1, 2))

    nodes = special.ndtri((np.arange(4000) + 0.5) / 4000)
    chance = special.ndtr((rho**0.5 * nodes - limit) / (1 - rho) ** 0.5)
    for share, cells in ((0.1, 2), (0.4, 7), (0.6, 10)):
        right = active.sum() / 8 * stats.binom.sf(cells - 1, 16, chance).mean()
        assert result["steps_per_year"].sel(at_least=share) == pytest.approx(right, rel=0.2)
        assert events["frequency"].values @ (cells_above >= cells) == pytest.approx(right, rel=0.2)


def test_events_of_a_small_part_of_a_smoke_product_are_as_joint_as_its_law(tmp_path):
    rng, dates = np.random.default_rng(3), DAYS[::3]
    scores = fields(rng, len(dates), size=24)
    exposure(
        as_raster((scores - 1).clip(0)).assign_coords(time=dates),
        0.4,
        year=2015,
        events=2400,
        output=tmp_path / "e.csv",
    )
    events = xr.load_dataset(tmp_path / "e-events.nc")["intensity"].values

    def whole_squares(above):
        return above.reshape(-1, 12, 2, 12, 2).all(axis=(2, 4)).mean()

    assert whole_squares(events > 0.4) == pytest.approx(whole_squares(scores > 1.4), rel=0.15)


def test_few_values_above_a_floor_do_not_lower_the_rates():
    months, ratios = pd.date_range("1998", periods=300, freq="MS"), []
    for seed in range(6):
        scores = fields(np.random.default_rng(seed), 300, size=10)
        scores += np.cos(2 * np.pi * months.month.values / 12)[:, None, None]
        raster = as_raster((np.exp(scores / 2) - 1.9).clip(0)).assign_coords(time=months)
        mean_share = exposure(raster, 1.4)["steps_per_year"].mean() / 12
        ratios.append(mean_share / (raster > 1.4).mean())
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


def test_a_code_is_a_gap_to_every_analysis_of_windows():
    raster = climates.record(5, 5, 144)
    coded = raster.where(np.random.default_rng(0).random(raster.shape) > 0.02, -99)
    options = {"window": 4, "deseasonalize": True}
    for call in (
        partial(map_dependence, progress=True),
        partial(compare, periods=(2000, 2005, 2006, 2011)),
    ):
        with pytest.warns(Pm25mapWarning, match=f"{(coded < 0).sum().item()} negative values lie"):
            found = call(coded, **options)
        xr.testing.assert_equal(found, call(coded.where(coded > 0), **options))


def test_a_cap_that_hides_a_third_of_the_values_changes_no_rate_below_it():
    raster = climates.record(4, 4, 240)
    free, capped = (exposure(one, 50).sel(at_least=0.5) for one in (raster, raster.clip(max=58)))
    assert capped["covered"] == 1 and capped["total"] == free["total"]
    assert capped["steps_per_year"] == pytest.approx(free["steps_per_year"].item(), rel=0.1)
    with pytest.warns(Pm25mapWarning, match="8 are constant, or too often at their highest"):
        footprint(raster.where((raster < 58) | (raster["lat"] < 20.15), 58), (70, 20))


@pytest.mark.parametrize("low", [-99, -1, 0, 0.01])
def test_one_low_step_hardly_moves_a_level(low):
    raster = 5 * climates.unrelated(5, 5, 120)
    spoilt = raster.copy()
    raster[60], spoilt[60] = np.nan, low
    found, clean = (levels(one).median() for one in (spoilt, raster))
    for name in ("level_10y", "level_10y_upper"):
        assert found[name] == pytest.approx(clean[name].item(), rel=0.03)


def test_a_fit_that_parts_from_the_counts_is_flagged():
    rng = np.random.default_rng(0)
    raster = seasonal(DAYS, fields(rng, len(DAYS)))
    raster[:, 2, 2] = np.where(rng.random(len(DAYS)) < 0.04, 60, 8) + rng.normal(size=len(DAYS))
    with pytest.warns(Pm25mapWarning, match="of 25 cells the fit disagrees"):
        assert levels(raster, threshold=30)["poor_fit"][2, 2] == 1
    inside = shapely.Point(70.2, 20.2).buffer(0.01)
    exposed = exposure(raster, 30, polygons=inside)
    assert exposed["status"] == "doubtful: poor fit" and "are doubtful" in describe_map(exposed)


def test_the_remedy_for_gaps_works():
    raster = climates.unrelated(3, 3, 120)
    raster = raster.where(raster["time.month"] > 4)
    for call in (levels, lambda data, **more: exposure(data, 50, **more)):
        with pytest.raises(InputError, match=r"9 miss over 10% .* max_missing=0\.35 would keep"):
            call(raster)
        assert call(raster, max_missing=0.35).attrs["steps_in_year"] == pytest.approx(8)
    with pytest.raises(InputError, match=r"keep it with max_missing=0\.34"):
        footprint(raster, (70, 20))
    assert footprint(raster, (70, 20), max_missing=0.34)["chance"].notnull().all()


def test_a_region_without_figures_keeps_its_row_and_its_columns(tmp_path):
    shapes = [shapely.box(70, 20, 70.004, 20.004), shapely.box(9, 9, 10, 10)]
    names = {"name": ["Ward", "Far"], "NAME": ["WARD", "FAR"], "NAME_2": ["a", "b"]}
    frame = geopandas.GeoDataFrame(names, geometry=shapes, crs=4326)
    exposure(climates.record(3, 3, 60), 50, polygons=frame, output=tmp_path / "e.gpkg")
    table = geopandas.read_file(tmp_path / "e.gpkg")
    assert [table.iloc[1, 0], *table.iloc[1, -4:-1]] == ["Far", "Far", "FAR", "b"]
    assert table["km2"].tolist() == [0.19, 0] and table["share_10y"].isna().tolist() == [
        False,
        True,
    ]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_cell_with_one_value_above_its_floor_upsets_no_fit():
    raster = (climates.record(5, 5, 144) - 20).clip(0)
    raster[:, 2, 2] = 0
    raster[70, 2, 2] = 30  # one of the jackknife's fits then has no value for this cell
    result = levels(raster)
    assert np.isfinite(result["level_10y"]).all() and result["poor_fit"][2, 2] == 1
