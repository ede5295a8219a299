"""The neural Bayes estimator for irregular sites.

One small network reads each band of distance, with its neighbours and with a pooled view of all
bands. So what it learns at one distance serves at the others, and any band may be empty. Its
ellipse turns exactly as the layout does, and nothing else depends on direction. Range and
smoothness start from the fits of `Variograms`.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from pm25map.models.sites.prior import BOUNDS
from pm25map.models.sites.statistics import BANDS, CONTRAST_VARIOGRAM, OFFSET, VARIOGRAM
from pm25map.models.sites.variograms import MOMENTS, Variograms
from pm25map.models.windows.bodies import Standardize

_BAND_FEATURES, _DIRECTIONS, _OVERALL = 40, 5, 46
_WIDTH, _CONTEXT, _ROUNDS, _VECTORS = 64, 160, 4, 3
_FITTED = [VARIOGRAM, VARIOGRAM, CONTRAST_VARIOGRAM]
_FITS = len(_FITTED)


class SitePosterior(NamedTuple):
    quantiles: Tensor
    """2.5%, 50% and 97.5%, shaped (sets, 3, parameters), as places within the prior's bounds."""
    direction: Tensor
    """A vector at twice the azimuth."""
    spread: Tensor
    """Twice the azimuth lies within so many radians of that direction, with a chance of 95%."""


def _two_layers(inputs: int, width: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width))


class _Round(nn.Module):
    """The bands hear of their neighbours and of the whole, and then the whole of the bands."""

    def __init__(self) -> None:
        super().__init__()
        self.near, self.whole = nn.Linear(3 * _WIDTH, _WIDTH), nn.Linear(_CONTEXT, _WIDTH)
        self.out, self.attention = nn.Linear(_WIDTH, _WIDTH), nn.Linear(_WIDTH, _WIDTH)
        self.update = _two_layers(_CONTEXT + _WIDTH, _CONTEXT)

    def forward(self, bands: Tensor, context: Tensor, filled: Tensor) -> tuple[Tensor, Tensor]:
        padded = functional.pad(bands, (0, 0, 1, 1))
        near = torch.cat([padded[:, :-2], bands, padded[:, 2:]], dim=-1)
        hidden = functional.silu(self.near(near) + self.whole(context)[:, None])
        bands = (bands + self.out(hidden)) * filled
        weights = (self.attention(hidden) - 30 * (1 - filled)).softmax(dim=1)
        return bands, context + self.update(torch.cat([context, (weights * bands).sum(1)], dim=-1))


class SiteNetwork(nn.Module):
    widening: Tensor
    """Of each parameter's interval, so that it covers sets that training did not see."""

    def __init__(self) -> None:
        super().__init__()
        self.band_scale, self.overall_scale = Standardize(_BAND_FEATURES), Standardize(_OVERALL)
        self.read_bands = _two_layers(_BAND_FEATURES + 1 + _DIRECTIONS**2, _WIDTH)
        self.read_overall = _two_layers(_OVERALL, _CONTEXT)
        self.rounds = nn.ModuleList(_Round() for _ in range(_ROUNDS))
        self.mix = nn.Linear(_WIDTH, _DIRECTIONS * _VECTORS)
        self.read_vectors = _two_layers(_VECTORS**2, _CONTEXT)
        self.register_buffer("widening", torch.ones(len(BOUNDS)))
        self.variograms = Variograms()
        self.to_values, self.to_prior = nn.Linear(_WIDTH, 2 * _FITS), nn.Linear(_CONTEXT, 4 * _FITS)
        self.read_fits = _two_layers(_FITS * MOMENTS, _CONTEXT)
        self.head = nn.Sequential(
            _two_layers(_CONTEXT, _CONTEXT), nn.SiLU(), nn.Linear(_CONTEXT, 3 * len(BOUNDS) + 1)
        )

    def forward(self, bands: Tensor, directions: Tensor, overall: Tensor) -> SitePosterior:
        """From the fields of many a `SiteStatistics`."""
        filled, distance = bands[..., :1], torch.linspace(-2, 2, BANDS).expand(len(bands), -1)
        offsets, variogram = bands[:, None, :, OFFSET], bands[..., _FITTED].mT
        directions = directions * torch.tensor([1.0, 8.0, 8.0, 8.0, 8.0])[:, None]
        inputs = [self.band_scale(bands), distance[..., None], _inner_products(directions)]
        bands = self.read_bands(torch.cat(inputs, dim=-1)) * filled
        context = self.read_overall(self.overall_scale(overall))
        for place, one in enumerate(self.rounds):
            if place == _ROUNDS - 1:
                mix = self.mix(bands).unflatten(-1, (_DIRECTIONS, _VECTORS))
                vectors = torch.einsum("nbdv,nbdx->nvx", mix, directions) / 8
                context = context + self.read_vectors(_inner_products(vectors))
            bands, context = one(bands, context, filled)
        shift, trust = (4 * torch.tanh(self.to_values(bands).mT / 4)).chunk(2, dim=1)
        values = (variogram + shift / 4).exp()
        weights = (1.5 * trust + 2).exp() / (values + 0.1).square() * filled.mT
        prior = self.to_prior(context).unflatten(-1, (_FITS, 4))
        fits = self.variograms(values, weights, offsets.clamp(-0.5, 0.5), prior)
        found = self.head(context + self.read_fits(2 * fits.flatten(1) - 1))
        below, centre, above = found[:, 1:].chunk(3, dim=-1)
        fitted = ((fits[..., :2].mean(dim=1) + 0.05) / 1.1).logit()
        centre = centre + functional.pad(fitted, (0, len(BOUNDS) - 2))
        ends = centre - functional.softplus(below), centre, centre + functional.softplus(above)
        # The range is a little wider than the prior's, so that an interval can reach its bounds.
        quantiles = 1.1 * torch.stack(ends, dim=1).sigmoid() - 0.05
        quantiles = quantiles[:, 1:2].lerp(quantiles, self.widening)
        return SitePosterior(quantiles, vectors[:, 0], torch.pi * found[:, 0].sigmoid())


def _inner_products(vectors: Tensor) -> Tensor:
    return (vectors[..., None, :] * vectors[..., None, :, :]).sum(dim=-1).flatten(-2).asinh()
