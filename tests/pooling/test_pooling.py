"""The regression against known truths, and pooled maps however they are run."""

import numpy as np
import pytest
from samples import RAW, as_raster, assert_same_map, concentrations, uniform
from scipy import ndimage, special, stats

from pm25map import load_estimator, map_dependence, map_to_file, open_map, validate, write_map
from pm25map.engine import staging
from pm25map.io.results import streaming
from pm25map.layers import FAMILY_LAYERS, WITH_ENDS
from pm25map.models.mapping import MapJob
from pm25map.models.pooling import fay_herriot
from pm25map.models.pooling.fay_herriot import Estimate, Z
from pm25map.models.pooling.quantities import POOLED
from pm25map.models.pooling.second_pass import Pooling

OPTIONS = {"window": 4, "stride": 3, "min_land": 0.5}


def pooled(direct, covariate):
    """Estimates with a sampling variance of 1, in windows that do not overlap."""
    known = np.isfinite(covariate)
    slope = fay_herriot.ridge_slopes(direct[known], covariate[None, known], known.sum())
    shift, variance = fay_herriot.fit_residuals(direct - slope * covariate, np.ones(1), 1, 1)
    estimate = Estimate(direct, direct - Z, direct + Z)
    return fay_herriot.shrink(estimate, slope * covariate + shift, variance / (variance + 1))[0]


@pytest.mark.parametrize("variance", [0.5, 1, 9])
def test_an_estimate_keeps_the_share_that_the_textbook_gives(variance):
    x, departure, noise = np.random.default_rng(0).normal(size=(3, 60, 60))
    truth = 2 + 3 * x + variance**0.5 * departure
    result = pooled(truth + noise, x)
    kept = stats.linregress((truth + noise - 2 - 3 * x).ravel(), (result.value - 2 - 3 * x).ravel())
    assert kept.slope == pytest.approx(variance / (variance + 1), abs=0.08)
    assert ((result.lower < truth) & (truth < result.upper)).mean() > 0.93


def test_an_unusual_window_and_one_without_covariates_keep_their_own():
    x, y = np.random.default_rng(0).normal(size=(2, 60, 60))
    y[5, 5], x[9, 9] = 8, np.nan
    result = pooled(y, x)
    assert result.value[5, 5] == pytest.approx(6.5)
    assert [part[9, 9] for part in result] == [y[9, 9], y[9, 9] - Z, y[9, 9] + Z]


def test_a_long_record_keeps_more_of_the_residuals_nearby():
    residual = np.where(np.arange(60) < 30, 1.0, 3.0) + np.zeros((60, 1))
    for steps, share in ((180, 0.5), (1620, 0.9)):
        shift, _ = fay_herriot.fit_residuals(residual, np.ones(1), 1, steps)
        assert shift[30, [10, 50]] == pytest.approx([2 - share, 2 + share], abs=0.01)


def test_a_map_of_few_windows_keeps_their_own_estimates():
    """Its 49 windows overlap, and so are fewer than 8 separate ones."""
    raster = concentrations(28, 28)
    result = map_dependence(raster, stride=2, return_period=[1, 10]).compute()
    for direct, name in POOLED.items():
        for end in WITH_ENDS:
            np.testing.assert_allclose(result[name + end], result[direct + end], rtol=1e-5)
    alone = map_dependence(raster[:, :16, :16], return_period=[1, 10]).compute()
    for name in ("prob_dependent", *FAMILY_LAYERS, "chi_1y", "chi_10y", "chi_10y_upper"):
        assert result[name][0, 0] == pytest.approx(alone[name].item(), abs=1e-4)


def test_the_papers_estimators_give_no_pooled_layers():
    assert "half_distance" not in map_dependence(concentrations(), prior="map")


def test_pooling_gains_on_a_mosaic_of_known_windows():
    ranges = np.geomspace(3, 20, 49)[np.random.default_rng(0).permutation(49)].reshape(7, 7)
    fields = [[uniform(8, 8, 150, int(99 * r), range=r, stretch=1) for r in row] for row in ranges]
    found = map_dependence(as_raster(np.block(fields), south=0), 8, stride=8).compute()
    own, ours = (
        abs(np.log(found[name] / (11.12 * ranges))).mean()
        for name in ("mean_range", "mean_range_pooled")
    )
    assert ours < own
    held = (found["mean_range_pooled_lower"] < 11.12 * ranges) & (
        11.12 * ranges < found["mean_range_pooled_upper"]
    )
    assert held.mean() >= 0.9


