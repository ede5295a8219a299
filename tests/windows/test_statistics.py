import numpy as np
import pytest
import torch

from pm25map.models.windows import bootstrap, window_means
from pm25map.models.windows.bodies import CNN_LAYERS, ConvolutionalBody
from pm25map.models.windows.kernels import linear
from pm25map.models.windows.sweep import SIZES, blocks_of, groups_of
from pm25map.models.windows.window_means import floors, pair_lags, step_inputs, triple_lags
from pm25map.models.windows.windows import Windows
from pm25map.record.ranks import censor_exact


def plain_statistics(x, valid):
    """One window at one step, by loops over cells."""
    size = len(x)

    def groups(lag, points):
        found = []
        for i, j in np.ndindex(size, size):
            cells = [(i + k * lag[0], j + k * lag[1]) for k in range(points)]
            if all(0 <= a < size and 0 <= b < size and valid[a, b] for a, b in cells):
                found.append([x[cell] for cell in cells])
        return np.reshape(found, (-1, points)).T

    (a,) = groups((0, 0), 1)
    terms = [a > 0, a == 0, a, a**2]
    for lag in pair_lags(size):
        a, b = groups(lag, 2)
        both = (a > 0) & (b > 0)
        terms += [both, (a > 0) != (b > 0), abs(a - b), both * (a - b) ** 2]
    for lag in triple_lags(size):
        a, b, c = groups(lag, 3)
        terms += [a * b * c > 0, (a * b * c > 0) * (a - 2 * b + c) ** 2]
    return [term.mean() if term.size else 0 for term in terms]


@pytest.fixture(params=["the CPU's loops", "the GPU's tensors"])
def means_of(request, monkeypatch):
    if "GPU" in request.param:
        monkeypatch.setattr(window_means, "_with_loops", window_means._with_tensors)
    return window_means.window_means


