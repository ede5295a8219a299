"""The local statistics of censored scores that the networks read, for every window and step.

Each statistic is a mean over the groups of cells in a window that have values. They come in this
order:

    - Four moments of single cells.
    - For each lag of pairs: the share of pairs in which both cells exceed, the share in which one
      does, the absolute difference, and the squared difference where both exceed.
    - For each lag of triples: the share in which all three exceed, and their squared second
      difference.

Scores are shaped (rows, columns, steps), and are negative where a value is missing. `_terms`
defines the statistics for every device. A GPU sums them over windows with tensor operations. A CPU
uses compiled running sums, which stay in its cache and take half of numpy's time.
"""

import math
from collections.abc import Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from pm25map.models.windows.kernels import compiled
from pm25map.models.windows.windows import Lag, Windows, along, corners

MOMENTS = 4
"""The first statistics: the shares exceeding and censored, the mean score and its mean square."""

_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
# Added to the mean of each of a stencil's terms before its logarithm is taken. Each is about the
# least that one cell of a window can contribute.
_FLOORS = 2e-3, 2e-3, 1e-4, 3e-6

_VECTOR = 16  # single-precision numbers in the widest registers

_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)


class Stencil(NamedTuple):
    """Cells in a line, each `lag` from the last, and the weights of their finite difference."""

    lag: Lag
    weights: tuple[int, ...]
    statistics: tuple[int, int, int, int]
    """The index of the statistic that averages each of four terms, or -1 if the term is unused.
    The terms are: whether all cells exceed, whether only some do, the absolute finite difference,
    and its square where all cells exceed."""


def _lags(distances: set[int], reach: int) -> list[Lag]:
    return [(n * d, e * d) for d in sorted(distances) if 0 < d <= reach for n, e in _DIRECTIONS]


