"""Estimate every layer of the windows of one tile in memory, for maps and for single fits."""

from functools import lru_cache

import numpy as np
import torch

from pm25map.layers import NO_ESTIMATE, Flag
from pm25map.models.windows import chi
from pm25map.models.windows.devices import choose_device, one_thread
from pm25map.models.windows.doubts import doubts, mark_interpolated
from pm25map.models.windows.estimator import network_of
from pm25map.models.windows.model import WindowModel, resample_counts
from pm25map.models.windows.sweep import Sweep
from pm25map.models.windows.windows import Ground, Windows
from pm25map.record.land import is_land_enough
from pm25map.record.ranks import Exceedances
from pm25map.record.time_structure import Ratio, time_structure

Layers = dict[str, np.ndarray]

_counts = lru_cache(maxsize=1)(resample_counts)


@one_thread()
def estimate_windows(
    model: WindowModel,
    data: Exceedances,
    ground: Ground,
    inside: np.ndarray | None = None,
    structure: dict[str, Ratio] | None = None,
) -> Layers:
    """Return the estimates, in km and from true north, and their flags.

    A window without an estimate is NaN. `inside` marks the windows in the region that was asked
    for. `structure` is the `time_structure` of the data, if that is already known.
    """
    metadata = model.estimator.metadata
    windows = Windows(data.land.shape, metadata.window, model.settings.stride)
    land_share = windows.mean_of(data.land)
    flag = Flag.NOT_ENOUGH_LAND * ~is_land_enough(land_share, model.settings.min_land)
    flag |= Flag.UNSUPPORTED_CELL_SHAPE * ~ground.supported_by(metadata.support)
    if inside is not None:
        flag |= Flag.OUTSIDE_REGION * ~inside
    wanted = flag & NO_ESTIMATE == 0
    if not wanted.any():
        return dict.fromkeys(model.layers, np.full(windows.shape, np.nan)) | {"flag": flag}
    layers = _estimate(model, data, windows, np.where(wanted, ground.aspect, 1.0), wanted)
    if structure is None:
        structure = time_structure(data, model.timeline)
    layers |= {name: windows.ratio(*planes) for name, planes in structure.items()}
    flag |= doubts(layers, data, windows, metadata) * wanted
    flag = mark_interpolated(flag, model.interpolated)
    kept = {name: np.where(wanted, v, np.nan) for name, v in ground.convert(layers).items()}
    return kept | {"flag": flag}


def _estimate(
    model: WindowModel, data: Exceedances, windows: Windows, aspect: np.ndarray, wanted: np.ndarray
) -> Layers:
    settings = model.settings
    metadata = model.estimator.metadata
    counts = None
    if settings.bootstrap:
        steps = data.score.shape[-1]
        counts = torch.from_numpy(_counts(steps, settings.bootstrap, settings.block, settings.seed))
    network = network_of(model.estimator)
    device = choose_device(model.device)
    sweep = Sweep(network, metadata, settings.stride, counts, device, model.rarities)
    layers = sweep(data, aspect, wanted)
    if "chi_fitted" in model.layers and "chi_fitted" not in layers:
        layers["chi_fitted"] = chi.fitted_chi(layers, metadata, aspect, settings.tau)
    # If a season or a trend is left in, chi includes it but the parameters describe the weather
    # alone, so the two should differ. Estimators that know only one family are not adjusted.
    if metadata.has_families and metadata.from_ellipse and all(data.removed):
        estimates = {name: plane[wanted] for name, plane in layers.items()}
        adjusted = chi.reconcile(estimates, metadata, aspect[wanted], settings.tau)
        for name, values in adjusted.items():
            layers[name][wanted] = values
    layers["chi_empirical"] = chi.empirical_chi(data, windows)
    return layers
