"""The shared computation against a slow twin that cuts out each window, and its invariances."""

import dask
import numpy as np
import pytest
import torch
import xarray as xr
from samples import PARAMETERS, RAW, as_raster, assert_same_map, concentrations, spoiled, uniform
from scipy import special, stats

from pm25map import Recipe, get_process, load_estimator, map_dependence
from pm25map.engine import staging
from pm25map.io.results.maps import label_stack
from pm25map.models.mapping import lazy_layers, plan_map
from pm25map.models.windows.batches import make_batch
from pm25map.models.windows.bootstrap import spread
from pm25map.models.windows.conditions import all_conditions
from pm25map.models.windows.estimator import network_of
from pm25map.models.windows.model import resample_counts
from pm25map.models.windows.network import Network, from_point
from pm25map.models.windows.options import MapOptions
from pm25map.raster.arrays import standardize
from pm25map.record.ranks import rank_and_censor
from pm25map.record.record import Record

CELL_KM = 11.11951
OPTIONS = {"min_land": 0.5, "bootstrap": 30, "block": 3, **RAW}


@pytest.fixture(scope="module")
def raster():
    return spoiled(concentrations())


@pytest.fixture(scope="module")
def whole(raster):
    return map_dependence(raster, **OPTIONS).compute()


def ranks(values):
    return stats.rankdata(values, axis=0, nan_policy="omit") / (np.isfinite(values).sum(0) + 1)


def assert_equals_twin(raster, estimator, stride, **options):
    size, u = estimator.metadata.window, ranks(raster.values)
    found = map_dependence(raster, estimator=estimator, stride=stride, **RAW, **options).compute()
    each_window = MapOptions(estimator=estimator, stride=stride, **RAW, **options)
    plan = plan_map(record := Record(standardize(raster)), each_window, reads=False)
    unpooled = label_stack(plan, lazy_layers(record, plan, None))
    found.update(unpooled[[name for name in unpooled if name.startswith("prob_")]].compute())
    checked = 0
    for i, j in np.argwhere(found["range"].notnull().values):
        rows, columns = (slice(k * stride, k * stride + size) for k in (i, j))
        assert found["lat"][i] == pytest.approx(raster["lat"][rows].mean().item())
        assert found["lon"][j] == pytest.approx(raster["lon"][columns].mean().item())
        aspect = np.cos(np.radians(found["lat"][i].item()))
        twin = estimator.estimate(u[None, :, rows, columns], options.get("tau", 0.9), aspect=aspect)
        for name in set(twin) - {"azimuth"}:
            expected = twin[name].item() * (CELL_KM if "range" in name else 1)
            assert found[name][i, j].item() == pytest.approx(expected, rel=2e-3, abs=2e-3), name
        checked += 1
    assert checked >= 4


@pytest.mark.parametrize(("window", "stride"), [(4, 5), (8, 3), (16, 1), (24, 2), (32, 2)])
def test_the_map_equals_the_slow_twin(window, stride):
    raster = spoiled(concentrations(max(window + 3, 20), max(window + 4, 22), 80))
    assert_equals_twin(raster, load_estimator(window), stride, min_land=0.5, tau=0.85)


def test_a_long_record_equals_the_slow_twin():
    assert_equals_twin(concentrations(9, 9, 2500), load_estimator(8), 1)


def weighted_point(network, raster, counts):
    """A cut-out window's `Network.point` as a function of its steps' weights, and `counts` at
    those steps."""
    data = rank_and_censor(raster.values.transpose(1, 2, 0), 0.9)
    batch = make_batch(network, [data], [np.cos(np.radians(raster["lat"].mean().item()))])
    standardized = network.standardize_conditions(batch.conditions)
    learned = network.body.learned(batch.rows, standardized, batch.owner)
    terms = torch.cat([network.body.fixed(batch.rows), learned], dim=1)

    def point(weights):
        summary = network.summary(weights @ terms, batch.conditions)
        return network.point(network.posterior(summary, standardized.expand(len(weights), -1)))

    features = network.linearize(terms.sum(dim=0, keepdim=True), batch.conditions, 1).features
    point.scale = network.resample_scale(features).exp()
    return point, torch.tensor(counts[:, data.score.any(axis=(0, 1))])