@pytest.mark.parametrize(
    ("size", "stride", "missing"), [(4, 1, 0), (4, 1, 0.5), (7, 2, 0.3), (8, 3, 0), (16, 4, 0.2)]
)
def test_shared_statistics_equal_loops_over_each_window(means_of, size, stride, missing):
    rng = np.random.default_rng(size)
    shape = (size + 3, size + 5, 2)
    valid = rng.random(shape) >= missing
    x = np.maximum(rng.normal(size=shape), 0) * valid
    windows = Windows(shape, size, stride)
    places = torch.arange(np.prod(windows.shape) * 2)
    found = means_of(torch.tensor(x - ~valid).float(), windows, places).picked.numpy()
    found = found.reshape(-1, *windows.shape, 2)
    assert len(found) == len(floors(size))
    for i, j, t in np.ndindex(*windows.shape, 2):
        cut = np.s_[i * stride : i * stride + size, j * stride : j * stride + size, t]
        expected = plain_statistics(x[cut], valid[cut])
        np.testing.assert_allclose(found[:, i, j, t], expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_window_sums_equal_numpys_for_any_size_and_stride(seed, dtype):
    rng = np.random.default_rng(seed)
    size, stride = rng.integers([2, 1], [41, 6])
    field = size + rng.integers(0, 12, 2)
    lag = rng.integers(0, size, 2)
    plane = (rng.random((*field - lag, 3)) < [0.01, 0.5, 1]).astype(dtype)
    views = np.lib.stride_tricks.sliding_window_view(plane, size - lag, axis=(0, 1))
    expected = views[::stride, ::stride].sum(axis=(-2, -1), dtype=float)
    windows = Windows(field, size, stride)
    assert (windows.total(plane) == expected).all()
    assert (windows.total(torch.from_numpy(plane)).numpy() == expected).all()


@pytest.mark.parametrize("seed", range(10))
def test_sums_and_chosen_lines_follow_from_each_steps_statistics(means_of, seed):
    rng = np.random.default_rng(seed)
    size, stride, steps = rng.choice([4, 7, 8, 16, 24]), rng.integers(1, 4), [9, 300][seed % 5 == 0]
    shape = (*(size + rng.integers(0, 6, 2)), steps)
    score = np.maximum(rng.normal(rng.uniform(-1, 3), 1, shape), 0)
    score = torch.tensor(np.where(rng.random(shape) < 0.3 * (seed % 2), -1, score)).float()
    windows = Windows(shape, size, stride)
    every = torch.arange(np.prod(windows.shape) * steps).view(-1, steps)
    each = means_of(score, windows, every.flatten()).picked
    places = every[rng.permutation(len(every))[:5]][:, rng.permutation(steps)[:7]].flatten()
    sums, lines = means_of(score, windows, places, step_inputs(size))
    torch.testing.assert_close(sums, each.unflatten(1, (-1, steps)).sum(-1).T, rtol=1e-4, atol=1e-6)
    twins = each[torch.tensor(step_inputs(size))].mean(dim=1)
    torch.testing.assert_close(lines, twins[:, places], rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("size", [4, 16, 64])
def test_running_sums_keep_no_trace_of_cells_outside_the_window(size):
    """The scores are as rough and as high as exact margins can make them, so none may overflow."""
    rough = np.where(np.indices((size + 9, size + 9, 1)).sum(axis=0) % 2, 5.2, 1e-6)
    rough[9:, 9:] *= np.random.default_rng(size).random((size, size, 1)) < 0.1
    score, windows = torch.tensor(rough).float(), Windows(rough.shape, size)
    among_others = window_means.window_means(score, windows, torch.tensor([0, 99])).picked
    last = score[9:, 9:], Windows((size, size), size), torch.tensor([0])
    assert among_others[:, 1].equal(window_means.window_means(*last).picked[:, 0])
    expected = plain_statistics(rough[:size, :size, 0], np.ones((size, size), bool))
    np.testing.assert_allclose(among_others[:, 0], expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("count", [2, 3, 20, 41, 1000])
def test_the_resamples_percentiles_and_deviation_equal_numpys(count):
    smooth = np.random.default_rng(count).normal([[0], [50], [-3]], 1, (3, count))
    lines = np.vstack([smooth, smooth.round(), smooth.clip(0), np.exp(9 * smooth[0])])
    lines = lines.astype(np.float32)
    expected = *np.quantile(lines, [0.025, 0.975], axis=1), lines.astype(float).std(1, ddof=1)
    np.testing.assert_allclose(bootstrap._describe(torch.tensor(lines)), expected, 1e-4, 1e-6)


@pytest.mark.parametrize("count", [1, 640, 1001])
def test_the_quicker_matrix_product_equals_numpys(count):
    rng = np.random.default_rng(count)
    values, weight, bias = (rng.normal(size=shape) for shape in ((2, count, 70), (50, 70), 50))
    x, w, b = (torch.tensor(array).float() for array in (values, weight, bias))
    with torch.no_grad():
        np.testing.assert_allclose(linear(x, w, b), values @ weight.T + bias, atol=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_blocks_hold_each_wanted_windows_busy_steps_exactly_once(seed):
    rng = np.random.default_rng(seed)
    length, stride, whole = rng.choice([40, 700]), rng.integers(1, 3), seed % 2 == 0
    data = censor_exact(rng.random((11, 14, length)), 0.97)
    windows = Windows((11, 14), 4, stride)
    wanted = rng.random(windows.shape) < 0.7
    sizes = SIZES["cpu"]._replace(span=6, window_steps=3000, rows=rng.choice([1, 30, 10_000]))
    held = np.zeros((wanted.sum(), length), int)
    for block in blocks_of(data, windows, wanted, sizes, whole):
        assert whole or len(block.steps) <= sizes.steps
        corners = np.unravel_index(block.numbers, block.windows.shape)
        where = np.transpose(corners) + [cells.start // stride for cells in block.cells]
        assert (np.argwhere(wanted)[block.lines] == where).all()
        lines = [steps for group in block.groups for steps in group.steps]
        for line, steps in zip(block.lines, lines, strict=True):
            np.add.at(held[line], block.steps[steps], 1)
    views = np.lib.stride_tricks.sliding_window_view(data.score, (4, 4), axis=(0, 1))
    busy = views[::stride, ::stride].any(axis=(-2, -1))[wanted]
    assert (held[busy] == 1).all() and held.max() == 1


def test_a_group_of_one_window_has_no_quiet_steps():
    counts = np.arange(1, 3000, 7)
    groups = groups_of(np.arange(len(counts)), np.arange(3000) < counts[:, None], 1)
    assert sorted(group.steps.shape[1] for group in groups) == counts.tolist()


@pytest.mark.parametrize(
    ("size", "printed"), [(4, 295_805), (8, 339_453), (16, 643_965), (24, 841_181), (32, 854_493)]
)
def test_cnns_have_the_papers_parameter_counts(size, printed):
    dense = 128_500 + 2_505
    assert sum(w.numel() for w in ConvolutionalBody(size).parameters()) + dense == printed


@pytest.mark.parametrize("size", CNN_LAYERS)
def test_each_cnn_reduces_its_window_to_one_point(size):
    assert ConvolutionalBody(size).convolve(torch.rand(2, size, size)).shape == (2, 256, 1, 1)
