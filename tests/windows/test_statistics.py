import numpy as np
import pytest
import torch

from pm25map.models.windows.bodies import CNN_LAYERS, ConvolutionalBody
from pm25map.models.windows.quiet_steps import groups_of
from pm25map.models.windows.statistics import floors, pair_lags, step_statistics, triple_lags
from pm25map.models.windows.windows import Windows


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


@pytest.mark.parametrize(
    ("size", "stride", "missing"), [(4, 1, 0), (4, 1, 0.5), (7, 2, 0.3), (8, 3, 0), (16, 4, 0.2)]
)
def test_shared_statistics_equal_loops_over_each_window(size, stride, missing):
    rng = np.random.default_rng(size)
    shape = (size + 3, size + 5, 2)
    valid = rng.random(shape) >= missing
    x = np.maximum(rng.normal(size=shape), 0) * valid
    windows = Windows(shape, size, stride)
    mask = torch.tensor(valid).byte() if missing else None
    found = step_statistics(torch.tensor(x).float(), mask, windows).numpy()
    found = found.reshape(-1, *windows.shape, 2)
    assert len(found) == len(floors(size))
    for i, j, t in np.ndindex(*windows.shape, 2):
        cut = np.s_[i * stride : i * stride + size, j * stride : j * stride + size, t]
        expected = plain_statistics(x[cut], valid[cut])
        np.testing.assert_allclose(found[:, i, j, t], expected, rtol=1e-4, atol=1e-7)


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


@pytest.mark.parametrize("length", [21, 3000])
@pytest.mark.parametrize("size", [1, 30, 10_000])
def test_groups_hold_each_wanted_window_once_with_all_its_busy_steps(size, length):
    rng = np.random.default_rng(size)
    score, windows = rng.random((9, 12, length)) < 0.03, Windows((9, 12), 4, 2)
    wanted = rng.random(windows.shape) < 0.7
    groups = groups_of(score, windows, wanted, size)
    assert sorted(np.concatenate([g.windows for g in groups])) == list(np.flatnonzero(wanted))
    for group in groups:
        for number, steps in zip(*group, strict=True):
            i, j = 2 * np.array(np.unravel_index(number, windows.shape))
            busy = np.flatnonzero(score[i : i + 4, j : j + 4].any(axis=(0, 1)))
            assert list(steps[: len(busy)]) == list(busy)
            assert len(set(steps)) == len(steps)


def test_a_long_record_keeps_only_each_windows_busy_steps():
    busy = np.arange(1, 3000, 7)
    score, windows = np.arange(3000) < busy[None, :, None], Windows((1, len(busy)), 1)
    lengths = [g.steps.shape[1] for g in groups_of(score, windows, busy[None] > 0, 1)]
    assert sorted(lengths) == busy.tolist()


@pytest.mark.parametrize(
    ("size", "printed"), [(4, 295_805), (8, 339_453), (16, 643_965), (24, 841_181), (32, 854_493)]
)
def test_cnns_have_the_papers_parameter_counts(size, printed):
    dense = 128_500 + 2_505
    assert sum(w.numel() for w in ConvolutionalBody(size).parameters()) + dense == printed


@pytest.mark.parametrize("size", CNN_LAYERS)
def test_each_cnn_reduces_its_window_to_one_point(size):
    assert ConvolutionalBody(size).convolve(torch.rand(2, size, size)).shape == (2, 256, 1, 1)