def in_units(point, estimator):
    named = from_point(point, estimator.metadata)
    return np.transpose([v.numpy() * (CELL_KM if "range" in n else 1) for n, v in named.items()])


@pytest.mark.parametrize("architecture", ["pooled", "cnn"])
@pytest.mark.parametrize("prior", ["map", "wide"])
def test_the_heads_slopes_equal_autograds(architecture, prior):
    torch.manual_seed(0)
    metadata = Recipe(window=4, architecture=architecture).metadata(get_process("hw", prior))
    network = Network(metadata).requires_grad_(False)
    network.standardize_summary.scale.uniform_(0.5, 2)
    sums = 5 * torch.rand(2, network.body.fixed_size + network.body.learned_size)
    plain = 1 + torch.rand(2, all_conditions(network.realistic))

    def point(sums):
        return network.point(network.posterior(network.summary(sums, plain, 3), plain)).sum(dim=0)

    expected = torch.autograd.functional.jacobian(point, sums).transpose(0, 1)
    torch.testing.assert_close(
        network.linearize(sums, plain, 3).slopes, expected, rtol=1e-3, atol=1e-7
    )


@pytest.mark.parametrize("resamples", [2, 41, 513, 1100])
def test_the_spread_of_resamples_equals_numpys(resamples):
    metadata = load_estimator(4, prior="map").metadata
    rng = torch.Generator().manual_seed(resamples)
    point, influences = torch.randn(7, 5, generator=rng), torch.randn(7, 5, 60, generator=rng) / 9
    counts = torch.tensor(resample_counts(60, resamples, 1, 0))
    found = spread(point, influences, counts, metadata, 3 * resamples)
    logits = point + torch.einsum("wpt,rt->rwp", influences, counts - 1)
    for name, values in from_point(logits, metadata).items():
        twin = [*np.percentile(values, [2.5, 97.5], axis=0), values.std(dim=0)]
        for suffix, expected in zip(("lower", "upper", "sd"), twin, strict=True):
            np.testing.assert_allclose(found[f"{name}_boot_{suffix}"], expected, 1e-3, 1e-4)


def test_bootstrap_spread_is_near_that_of_the_whole_head_on_each_resample():
    scores = special.ndtri(np.concatenate([uniform(16, 16, 276, s) for s in range(15)], axis=2))
    raster = as_raster(
        scores + 0.1 * np.random.default_rng(0).normal(size=scores.shape)
    )  # a nugget
    found = map_dependence(raster, stride=16, bootstrap=200, **RAW).compute()
    estimator, counts, ratios = load_estimator(), resample_counts(276, 200, 1, 0), []
    for j in range(15):
        point, active = weighted_point(
            network_of(estimator), raster[..., 16 * j :][..., :16], counts
        )
        ours = [found[f"{name}_boot_sd"][0, j] for name in estimator.metadata.targets]
        ratios.append(ours / in_units(point(active), estimator).std(axis=0, ddof=1))
    np.testing.assert_allclose(np.median(ratios, axis=0), 1, atol=0.1)


def test_the_bootstrap_equals_resampling_each_window(raster, whole):
    estimator, counts = load_estimator(), resample_counts(len(raster), 30, 3, 0)
    names = list(estimator.metadata.targets)
    for i, j in [(0, 0), (6, 11), (3, 2)]:
        window = raster[:, i : i + 16, j : j + 16]
        point, active = weighted_point(network_of(estimator), window, counts)
        centre, moves = torch.autograd.functional.jvp(point, torch.ones_like(active), active - 1)
        values = in_units(centre + point.scale * moves, estimator)
        twin = [*np.percentile(values, [2.5, 97.5], axis=0), values.std(axis=0, ddof=1)]
        for suffix, expected in zip(("lower", "upper", "sd"), twin, strict=True):
            found = [whole[f"{name}_boot_{suffix}"][i, j] for name in names]
            np.testing.assert_allclose(found, expected, rtol=3e-3, atol=1e-3)


def test_bootstrap_spread_is_near_the_true_sampling_spread():
    records = [uniform(16, 16, 276, seed) for seed in range(40)]
    raster = as_raster(np.concatenate(records, axis=2), south=0)
    found = map_dependence(raster, stride=16, bootstrap=100).compute()
    for name, values in found.items():
        if name in PARAMETERS:
            assert 0.5 < found[f"{name}_boot_sd"].mean() / values.std() < 2, name


