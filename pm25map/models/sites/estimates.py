"""From exceedances at sites to estimates in km and from north."""

import numpy as np
import pyproj
import torch

from pm25map.io.raster.grids.crs import EARTH_RADIUS_KM
from pm25map.models.sites.network import SiteNetwork
from pm25map.models.sites.prior import from_places
from pm25map.models.sites.statistics import SiteLayout, summarize_sites
from pm25map.record.ranks import Exceedances

_AZIMUTH_REACH, _RATIO_REACH = 30.0, 2.0  # the widest intervals that still tell something


def on_plane(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Km east and north (sites, 2), in the azimuthal equidistant plane of the sites' centre."""
    x, y = np.radians([lon, lat])
    towards = (np.cos(y) * np.exp(1j * x)).mean()
    lon_0, lat_0 = np.degrees([np.angle(towards), np.arctan2(np.sin(y).mean(), abs(towards))])
    plane = pyproj.Proj(proj="aeqd", lon_0=lon_0, lat_0=lat_0, R=1000 * EARTH_RADIUS_KM)
    return np.transpose(plane(lon, lat)) / 1000


def estimate_sites(data: Exceedances, layout: SiteLayout, network: SiteNetwork) -> dict[str, float]:
    """Posterior medians, with the ends of their 95% intervals.

    The axis ratio and the azimuth are each left out unless the layout can tell them. The
    azimuth's interval is not wrapped, so it may pass 0 or 180 degrees.
    """
    with torch.no_grad():
        posterior = network(*(torch.from_numpy(own)[None] for own in summarize_sites(data, layout)))
    quantiles, (x, y), spread = (own[0].double().numpy() for own in posterior)
    found = from_places(quantiles.clip(0, 1), layout.scale)
    azimuth, reach = np.degrees(np.arctan2(y, x)) / 2 % 180, np.degrees(spread) / 2
    lower, _, upper = found["axis_ratio"]
    if reach <= _AZIMUTH_REACH and lower > 1:
        found["azimuth"] = azimuth + reach * np.array([-1, 0, 1])
    elif upper > _RATIO_REACH * lower:
        del found["axis_ratio"]
    ends = (1, ""), (0, "_lower"), (2, "_upper")
    return {name + end: float(own[k]) for name, own in found.items() for k, end in ends}
