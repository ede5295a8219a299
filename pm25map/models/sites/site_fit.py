"""Estimate the dependence among monitors, and check the fit against simulations of it."""

from typing import Any, NamedTuple

import numpy as np
import pyproj
import torch
from scipy import special
from tqdm import tqdm

from pm25map.models.site_pairs import BandedPairs
from pm25map.models.sites.band_network import SiteNetwork
from pm25map.models.sites.band_statistics import SiteLayout, summarize_sites
from pm25map.models.sites.site_model import (
    Noise,
    chi_at,
    from_places,
    scaled_distances,
    simulate_sites,
)
from pm25map.processes.base import Parameters
from pm25map.raster.crs import EARTH_RADIUS_KM
from pm25map.record.options import Preparation
from pm25map.record.preparation import prepare
from pm25map.record.ranks import Exceedances
from pm25map.record.timeline import Timeline

_AZIMUTH_REACH, _RATIO_REACH = 30.0, 2.0  # the widest intervals that still tell something

_SIMULATIONS = 59
_RARER = 4  # exceedances of the second level are this many times rarer


def on_plane(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Project sites to km east and north (sites, 2), azimuthal equidistant from their centre."""
    x, y = np.radians([lon, lat])
    towards = (np.cos(y) * np.exp(1j * x)).mean()
    lon_0, lat_0 = np.degrees([np.angle(towards), np.arctan2(np.sin(y).mean(), abs(towards))])
    plane = pyproj.Proj(proj="aeqd", lon_0=lon_0, lat_0=lat_0, R=1000 * EARTH_RADIUS_KM)
    return np.transpose(plane(lon, lat)) / 1000


def estimate_sites(data: Exceedances, layout: SiteLayout, network: SiteNetwork) -> dict[str, float]:
    """Return the posterior medians, in km and from north, with the ends of their 95% intervals.

    The axis ratio and the azimuth are each left out if the layout cannot determine them. The
    azimuth's interval is not wrapped, so it may pass 0 or 180 degrees.
    """
    statistics = summarize_sites(data, layout)
    with torch.no_grad():
        posterior = network(*(torch.from_numpy(values)[None] for values in statistics))
    quantiles, (x, y), spread = (output[0].double().numpy() for output in posterior)
    intervals = from_places(quantiles.clip(0, 1), layout.scale)
    azimuth, reach = np.degrees(np.arctan2(y, x)) / 2 % 180, np.degrees(spread) / 2
    lower, _, upper = intervals["axis_ratio"]
    if reach <= _AZIMUTH_REACH and lower > 1:
        intervals["azimuth"] = azimuth + reach * np.array([-1, 0, 1])
    elif upper > _RATIO_REACH * lower:
        del intervals["axis_ratio"]
    ends = (1, ""), (0, "_lower"), (2, "_upper")
    return {name + end: float(values[k]) for name, values in intervals.items() for k, end in ends}


class _Comparison(NamedTuple):
    counted: np.ndarray
    """Counted chi, shaped (levels, bands), as is the fitted chi."""
    fitted: np.ndarray
    scatter: float
    """The root mean square of counted minus fitted chi, over single pairs at the first level."""


class SiteFit(NamedTuple):
    """Everything that a record shares with the simulations of its fit."""

    network: SiteNetwork
    layout: SiteLayout
    pairs: BandedPairs
    preparation: Preparation
    timeline: Timeline

    @property
    def levels(self) -> tuple[float, float]:
        return self.preparation.tau, round(1 - (1 - self.preparation.tau) / _RARER, 10)

    def check(self, data: Exceedances, estimates: Parameters, progress: bool) -> dict[str, Any]:
        """Compare counted chi with the fitted model's, by a parametric bootstrap.

        Each simulation has the record's sites, gaps and preparation, and is fitted anew. So the
        check allows for serial dependence, for dependence between pairs, and for the fit having
        seen the data. As in a map, "misfit" is 0 at the simulations' median and 1 at their 95%
        quantile.
        """
        rng = np.random.default_rng(0)
        comparisons = [self._compare(data, estimates)]
        for _ in tqdm(range(_SIMULATIONS), "Checking", leave=False, disable=not progress or None):
            simulated = self._simulate(estimates, rng)
            refitted = estimate_sites(simulated, self.layout, self.network)
            comparisons.append(self._compare(simulated, refitted))
        counted, fitted, scatter = map(np.array, zip(*comparisons, strict=True))
        gaps = np.nan_to_num(counted - fitted)
        measures = np.column_stack([gaps.reshape(len(gaps), -1), scatter])
        departures = np.abs(measures - np.median(measures, axis=0))
        worst = (departures / departures.mean(axis=0).clip(1e-6)).max(axis=1)
        median, rare = np.quantile(worst[1:], [0.5, 0.95], method="weibull")
        lower, upper = fitted[0] + np.quantile(gaps[1:], [0.025, 0.975], axis=0, method="weibull")
        columns = {
            "chi_empirical": counted[0],
            "chi_fitted": fitted[0],
            "chi_simulated_lower": lower.clip(0, 1),
            "chi_simulated_upper": upper.clip(0, 1),
        }
        return {
            "misfit": float((worst[0] - median) / (rare - median)),
            "pair_scatter": float(scatter[0]),
            "pair_scatter_simulated": float(np.median(scatter[1:])),
            "dependence": [
                {"tau": tau, **label} | {k: float(v[level, band]) for k, v in columns.items()}
                for level, tau in enumerate(self.levels)
                for band, label in enumerate(self.pairs.labels)
            ],
        }

    def _simulate(self, estimates: Parameters, rng: np.random.Generator) -> Exceedances:
        valid = self.layout.valid
        lag_one = estimates["autocorrelation"]
        noise = Noise.draw(len(valid), valid.shape[1], (lag_one, lag_one, lag_one), rng)
        values = np.where(valid, simulate_sites(estimates, self.layout.places, noise), np.nan)
        return prepare(values, self.preparation, self.timeline)

    def _compare(self, data: Exceedances, estimates: Parameters) -> _Comparison:
        h = scaled_distances(estimates, self.layout.places)[self.pairs.ends]
        by_level = []
        for tau in self.levels:
            above = data.score > special.ndtri(tau) - special.ndtri(data.tau)
            both, each = self.pairs.exceedances(above, self.layout.valid)
            by_level.append(np.array([both, chi_at(estimates, h, tau) * each, each]))
        both, expected, each = by_level[0]
        scatter = np.sqrt((np.square(both - expected) / each.clip(0.5)).sum() / max(each.sum(), 1))
        counted = np.array([self.pairs.chi(counts[[0, 2]]) for counts in by_level])
        fitted = np.array([self.pairs.chi(counts[[1, 2]]) for counts in by_level])
        return _Comparison(counted, fitted, scatter)