@pytest.fixture(scope="module")
def raster():
    noise = np.random.default_rng(0).standard_normal((144, 40, 46), "f4")
    values = sum(s * ndimage.gaussian_filter(noise, (0, s, s), mode="wrap") for s in (1, 4))
    values[:, :9, :14] = values[::30, 20, 30] = np.nan
    return as_raster(values)


@pytest.fixture(scope="module")
def expected(raster):
    found = map_dependence(raster, **OPTIONS, tile=99).compute()
    assert abs(found["delta_pooled"] - found["delta"]).mean() > 0.01 and found["chi_300km"].count()
    return found


def test_chi_falls_from_the_pooled_value_as_the_level_rises(raster):
    result = map_dependence(raster, **OPTIONS, return_period=[1, 10, 11, 100]).compute()
    names = "chi_pooled", "chi_1y", "chi_10y", "chi_11y", "chi_100y"
    lower, chi, upper = (
        np.array([result[name + end] for name in names])[:, result["delta"].notnull()]
        for end in ("_lower", "", "_upper")
    )
    assert (np.diff([lower, chi, upper], axis=1) <= 0).all()
    assert (lower >= 0).all() and (lower <= chi).all() and (chi <= upper).all()


def test_the_probabilities_agree_with_the_pooled_delta():
    deltas = np.linspace(0.3, 0.7, 81).reshape(9, 9)
    fields = [[uniform(8, 8, 120, int(999 * d), range=9, delta=d) for d in row] for row in deltas]
    result = map_dependence(as_raster(np.block(fields), south=0), 8, stride=8).compute()
    np.testing.assert_allclose(sum(result[name] for name in FAMILY_LAYERS), 1, rtol=1e-5)
    given_hw = (result["prob_dependent"] - result["prob_max_stable"]) / result["prob_hw"]
    clear = abs(result["delta_pooled"] - 0.5) > 0.005
    assert ((given_hw > 0.5) == (result["delta_pooled"] > 0.5)).values[clear].all()
    assert ((result["delta"] > 0.5) != (result["delta_pooled"] > 0.5)).any()


def test_pooling_brings_a_rare_level_nearer_to_its_closed_form():
    noise = np.random.default_rng(0).standard_normal((150, 64, 64), "f4")
    values = ndimage.gaussian_filter(noise, (0, 1.5, 1.5), mode="wrap")
    values += 3 * ndimage.gaussian_filter(noise[::-1], (0, 5, 5), mode="wrap")
    rho = np.mean(values * np.roll(values, 4, axis=1)) / np.mean(values**2)
    level = special.ndtri(1 / 120)
    truth = 120 * stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([level, level])
    raster = as_raster(values, south=-3.2)
    whole = map_dependence(raster, 8, stride=8, **RAW).compute()
    rows = [raster[:, row : row + 8] for row in range(0, 64, 8)]  # each is too small to pool
    alone = np.vstack([map_dependence(row, 8, stride=8, **RAW)["chi_10y"] for row in rows])
    assert abs(whole["chi_10y"] - truth).mean() < 0.9 * abs(alone - truth).mean()
    assert ((whole["chi_10y_lower"] < truth) & (truth < whole["chi_10y_upper"])).mean() >= 0.9


@pytest.mark.parametrize("tile", [2, 5])
def test_tiles_change_nothing(raster, expected, tile):
    assert_same_map(map_dependence(raster, **OPTIONS, tile=tile, progress=True), expected)


def test_tiles_change_nothing_where_windows_leave_cells_out(raster):
    maps = [map_dependence(raster, 4, stride=6, tile=tile).compute() for tile in (2, 99)]
    assert_same_map(*maps)


