"""From the values of cells in memory to every layer of their windows, for maps and single fits."""

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import torch

from pm25map.estimator.devices import choose_device, one_thread
from pm25map.estimator.doubts import doubts
from pm25map.estimator.estimator import network_of
from pm25map.estimator.sweep import Sweep
from pm25map.estimator.windows import Windows
from pm25map.layers import NO_ESTIMATE, Flag
from pm25map.mapping import chi
from pm25map.mapping.ground import Ground
from pm25map.mapping.resampling import resample_counts
from pm25map.margins.land import is_land_enough
from pm25map.margins.preparation import prepare
from pm25map.margins.ranks import Exceedances
from pm25map.margins.time_structure import Ratio, time_structure

if TYPE_CHECKING:
    from pm25map.mapping.job import MapJob

Layers = dict[str, np.ndarray]

_counts = lru_cache(maxsize=1)(resample_counts)


@dataclass(frozen=True)
class Ranked:
    """All that is worked out cell by cell, and so serves every window size."""

    data: Exceedances
    structure: dict[str, Ratio] | None
    """None without land."""

    def crop(self, *cells: slice) -> "Ranked":
        structure = self.structure and {
            name: Ratio(*(plane[cells] for plane in ratio))
            for name, ratio in self.structure.items()
        }
        return Ranked(self.data.crop(*cells), structure or None)


@one_thread()
def rank_tile(job: "MapJob", values: np.ndarray) -> Ranked:
    data = prepare(values, job.settings, job.timeline, job.estimator.metadata.support)
    return Ranked(data, time_structure(data, job.timeline) if data.land.any() else None)


@one_thread()
def map_tile(
    job: "MapJob", ranked: Ranked, rows: slice, columns: slice, inside: np.ndarray | None
) -> Layers:
    """The layers of these windows of the job."""
    ground = Ground.at(job.grid, job.centres.y[rows], job.centres.x[columns])
    return estimate_windows(job, ranked.data, ground, inside, ranked.structure)


def estimate_windows(
    job: "MapJob",
    data: Exceedances,
    ground: Ground,
    inside: np.ndarray | None = None,
    structure: dict[str, Ratio] | None = None,
) -> Layers:
    """Estimates in km and from true north, NaN where there are none, and their flags."""
    about = job.estimator.metadata
    windows = Windows(data.land.shape, about.window, job.settings.stride)
    flag = Flag.NOT_ENOUGH_LAND * ~is_land_enough(windows.mean_of(data.land), job.settings.min_land)
    flag |= Flag.UNSUPPORTED_CELL_SHAPE * ~ground.served_by(about.support)
    if inside is not None:
        flag |= Flag.OUTSIDE_REGION * ~inside
    wanted = flag & NO_ESTIMATE == 0
    if not wanted.any():
        return dict.fromkeys(job.layers, np.full(windows.shape, np.nan)) | {"flag": flag}
    layers = _estimate(job, data, windows, np.where(wanted, ground.aspect, 1.0), wanted)
    for name, planes in (structure or time_structure(data, job.timeline)).items():
        layers[name] = windows.ratio(*planes)
    flag |= doubts(layers, data, windows, about) * wanted
    kept = {name: np.where(wanted, v, np.nan) for name, v in ground.convert(layers).items()}
    return kept | {"flag": flag}


def _estimate(
    job: "MapJob", data: Exceedances, windows: Windows, aspect: np.ndarray, wanted: np.ndarray
) -> Layers:
    settings, about, counts = job.settings, job.estimator.metadata, None
    if settings.bootstrap:
        steps = data.score.shape[-1]
        counts = torch.from_numpy(_counts(steps, settings.bootstrap, settings.block, settings.seed))
    network, device = network_of(job.estimator), choose_device(job.device)
    layers = Sweep(network, about, settings.stride, counts, device)(data, aspect, wanted)
    if "chi_fitted" in job.layers and "chi_fitted" not in layers:
        layers["chi_fitted"] = chi.fitted_chi(layers, about, aspect, settings.tau)
    layers["chi_empirical"] = chi.empirical_chi(data, windows)
    return layers
