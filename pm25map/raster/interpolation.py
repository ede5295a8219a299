"""Tell from a raster's values that they were interpolated from another grid.

A new cell that falls between old ones is their mean, and one that falls on an old cell is a copy.
So the field is smoother in some cells than in others, and those form regular bands, the moiré
pattern of the two grids. The test looks for a peak in the spectrum of the cells' roughness.

There is no such pattern if the grid was only shifted, or if many old cells were averaged.
"""

import math

import dask.threaded
import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from pm25map.raster.values import sample_of

_VALUES = 250_000  # the size of the sample, as far as the limits on its steps allow
_STEPS = 6, 24
_LEAST_SIDE, _SIDE = 16, 48  # of a patch, in cells; over a larger one the bands would bend
_MOST_PATCHES = 9
_FEWEST_BANDS = 2.2  # across a patch; mountains and plains make broader ones
_NEAR = np.arange(-10, 11)  # the frequencies about a peak that show its background
_SEAM_JUMP, _SEAM_SHARE = 2, 0.25
"""A grid line is a seam if, along this share of it, neighbours differ by this factor more across it
than beside it."""
_LEAST_AMPLITUDE = 0.025
_LEAST_PROMINENCE, _SCATTER = 4.5, 2.0
"""The median patch's peak must exceed its background by the first factor, plus the second divided
by the root of the number of patches. Noise alone gives about 3."""


def is_interpolated(raster: np.ndarray | xr.DataArray) -> bool:
    """Whether values shaped (steps, rows, columns) have the bands that interpolation leaves."""
    if len(raster) < 2 or min(raster.shape[1:]) < _LEAST_SIDE:
        return False
    # To choose a scheduler by itself, Dask would spend 0.15 s on importing its distributed one.
    (sample,) = dask.compute(raster[tested_part(raster.shape)], scheduler=dask.threaded.get)
    values = np.asarray(sample)
    with np.errstate(invalid="ignore"):
        # Changes between steps are free of the fixed pattern of towns and hills.
        patches = [np.diff(patch.astype(float), axis=0) for patch in _patches(values)]
        peaks = [(0, 0) if _has_seam(p) else _highest_peak(_roughness(p)) for p in patches]
    amplitude, prominence = np.median(peaks, axis=0)
    least_prominence = _LEAST_PROMINENCE + _SCATTER / math.sqrt(len(peaks))
    return bool(amplitude > _LEAST_AMPLITUDE and prominence > least_prominence)


def tested_part(shape: tuple[int, ...]) -> tuple[slice, slice, slice]:
    """The slices that `is_interpolated` reads: the first steps, which lie together in files, and
    the middle of the grid. A small grid needs more steps.
    """
    _, rows, columns = sample_of(shape)
    return slice(int(np.clip(_VALUES // math.prod(shape[1:]), *_STEPS))), rows, columns


def _patches(values: np.ndarray) -> list[np.ndarray]:
    """A few boxes from all over the grid, among those with most values."""
    height, width = (min(size, _SIDE) for size in values.shape[1:])
    has_values = sliding_window_view(np.isfinite(values).any(axis=0), (height, width))
    counts = has_values[:: height // 2, :: width // 2].sum(axis=(2, 3))
    corners = np.argwhere(counts >= 0.8 * counts.max()) * [height // 2, width // 2]
    chosen = corners[:: math.ceil(len(corners) / _MOST_PATCHES)]
    return [values[:, row : row + height, column : column + width] for row, column in chosen]


def _has_seam(changes: np.ndarray) -> bool:
    """Whether neighbours differ much more across some grid line than beside it. Interpolation
    leaves no such line, and a mosaic of unlike fields would otherwise pass for bands."""
    for along_rows in (changes, changes.swapaxes(1, 2)):
        jumps = np.nansum(np.abs(np.diff(along_rows, axis=2)), axis=0)
        beside = np.maximum(jumps[:, :-2], jumps[:, 2:])
        if ((jumps[:, 1:-1] > _SEAM_JUMP * beside).mean(axis=0) > _SEAM_SHARE).any():
            return True
    return False


def _roughness(changes: np.ndarray) -> np.ndarray:
    """The share of each cell's variation that is at the finest scale, from 0 to 1, or NaN."""
    fine = np.abs(np.diff(np.diff(changes, 2, axis=1), 2, axis=2))
    across = changes[:, 2:] - changes[:, :-2]
    shares = fine / (fine + np.abs(across[..., 2:] - across[..., :-2]))
    return np.nansum(shares, axis=0) / np.isfinite(shares).sum(axis=0)


def _highest_peak(plane: np.ndarray) -> tuple[float, float]:
    """The amplitude of the strongest wave, and its ratio to those of nearby frequencies."""
    known = np.isfinite(plane)
    if known.sum() < _LEAST_SIDE**2 / 2:
        return 0, 0
    centred = np.where(known, plane - plane[known].mean(), 0)
    padded = 2 * np.array(plane.shape)
    amplitudes = 2 * np.abs(np.fft.fft2(centred, tuple(padded))) / known.sum()
    bands = np.hypot(*np.ix_(*map(np.fft.fftfreq, padded))) * min(plane.shape)
    row, column = np.unravel_index((amplitudes * (bands > _FEWEST_BANDS)).argmax(), tuple(padded))
    around = amplitudes.take(row + _NEAR, 0, mode="wrap").take(column + _NEAR, 1, mode="wrap")
    return amplitudes[row, column], amplitudes[row, column] / max(np.median(around), 1e-12)