def pair_lags(window: int) -> list[Lag]:
    return _lags({1, 2, min(4, window // 2), window // 2, 3 * window // 4}, window - 1)


def triple_lags(window: int) -> list[Lag]:
    return _lags({1, 2, 3 * window // 8}, (window - 1) // 2)


@cache
def stencils(window: int) -> list[Stencil]:
    """List the single cell, the pairs and the triples, in the order of their statistics."""
    result = [Stencil((0, 0), (1,), (0, 1, 2, 3))]
    first = MOMENTS
    for lag in pair_lags(window):
        result.append(Stencil(lag, (1, -1), (first, first + 1, first + 2, first + 3)))
        first += 4
    for lag in triple_lags(window):
        result.append(Stencil(lag, (1, -2, 1), (first, -1, -1, first + 1)))
        first += 2
    return result


def statistic_count(window: int) -> int:
    return stencils(window)[-1].statistics[-1] + 1


def mirror_order(window: int) -> list[int]:
    """Return the order of the statistics after east and west are exchanged.

    Only the two diagonal directions change places.
    """
    numbers = {stencil[:2]: stencil.statistics for stencil in stencils(window)}
    return [
        number
        for (north, east), weights in numbers
        for number in numbers[(north, -east if north else east), weights]
        if number >= 0
    ]


@cache
def step_inputs(window: int) -> list[tuple[int, int]]:
    """List what a thin network reads at each step. Each input is the mean of two statistics.

    Most inputs average the two diagonal directions, and so hardly depend on the ellipse. Some
    statistics are read alone, and their index is then given twice: the moments, the absolute
    differences up to 4 cells apart, and the nearest second differences. Without those, the ellipse
    has 5 to 13% more error.
    """
    single = list(range(MOMENTS))
    for lag, weights, (_, _, absolute_difference, squared_difference) in stencils(window):
        if len(weights) == 2 and max(lag) <= 4:
            single.append(absolute_difference)
        elif len(weights) == 3 and max(lag) == 1:
            single.append(squared_difference)
    return [
        (place, place if place in single else mirrored)
        for place, mirrored in enumerate(mirror_order(window))
        if place in single or place < mirrored
    ]


def inputs_mirror_order(window: int) -> list[int]:
    """Return the order of the `step_inputs` after east and west are exchanged."""
    inputs = step_inputs(window)
    order = mirror_order(window)
    lines = {place: line for line, pair in enumerate(inputs) for place in pair}
    return [lines[order[place]] for place, _ in inputs]


def floors(window: int) -> Tensor:
    """Return the small constant that is added to each statistic before its logarithm is taken."""
    used = torch.tensor([stencil.statistics for stencil in stencils(window)]) >= 0
    return torch.tensor(_FLOORS).expand(used.shape)[used]


class Means(NamedTuple):
    sums: Tensor
    """Each statistic's sum over the steps, shaped (windows, statistics)."""
    picked: Tensor
    """The lines that were asked for, shaped (lines, places)."""


def signed_scores(score: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return the scores as the networks take them: -1 where a value is missing."""
    return score - ~valid


def window_means(
    score: Tensor, windows: Windows, places: Tensor, lines: Sequence[tuple[int, ...]] | None = None
) -> Means:
    """Compute each window's statistics: their sums over all steps, and their values at `places`.

    `places` are flat indices into (window rows, window columns, steps), and those of one window
    must be consecutive. Each entry of `lines` lists statistics, whose mean becomes one line of the
    result. By default each statistic has its own line.
    """
    count = statistic_count(windows.size)
    lines = [(number,) for number in range(count)] if lines is None else lines
    targets = np.full(count + 1, -1)  # the last one is for unused terms
    shares = np.zeros(count + 1, np.float32)
    for line, numbers in enumerate(lines):
        targets[[*numbers]], shares[[*numbers]] = line, 1 / len(set(numbers))
    compute = _with_loops if score.device.type == "cpu" else _with_tensors
    return compute(score, windows, places, targets, shares)


def _terms(lowest: Any, highest: Any, difference: Any) -> tuple[Any, Any, Any, Any, Any]:
    """Return whether all of a stencil's cells have values, and then its four terms.

    The arguments are the stencil's lowest score, its highest score and its finite difference, as
    numbers or as tensors. For a single cell, `highest` must be positive, so that the second term
    says whether the cell is censored.
    """
    usable, all_exceed = lowest >= 0, lowest > 0
    size = abs(difference) * usable
    return usable, all_exceed, (lowest == 0) & (highest > 0), size, size * size * all_exceed


def _with_tensors(
    score: Tensor, windows: Windows, places: Tensor, targets: np.ndarray, shares: np.ndarray
) -> Means:
    sums = []
    picked = score.new_zeros((targets.max() + 1, len(places)))
    for stencil in stencils(windows.size):
        cells = along(score, stencil.lag, len(stencil.weights))
        difference = cells[0]
        for cell, weight in zip(cells[1:], stencil.weights[1:], strict=True):
            difference = difference.add(cell, alpha=weight)
        highest = reduce(torch.maximum, cells) if len(cells) > 1 else 1
        usable, *terms = _terms(reduce(torch.minimum, cells), highest, difference)
        counts = windows.total(usable.view(torch.uint8)).clamp(min=1)
        for number, term in zip(stencil.statistics, terms, strict=True):
            if number < 0:
                continue
            means = windows.total(term if term.is_floating_point() else term.view(torch.uint8))
            means = means / counts
            sums.append(means.sum(dim=-1).flatten())
            if targets[number] >= 0:
                picked[targets[number]].add_(means.take(places), alpha=float(shares[number]))
    return Means(torch.stack(sums, dim=1), picked)


def _with_loops(
    score: Tensor, windows: Windows, places: Tensor, targets: np.ndarray, shares: np.ndarray
) -> Means:
    count = math.prod(windows.shape)
    steps = score.shape[-1]
    # The loops take half the time if steps fill whole vector registers, and memory is aligned.
    padded = functional.pad(score, (0, -steps % _VECTOR), value=-1).contiguous().numpy()
    scratch = torch.empty((5, *padded.shape[1:]), dtype=torch.int32).numpy()
    # Numpy asks the system for huge pages, which fill many times faster than torch's.
    picked = np.empty((targets.max() + 1, len(places)), np.float32)
    sums = np.empty((count, len(targets)), np.float32)
    is_filled = np.zeros(len(picked), bool)
    block = padded, windows.size, windows.stride, _scale(padded.max(initial=0), windows.size)
    output = *_by_window(places.numpy(), count, steps), targets, shares, is_filled, picked, sums
    for stencil in stencils(windows.size):
        _sweep(*block, *_as_arrays(stencil), scratch, *output)
    return Means(torch.from_numpy(sums[:, :-1]), torch.from_numpy(picked))


def _scale(highest_score: float, size: int) -> np.float32:
    """Return the power of two by which terms are multiplied before they are rounded to integers.

    A running sum of integers is exact, whereas one of floats keeps rounding errors from cells that
    have left the window. The scale keeps the largest sum, that of squared second differences,
    within 32 bits.
    """
    largest_sum = (2 * max(math.ceil(highest_score), 2) * size) ** 2
    return np.float32(2 ** math.floor(math.log2(2**31 / largest_sum)))


@cache
def _as_arrays(stencil: Stencil) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the offsets and weights of a stencil's three cells, and its statistics' indices.

    A shorter stencil repeats its last cell with weight zero, so that one loop serves all.
    """
    spare = 0, 3 - len(stencil.weights)
    cells = np.pad(corners(stencil.lag, len(stencil.weights)), (spare, (0, 0)), "edge")
    return cells, np.pad(stencil.weights, spare).astype(np.float32), np.array(stencil.statistics)


_terms_of_numbers = compiled(_terms)


@compiled
def _by_window(places: np.ndarray, windows: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the step of each place, and the start and stop of each window's run of places."""
    steps = np.empty(len(places), np.uint32)
    spans = np.zeros((windows, 2), np.uint64)
    k = 0
    while k < len(places):
        window = places[k] // length
        spans[window, 0] = k
        while k < len(places) and 0 <= places[k] - window * length < length:
            steps[k] = places[k] - window * length
            k += 1
        spans[window, 1] = k
    return steps, spans


@compiled
def _sweep(
    score: np.ndarray,
    size: int,
    stride: int,
    scale: float,
    cells: np.ndarray,
    weights: np.ndarray,
    numbers: np.ndarray,
    strips: np.ndarray,
    steps: np.ndarray,
    spans: np.ndarray,
    targets: np.ndarray,
    shares: np.ndarray,
    is_filled: np.ndarray,
    picked: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Compute one stencil's statistics, window by window.

    `strips` holds the sums of the five `_terms` over a window's height, for each column and step.
    They move north by adding one row and subtracting another. A window's sums then move east over
    the strips in the same way.
    """
    rows, columns, length = score.shape
    height, width = size - cells[:, 0].max(), size - cells[:, 1].max()
    flat = score.reshape(rows, -1)
    missing = np.full(columns * length, -1, np.float32)
    totals, means = np.empty((5, length), np.int32), np.empty((4, length), np.float32)
    units = np.array([1, 1, 1 / scale, 1 / scale], np.float32)
    strips[:] = 0
    window = 0
    for row in range(rows - size + height):
        entering = _cells_of(flat, row, cells, length)
        leaving = (missing, missing, missing)
        if row >= height:
            leaving = _cells_of(flat, row - height, cells, length)
        count = (columns - size + width) * length
        _move_strips(strips.reshape(5, -1), count, entering, leaving, weights, scale)
        if row < height - 1 or (row - height + 1) % stride:
            continue
        totals[:] = 0
        for column in range(columns - size + width):
            _move_totals(totals, strips, column, width)
            if column < width - 1 or (column - width + 1) % stride:
                continue
            over_steps = _divide(totals, means)
            for term in range(4):
                number = numbers[term]
                sums[window, number] = over_steps[term] * units[term]
                line = targets[number]
                factor = shares[number] * units[term]
                if line >= 0:
                    _pick(means[term], steps, spans[window], factor, is_filled[line], picked[line])
            window += 1
    for number in numbers:
        if targets[number] >= 0:
            is_filled[targets[number]] = True


@compiled
def _cells_of(flat: np.ndarray, row: int, cells: np.ndarray, length: int) -> tuple[np.ndarray, ...]:
    """Return the first, second and third cells of a row's stencils, by column and then by step."""
    return (
        flat[row + cells[0, 0], cells[0, 1] * length :],
        flat[row + cells[1, 0], cells[1, 1] * length :],
        flat[row + cells[2, 0], cells[2, 1] * length :],
    )


@compiled
def _move_strips(
    strips: np.ndarray, count: int, entering: Any, leaving: Any, weights: np.ndarray, scale: float
) -> None:
    """Add the terms of one row of stencils, and subtract those of another."""
    first, second, third = weights[0], weights[1], weights[2]
    least = _ZERO if second else _ONE
    for k in range(count):
        a, b, c = entering[0][k], entering[1][k], entering[2][k]
        new = _terms_of_numbers(
            min(a, b, c), max(a, b, c, least), first * a + second * b + third * c
        )
        a, b, c = leaving[0][k], leaving[1][k], leaving[2][k]
        old = _terms_of_numbers(
            min(a, b, c), max(a, b, c, least), first * a + second * b + third * c
        )
        strips[0, k] += new[0] - old[0]
        strips[1, k] += new[1] - old[1]
        strips[2, k] += new[2] - old[2]
        strips[3, k] += np.int32(new[3] * scale + _HALF) - np.int32(old[3] * scale + _HALF)
        strips[4, k] += np.int32(new[4] * scale + _HALF) - np.int32(old[4] * scale + _HALF)


@compiled
def _move_totals(totals: np.ndarray, strips: np.ndarray, column: int, width: int) -> None:
    """Add the strips of one column, and subtract those of the column that leaves the window."""
    for term in range(5):
        if column < width:
            for step in range(totals.shape[1]):
                totals[term, step] += strips[term, column, step]
        else:
            for step in range(totals.shape[1]):
                totals[term, step] += (
                    strips[term, column, step] - strips[term, column - width, step]
                )


@compiled
def _divide(totals: np.ndarray, means: np.ndarray) -> tuple[np.float32, ...]:
    """Fill in the four terms' means over the stencils that have values, and give their sums."""
    first = second = third = fourth = _ZERO
    for step in range(totals.shape[1]):
        weight = _ONE / max(np.float32(totals[0, step]), _ONE)
        means[0, step] = a = np.float32(totals[1, step]) * weight
        means[1, step] = b = np.float32(totals[2, step]) * weight
        means[2, step] = c = np.float32(totals[3, step]) * weight
        means[3, step] = d = np.float32(totals[4, step]) * weight
        first, second, third, fourth = first + a, second + b, third + c, fourth + d
    return first, second, third, fourth


@compiled
def _pick(
    means: np.ndarray,
    steps: np.ndarray,
    span: np.ndarray,
    factor: float,
    adds: bool,
    line: np.ndarray,
) -> None:
    """Copy or add a window's means at the wanted steps to its span of a line."""
    if adds:
        for k in range(span[0], span[1]):
            line[k] += factor * means[steps[k]]
    else:
        for k in range(span[0], span[1]):
            line[k] = factor * means[steps[k]]
