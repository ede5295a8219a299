import itertools

import numpy as np
import pytest
import torch

from pm25map import Recipe, get_process
from pm25map.models.windows.bodies import WARPED, warped_statistics
from pm25map.models.windows.conditions import all_conditions
from pm25map.models.windows.network import Network
from pm25map.models.windows.windows import Windows


def scores(rows, columns, steps):
    """From steps that are nearly all censored to steps that exceed everywhere."""
    noise = np.random.default_rng(rows).standard_normal((rows, columns, steps))
    return torch.tensor(np.maximum(noise + np.linspace(-2, 5, steps), 0), dtype=torch.float32)


def plain_twin(score):
    size, floor = len(score), 3e-5
    excess = score + score**2 / 4
    rise = excess - excess.min()
    found = [score.min() + 0.01, rise.mean(), rise.max() / rise.mean() + floor]

    def squares(field, stencil):
        """Each placement's squared sum, and which of its cells exceed."""
        for i, j in itertools.product(range(size), repeat=2):
            cells = [(i + north, j + east) for north, east in stencil]
            if all(0 <= index < size for cell in cells for index in cell):
                total = np.dot([field[cell] for cell in cells], [*stencil.values()])
                yield total**2, [score[cell] > 0 for cell in cells]

    for origin in (0.006, 0.06, 0.5):
        z = (rise / rise.mean() + origin) ** 0.25
        rim = np.concatenate([z[[0, -1]].ravel(), z[:, [0, -1]].ravel()])
        found += [z.prod() ** (1 / z.size), z.mean(), rim.mean() / z.mean()]
        found += [z.var() + floor, np.mean((rim - z.mean()) ** 2) + floor]
        for order, north, east in (1, 0, 1), (1, 1, 1), (1, 0, 2), (2, 0, 1), (2, 1, 1), (3, 0, 1):
            weights, sums = np.poly([1] * order), np.zeros(2)
            for a, b in (north, east), (east, -north):
                stencil = {(k * a, k * b): weight for k, weight in enumerate(weights)}
                sums += np.mean(
                    [(s * all(up), s * (not all(up))) for s, up in squares(z, stencil)], 0
                )
            found += [*sums + floor]
        twist = {(0, 0): 1, (0, 1): -1, (1, 0): -1, (1, 1): 1}
        laplacian = {(0, 0): -4, (0, 1): 1, (0, -1): 1, (1, 0): 1, (-1, 0): 1}
        found.append(np.mean([s * all(up) for s, up in squares(z, twist)]) + floor)
        found.append(np.mean([s * up[0] for s, up in squares(z, laplacian)]) + floor)
    return np.log(found)


@pytest.mark.parametrize("size", [4, 7])
def test_the_statistics_equal_a_plain_twins(size):
    score = scores(size, size, 12)
    score = score[..., score.amax(dim=(0, 1)) > 0]
    expected = [plain_twin(step.double().numpy()) for step in score.unbind(-1)]
    np.testing.assert_allclose(warped_statistics(score).T, expected, atol=2e-4)


def test_turning_or_mirroring_a_window_changes_nothing():
    score = scores(6, 6, 20)
    for moved in (score.flip(0), score.rot90(), score.transpose(0, 1)):
        torch.testing.assert_close(
            warped_statistics(moved), warped_statistics(score), atol=1e-4, rtol=0
        )


def test_a_flat_step_has_finite_statistics():
    found = warped_statistics(torch.tensor([0.0, 2.0]).expand(5, 5, 2))
    assert found.shape == (WARPED, 2)
    assert found.isfinite().all()


@pytest.mark.parametrize("stride", [1, 2])
def test_a_tiles_terms_equal_those_of_its_windows_cut_out(stride):
    recipe = Recipe(window=4, architecture="warped")
    body = Network(recipe.metadata(get_process("hw", "map"))).requires_grad_(False).body
    score, windows = scores(7, 9, 10), Windows((7, 9), 4, stride)
    count = np.prod(windows.shape)
    standardized = torch.randn(
        count, all_conditions(False), generator=torch.Generator().manual_seed(0)
    )
    described = body.describe(score, windows, torch.arange(count * 10))
    found = torch.cat(body.terms(described.unflatten(1, (count, 10)), standardized))
    for number, corner in enumerate(np.ndindex(windows.shape)):
        i, j = np.multiply(corner, stride)
        cells = score[i : i + 4, j : j + 4].contiguous()
        rows, busy = body.rows(cells), cells.amax(dim=(0, 1)) > 0
        learned = body.learned(rows, standardized, torch.full((10,), number)) * busy[:, None]
        expected = torch.cat([body.fixed(rows), learned], dim=1)
        torch.testing.assert_close(found[:, number].T, expected, atol=1e-4, rtol=1e-4)
