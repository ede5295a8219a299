"""Exposure against closed forms, against brute force, and against its own episodes."""

import climates
import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from samples import assert_refused, run, uniform
from scipy import special, stats
from test_population import write

from pm25map import (
    InputError,
    Pm25mapWarning,
    describe_map,
    exposure,
    fit_margins,
    plot_exposure,
    summarize,
)
from pm25map.models.regional.copula import Tail
from pm25map.models.regional.simulation import area_noise, simulate_rates

pytestmark = pytest.mark.filterwarnings("ignore:Legal limits")


@pytest.fixture(scope="module")
def raster():
    values = climates.record(10, 10, 360, range=4, delta=0)
    values[:, 0, 0] = np.nan
    return values


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("exposure")


@pytest.fixture(scope="module")
def found(raster, folder):
    options = {"return_period": [1, 10, 50], "events": 12_000, "output": folder / "e.csv"}
    return exposure(raster, 100, **options).isel(region=0)


def test_rare_shares_of_a_common_factor_have_their_closed_form():
    """Cells with correlation 1/2 and nothing else in common: Vasicek's law."""
    rng = np.random.default_rng(0)
    own = np.linalg.qr(rng.normal(size=(400, 301)))[0].T.astype(np.float32)
    core, limit = 14 * (own[0] + own[1:]), 2.0
    tail, fits = Tail(core, np.full(300, 1 / 300), 0), [np.ones(400, bool)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Tail, "heaviness", lambda *_: [0])
        limits, noise = np.full((1, 300, 1), limit), area_noise(0)
        (rates,) = simulate_rates(tail, fits, limits, np.ones(1), noise)
    for share in (0.1, 0.5, 0.9):
        expected = special.ndtr(-(limit * 2**0.5 + special.ndtri(share)))
        assert rates[round(1000 * share) - 1] == pytest.approx(expected, rel=0.2)  # 300 cells blur


def test_the_intervals_hold_what_brute_force_finds(found):
    scores = special.ndtri(uniform(10, 10, 24_000, 1, range=4, delta=0)).reshape(-1, 12, 100)
    limits = (np.log(100) - climates.log_median(360)[-12:]) / climates.SPREAD
    truth = (scores > limits[:, None]).mean(axis=-1)
    for share in (0.1, 0.5, 0.9):
        row, rate = found.sel(at_least=share), 12 * (truth >= share).mean()
        assert row["steps_per_year_lower"] < rate < row["steps_per_year_upper"]
    row, level = found.sel(return_period=1), np.quantile(truth, 11 / 12)
    assert row["share_lower"] < level < row["share_upper"] < row["share_lower"] + 0.7
    assert row["amount"] == row["share"] * found["total"]


def test_history_is_counted_in_the_record(raster, found):
    weights = np.cos(np.radians(raster["lat"]))
    history = (raster > 100).where(raster.notnull()).weighted(weights).mean(["lat", "lon"])
    np.testing.assert_allclose(found["history"], history, atol=1e-5)
    assert found["steps_per_year_observed"].sel(at_least=0.5) == pytest.approx(
        (history >= 0.5).sum() / 30
    )
    observed = found["share_observed"].values
    np.testing.assert_allclose(observed[:2], np.sort(history)[[-30, -3]], atol=1.1e-3)
    assert np.isnan(observed[2])


def test_episodes_have_the_margins_and_the_tables_shares(raster, found, folder):
    with xr.open_dataset(folder / "e-events.nc") as events:
        values, frequency = events["intensity"].load(), events["frequency"].load()
    assert values.dims == ("time", "latitude", "longitude") and values.units == "ug m-3"
    assert frequency.sum() == pytest.approx(12) and values[:, 0, 0].isnull().all()
    januaries = values.sel(time="2029-01").values
    for p in (0.1, 0.9, 0.99):
        level = fit_margins(raster).quantile(p, "2029-01").values
        assert (januaries <= level).sum() / 99 / 1000 == pytest.approx(p, abs=0.25 * min(p, 1 - p))
    share = (values > 100).sum(["latitude", "longitude"]) / 99
    assert frequency[share >= 0.5].sum() == pytest.approx(
        found["steps_per_year"].sel(at_least=0.5).item(), rel=0.1
    )
    pair = stats.spearmanr(januaries[:, 2, 2], januaries[:, 5, 5]).statistic
    assert pair == pytest.approx(
        stats.spearmanr(*uniform(10, 10, 360, range=4, delta=0)[:, [2, 5], [2, 5]].T).statistic,
        abs=0.1,
    )


def test_episodes_are_cf(found, folder, tmp_path):
    from compliance_checker.runner import CheckSuite, ComplianceChecker

    CheckSuite.load_all_available_checkers()
    report = str(tmp_path / "report.txt")
    passed, _ = ComplianceChecker.run_checker(
        str(folder / "e-events.nc"), ["cf:1.11"], 0, "lenient", output_filename=report
    )
    assert passed, (tmp_path / "report.txt").read_text()


