import numpy as np
import pytest
from scipy import special, stats

from pm25map.record.ranks import censor_exact, rank_and_censor, split_steps


def plain_scores(values, tau):
    ranks = stats.rankdata(values, axis=-1, nan_policy="omit")
    u = ranks / (np.isfinite(values).sum(axis=-1, keepdims=True) + 1)
    return np.where(u > tau + 1e-12, special.ndtri(u) - special.ndtri(tau), 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("seed", range(25))
def test_scores_and_ties_equal_scipys_average_ranks(seed, dtype):
    rng = np.random.default_rng(seed)
    tau, steps = rng.choice([0.5, 0.8, 0.9, 0.95]), rng.integers(30, 300)
    values = np.round(rng.normal(rng.normal(0, 2), 1, (3, 4, steps)), rng.integers(0, 5))
    values[rng.random(values.shape) < rng.choice([0, 0.1])] = np.nan
    data, expected = rank_and_censor(values.astype(dtype), tau), plain_scores(values, tau)
    np.testing.assert_allclose(data.score, expected, atol=1e-6)
    for cell in np.ndindex(3, 4):
        top = values[cell][expected[cell] > 0]
        assert data.land[cell] == bool(top.size)
        assert data.ties[cell] == pytest.approx(1 - len(set(top)) / top.size if top.size else 0)


def test_a_rank_exactly_at_tau_is_censored():
    assert np.count_nonzero(rank_and_censor(np.arange(99.0)[None, None], 0.9).score) == 9


def test_double_precision_differences_are_not_ties():
    values = 1 + 1e-12 * np.random.default_rng(0).permutation(100)[None, None]
    assert rank_and_censor(values, 0.9).ties.item() == 0


def test_signed_zeros_tie_and_infinities_are_missing():
    values = np.array([[[*range(-17, 0), -0.0, 0.0, np.inf]]], np.float32)
    data = rank_and_censor(values, 0.8)
    assert data.score[0, 0, -3] == data.score[0, 0, -2] > 0
    assert data.score[0, 0, -1] == 0
    assert not data.valid[0, 0, -1]


def test_constant_empty_and_gappy_cells_are_not_land():
    values = np.random.default_rng(0).random((1, 5, 100))
    values[0, 0], values[0, 1], values[0, 2, :11], values[0, 3, :10] = 7, np.nan, np.nan, np.nan
    data = rank_and_censor(values, 0.9, max_missing=0.1)
    assert data.land.tolist() == [[False, False, False, True, True]]
    assert not data.valid[~data.land].any()
    assert not data.score[~data.land].any()


def test_long_records_are_ranked_in_parts_that_span_the_whole():
    parts = split_steps(2500, 3)
    assert sorted(np.concatenate(parts)) == list(range(2500))
    assert [len(part) for part in parts] == [834, 833, 833]
    assert all(abs(part.mean() - 1250) < 80 for part in parts)
    values = np.random.default_rng(0).random((2, 2, 2500))
    data = rank_and_censor(values, 0.9, longest=1200)
    for part in parts:
        expected = plain_scores(values[..., part], 0.9)
        np.testing.assert_allclose(data.score[..., part], expected, atol=1e-6)


def test_exact_margins_are_not_ranked():
    score = censor_exact(np.array([[[0.1, 0.9, 0.975, 1.0]]]), 0.9).score.ravel()
    np.testing.assert_allclose(score[:3], [0, 0, 1.959964 - 1.281552], atol=1e-5)
    assert np.isfinite(score[3])