def test_a_run_that_was_stopped_and_one_too_large_to_hold(raster, expected, tmp_path, monkeypatch):
    run, done = MapJob.run, []

    def counted(job, tile, ranked):
        done.append(tile)
        if len(done) == 6:
            raise KeyboardInterrupt
        return run(job, tile, ranked)

    monkeypatch.setattr(MapJob, "run", counted)
    monkeypatch.setattr(staging, "IN_MEMORY_BYTES", 0)
    with pytest.raises(KeyboardInterrupt):
        map_to_file(raster, tmp_path / "m.nc", **OPTIONS, tile=5)
    assert list(tmp_path.glob("m.nc.work/*/tile-*"))
    with open_map(map_to_file(raster, tmp_path / "m.nc", **OPTIONS, tile=5)) as stored:
        assert_same_map(stored, expected)


def test_a_cluster_gives_the_same(raster, expected):
    from distributed import Client

    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None):
        assert_same_map(map_dependence(raster, **OPTIONS, tile=7).compute(), expected)


def test_a_lazy_map_written_in_pieces_is_fitted_once(raster, expected, tmp_path, monkeypatch):
    fit, fits = Pooling.fit, []
    monkeypatch.setattr(Pooling, "fit", lambda *given: fits.append(1) or fit(*given))
    monkeypatch.setattr(streaming, "PIECE_BYTES", 10_000)
    lazy = map_dependence(raster, **OPTIONS, tile=7)
    lazy["delta"][:2, :2].compute()
    assert not fits
    with open_map(write_map(lazy, tmp_path / "m.nc")) as stored:
        assert_same_map(stored, expected)
    assert len(fits) == 1


def test_the_scorecard_has_the_halves_own_pooled_layers_and_a_plain_correlation_map(raster):
    land = raster[:, 10:, :30]
    options = {"estimator": load_estimator(4), "stride": 4, "distance": [50, 900], **RAW}
    card, counted, gaussian, maps = validate(land, **options), [], [], []
    for half in (land[land["time.year"] % 2 == parity] for parity in (0, 1)):
        maps.append(map_dependence(half, **options).compute())
        counted.append(maps[-1]["chi_empirical"].values)
        z = special.ndtri(stats.rankdata(half[:, :28, :28], axis=0) / (len(half) + 1))
        z = (z / z.std(axis=0)).reshape(-1, 7, 4, 7, 4)
        pairs = (z[..., 2:], z[..., :2]), (z[:, :, 2:], z[:, :, :2])
        rho = [(a * b).mean(axis=0) for a, b in pairs]
        apart = [special.owens_t(special.ndtri(0.9), np.sqrt((1 - r) / (1 + r))) for r in rho]
        gaussian.append(1 - 10 * sum(own.mean(axis=(1, 3)) for own in apart))
    plain = [g + (c - g).mean() for c, g in zip(counted, gaussian, strict=True)]
    points = np.indices((7, 7)).reshape(2, -1)
    kernel = np.exp(-np.square(points[:, None] - points[..., None]).sum(axis=0) / (2 * 1.1**2))
    kernel /= kernel.sum(axis=0)
    g, c = np.reshape([gaussian, counted], (2, 2, -1))
    smooth = 0.75 * g + (0.25 * g + 0.65 * (c - g)) @ kernel
    smooth = (smooth + (c - smooth).mean(axis=1, keepdims=True)).reshape(2, 7, 7)
    pooled = [one["chi_pooled"] for one in maps]
    for key, values in (("correlation", plain), ("smoothed", smooth), ("pooled", pooled)):
        error = np.sqrt(np.square(np.subtract(values, counted[::-1])).mean())
        assert card["chi"][0][f"{key}_error"] == pytest.approx(error, rel=5e-3)
    near, far = card["reach"]
    assert near["pooled_error"] < near["counting_error"] and far == {"km": 900, "windows": 0}
    assert "Nothing can be scored 900 km away" in str(card)
    for share, wins in ((0.9, True), (1.1, False)):
        rivals = {"correlation_error": share * error, "smoothed_error": 1, "counting_error": 1}
        rivals["model_error"] = 1
        card["chi"] = [card["chi"][0] | rivals]
        card["reach"] = []
        least_error = "Correlation" if wins else "Pooled map"
        assert f"{card['chi'][0]['counting_error']:.4f}   {least_error}\n" in str(card)