def test_the_table_the_words_and_the_figure_agree(found, folder):
    row = pd.read_csv(folder / "e.csv").iloc[0]
    assert row["share_10y"] == pytest.approx(found["share"][1]) and row["year"] == 2029
    assert row["km2"] == pytest.approx(99 * 11.12**2 * np.cos(np.radians(20.45)), rel=1e-3)
    assert f"{row['steps_per_year_50pct']:.2f} (" in describe_map(found)
    period, share = plot_exposure(found).axes[0].lines[0].get_data()
    assert period[share == 0.5] == pytest.approx(1 / row["steps_per_year_50pct"], rel=1e-3)


@pytest.mark.usefixtures("coarse_figures")
def test_people_and_polygons_through_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    raster = climates.record(4, 4, 72)
    (raster * xr.DataArray([100, 100, 1, 1], dims="lon")).to_netcdf("a.nc")
    write(tmp_path / "count.tif", [[30, 10]] * 2, 69.95, 20.35, 0.2)
    shapes = [shapely.box(69.95, 19.95, 70.35, 20.35), shapely.box(70.15, 19.95, 70.35, 20.35)]
    frame = geopandas.GeoDataFrame({"name": ["=All", "East"]}, geometry=shapes, crs=4326)
    frame.to_file("p.gpkg")
    command = [
        "exposure",
        "a.nc",
        "--threshold",
        "500",
        "--population",
        "count.tif",
        "--polygons",
        "p.gpkg",
    ]
    assert "=All" in run(*command, "-o", "e.gpkg").stdout
    table = geopandas.read_file("e.gpkg")
    assert table[["name", "people", "people_2y"]].values.tolist() == [
        ["=All", 80, 60],
        ["East", 20, 0],
    ]
    for options, words in [
        ("-o p.gpkg --overwrite", ["is the input"]),
        ("-o e.nc", [".csv"]),
        ("-o f.csv --population a.nc", ["72 steps or bands"]),
    ]:
        assert_refused(run(*command, *options.split()), *words)


def test_a_threshold_beyond_all_data_and_events_without_a_file(raster):
    with pytest.warns(Pm25mapWarning, match="No value of the record is above"):
        assert (exposure(raster[:60, :3, :3], 1e5)["share_upper"] == 0).all()
    with pytest.raises(InputError, match="beside the table"):
        exposure(raster, 100, events=10)


@pytest.mark.parametrize("east_begins", [70.45, 70.12], ids=["side by side", "overlapping"])
def test_the_total_row_is_the_exposure_of_the_regions_union(raster, east_begins):
    def exposed(boxes, **names):
        shapes = [shapely.box(west, 20.05, east, 20.75) for west, east in boxes]
        frame = geopandas.GeoDataFrame(names, geometry=shapes, crs=4326)
        return exposure(raster[:96], 60, polygons=frame)

    with pytest.warns(Pm25mapWarning, match="no figures for Far"):
        boxes = [(70, 70.45), (0, 1), (east_begins, 70.8)]
        regions = exposed(boxes, name=["Note:  West", "Far", "East"])
    union, west = exposed([(70, 70.8)]), exposed(boxes[:1])
    table, alone = summarize(regions).parts[1], summarize(union).parts[1]
    assert table.of_regions and {row[0] for row in table.rows} == {"Note:  West", "East"}
    assert table.total[0] == "All 2 regions" and alone.total is None
    for together, expected in zip(table.total[1:-2], alone.rows[0][1:-2], strict=True):
        np.testing.assert_allclose(np.array(together, float), np.array(expected, float), 1e-3)
    np.testing.assert_allclose(regions["steps_per_year"][0], west["steps_per_year"][0], 1e-3)
    assert "All 2" not in describe_map(regions.isel(region=[0, 1]))


def test_a_staged_record_with_zeros_gives_the_same_table_and_events(tmp_path, monkeypatch):
    raster = climates.record(6, 6, 96)
    raster[:, :, :4] = (raster[:, :, :4] - raster.median()).clip(0)

    def results(values, name):
        table = exposure(values, 20, events=24, output=tmp_path / f"{name}.csv")
        return table, xr.load_dataset(tmp_path / f"{name}-events.nc")

    in_memory = results(raster, "a")
    monkeypatch.setattr("pm25map.engine.staging.IN_MEMORY_BYTES", 0)
    monkeypatch.setattr("pm25map.engine.engine.block_size", lambda *_: 4)
    monkeypatch.setattr("pm25map.models.regional.simulation._VALUES_READ_AT_ONCE", 1000)
    for staged, expected in zip(results(raster.chunk(time=40), "b"), in_memory, strict=True):
        xr.testing.assert_allclose(staged, expected, atol=1e-3)


def test_events_of_too_large_a_record_are_refused_at_once(raster, tmp_path, monkeypatch):
    monkeypatch.setattr("pm25map.analyses.exposure.analysis._MOST_VALUES_FOR_EVENTS", 2000)
    with pytest.raises(InputError, match=r"36,000 values pass .* `coarsen`"):
        exposure(raster, 100, events=10, output=tmp_path / "e.csv")
    assert not list(tmp_path.iterdir())
    exposure(raster[:, 1:3, 1:3], 100, events=10, output=tmp_path / "e.csv")