@pytest.mark.parametrize("block", [1, 7])
def test_resamples_draw_whole_blocks_and_favour_no_step(block):
    counts = resample_counts(100, 4000, block, seed=0)
    assert (counts.sum(axis=1) == 100).all()
    assert np.abs(counts.mean(axis=0) - 1).max() < 0.07
    neighbours = np.corrcoef(counts[:, 50], counts[:, 51])[0, 1]
    assert neighbours == pytest.approx(1 - 1 / block, abs=0.06)


@pytest.mark.parametrize("tile", [1, 3, 5])
def test_any_tile_size_gives_the_same_map(raster, whole, tile):
    assert_same_map(map_dependence(raster, tile=tile, **OPTIONS).compute(), whole)


@pytest.mark.parametrize("on_disk", [False, True])
def test_any_chunks_give_the_same_map(raster, whole, monkeypatch, tmp_path, on_disk):
    monkeypatch.setattr(staging, "IN_MEMORY_BYTES", 0 if on_disk else 10**9)
    chunked = raster.chunk(time=50, lat=(3, 7, 12), lon=(5, 15, 5, 2))
    lazy = map_dependence(chunked, tile=4, scratch=tmp_path, **OPTIONS)
    assert_same_map(lazy.compute(), whole)
    assert bool(list(tmp_path.glob("*/*.piece"))) == on_disk


def test_axis_order_and_direction_do_not_matter(raster, whole):
    turned = raster.isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat")
    assert_same_map(map_dependence(turned, **OPTIONS).compute(), whole)


def test_increasing_transformations_of_each_cell_do_not_matter(raster, whole):
    power, shift = np.random.default_rng(0).uniform(0.2, 3, (2, *raster.shape[1:]))
    changed = raster.copy(data=raster.values.astype(float) ** power - 100 * shift)
    assert_same_map(map_dependence(changed, **OPTIONS).compute(), whole)


def test_the_map_is_lazy_and_reads_each_chunk_once(raster):
    reads = []

    def read(chunk):
        reads.append(chunk.shape)
        return chunk

    lazy = raster.chunk(time=40)
    lazy = lazy.copy(data=lazy.data.map_blocks(read, meta=lazy.data._meta))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        result = map_dependence(lazy, tile=3)
    assert not reads
    result.compute()
    assert len(reads) == 3


@pytest.mark.parametrize(
    ("stretch", "rotation", "azimuth"), [(3, -np.pi / 4, 135), (0.5, -np.pi / 4, 45), (2, 0, 0)]
)
def test_an_ellipse_keeps_its_direction_on_narrow_cells(stretch, rotation, azimuth):
    u = uniform(16, 16, 600, aspect=0.5, stretch=stretch, rotation=rotation)
    found = map_dependence(as_raster(u, south=59.25)).compute()
    assert abs((found["azimuth"].item() - azimuth + 90) % 180 - 90) < 12
    assert found["axis_ratio"].item() == pytest.approx(max(stretch, 1 / stretch), rel=0.25)


def projected(values, crs, south, west, step):
    import rioxarray  # noqa: F401 (adds .rio)

    y, x = (start + step * np.arange(16) for start in (south, west))
    return xr.DataArray(values, {"y": y, "x": x}, ("time", "y", "x")).rio.write_crs(crs)


def test_ranges_are_in_km_and_azimuths_from_true_north_on_projected_grids():
    u = uniform(16, 16, stretch=3)
    expected = load_estimator().estimate(u[None])
    utm = map_dependence(projected(u, "EPSG:32643", 2e6, 492_500, 1000), **RAW).compute()
    assert utm["range"].item() == pytest.approx(expected["range"].item(), rel=2e-3)
    # At 90E on the polar stereographic grid of Antarctica, the y axis points west.
    polar = map_dependence(projected(u, "EPSG:3031", -7500, 2e6, 1000), **RAW).compute()
    assert polar["azimuth"].item() == pytest.approx((expected["azimuth"].item() - 90) % 180, abs=1)


def test_skewed_cells_get_no_estimate():
    sinusoidal = projected(uniform(16, 16), "ESRI:54008", 5e6, 8e6, 1000)
    found = map_dependence(sinusoidal).compute()
    assert found["flag"].item() == 4
    assert np.isnan(found["range"].item())
