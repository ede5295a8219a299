"""The neural Bayes estimator for irregular sites.

One small network reads each band of distance, together with its neighbours and a pooled view of all
bands. So what it learns at one distance serves at the others, and any band may be empty. Its
ellipse rotates exactly as the layout does, and no other output depends on direction.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from pm25map.io.estimator_files import read_estimator
from pm25map.models.sites.band_statistics import (
    BANDS,
    CONTRAST_VARIOGRAM,
    OFFSET,
    VARIOGRAM,
    band_distances,
)
from pm25map.models.sites.site_model import BOUNDS
from pm25map.models.windows.bodies import Standardize
from pm25map.processes.gaussian import matern

_RANGES, _SMOOTHNESSES = 48, 9
MOMENTS = 7

_BAND_FEATURES, _DIRECTIONS, _OVERALL = 40, 5, 46
_WIDTH = 64
_CONTEXT = 160
_ROUNDS = 4
_VECTORS = 3
_FITTED = [VARIOGRAM, VARIOGRAM, CONTRAST_VARIOGRAM]
_FITS = len(_FITTED)

SHIPPED = Path(__file__).with_name("hw-sites.safetensors")


class Variograms(nn.Module):
    """A layer that fits Matern variograms to the bands, by weighted least squares.

    Each range and smoothness on a grid is weighted by how well nugget + sill (1 - Matern) fits.
    Earlier layers learn the bands' values and weights. Range and smoothness lie on a narrow ridge,
    which dense layers learn slowly: on 13,000 sets, this layer lowers the error of the log mean
    range from 0.25 to 0.21.
    """

    places: Tensor
    terms: Tensor

    def __init__(self) -> None:
        super().__init__()
        axes = ((np.arange(count) + 0.5) / count for count in (_RANGES, _SMOOTHNESSES))
        places = np.reshape(np.meshgrid(*axes), (2, -1))
        ranges, smoothness = (
            BOUNDS[name][0] ** (1 - place) * BOUNDS[name][1] ** place
            for name, place in zip(("mean_range", "smoothness"), places, strict=True)
        )
        start, middle, end = (
            1 - matern(band_distances(offset)[:, None] / ranges, smoothness)
            for offset in (-0.5, 0, 0.5)
        )
        terms = np.array(
            [middle, end - start, middle**2, 2 * middle * (end - start), (end - start) ** 2]
        )
        for name, table in (("places", places.T), ("terms", terms)):
            self.register_buffer(name, torch.tensor(table, dtype=torch.float32), persistent=False)

    def forward(self, values: Tensor, weights: Tensor, offsets: Tensor, prior: Tensor) -> Tensor:
        """Turn values and weights (sets, fits, bands) into moments (sets, fits, MOMENTS).

        The first two moments are the mean positions of range and smoothness within their bounds.
        `offsets` says where in each band its mean distance lies. `prior` (sets, fits, 4) holds
        guesses at the nugget and the sill, and their log precisions.
        """

        def total(factors: Tensor, terms: Tensor) -> Tensor:
            powers = [factors * offsets**power for power in range(len(terms))]
            return torch.cat(powers, dim=-1) @ terms.flatten(0, 1)

        nugget, sill = prior[..., :1] / 4, prior[..., 1:2] / 4 + 0.7
        of_nugget, of_sill = (4 * torch.tanh(prior[..., 2:] / 4) + 4).exp().chunk(2, dim=-1)
        count = weights.sum(dim=-1, keepdim=True) + of_nugget
        mean = ((weights * values).sum(dim=-1, keepdim=True) + of_nugget * nugget) / count
        x = total(weights, self.terms[:2]) / count
        xx = (total(weights, self.terms[2:]) - count * x * x).clamp(min=0) + of_sill
        xy = total(weights * (values - mean), self.terms[:2]) + of_sill * sill
        slope = xy / xx
        chance = ((slope * xy - xx.log()) / 2).softmax(dim=-1)
        first, second = chance @ self.places, chance @ self.places.square()
        both = chance @ self.places.prod(dim=1, keepdim=True) - first.prod(dim=-1, keepdim=True)
        spread = (second - first.square() + 1e-4).sqrt()
        slope = chance * slope
        lines = mean - (slope * x).sum(dim=-1, keepdim=True), slope.sum(dim=-1, keepdim=True)
        return torch.cat(
            [first, 3 * spread, both / spread.prod(dim=-1, keepdim=True), *lines], dim=-1
        )


class SitePosterior(NamedTuple):
    quantiles: Tensor
    """2.5%, 50% and 97.5%, shaped (sets, 3, parameters), as positions within the prior's bounds."""
    direction: Tensor
    """A vector at twice the azimuth."""
    spread: Tensor
    """Twice the azimuth lies within so many radians of that direction, with probability 0.95."""


def _two_layers(inputs: int, width: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width))


class _Round(nn.Module):
    """One round of message passing, from neighbours and the context to the bands, and back."""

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
    """The factor on each parameter's interval, calibrated on sets that training did not see."""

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
        """The arguments are the fields of `SiteStatistics`, for many sets."""
        filled = bands[..., :1]
        distance = torch.linspace(-2, 2, BANDS).expand(len(bands), -1)
        offsets = bands[:, None, :, OFFSET]
        variogram = bands[..., _FITTED].mT
        directions = directions * torch.tensor([1.0, 8.0, 8.0, 8.0, 8.0])[:, None]
        inputs = [self.band_scale(bands), distance[..., None], _inner_products(directions)]
        bands = self.read_bands(torch.cat(inputs, dim=-1)) * filled
        context = self.read_overall(self.overall_scale(overall))
        for place, one_round in enumerate(self.rounds):
            if place == _ROUNDS - 1:
                mix = self.mix(bands).unflatten(-1, (_DIRECTIONS, _VECTORS))
                vectors = torch.einsum("nbdv,nbdx->nvx", mix, directions) / 8
                context = context + self.read_vectors(_inner_products(vectors))
            bands, context = one_round(bands, context, filled)
        shift, trust = (4 * torch.tanh(self.to_values(bands).mT / 4)).chunk(2, dim=1)
        values = (variogram + shift / 4).exp()
        weights = (1.5 * trust + 2).exp() / (values + 0.1).square() * filled.mT
        prior = self.to_prior(context).unflatten(-1, (_FITS, 4))
        fits = self.variograms(values, weights, offsets.clamp(-0.5, 0.5), prior)
        outputs = self.head(context + self.read_fits(2 * fits.flatten(1) - 1))
        below, centre, above = outputs[:, 1:].chunk(3, dim=-1)
        fitted = ((fits[..., :2].mean(dim=1) + 0.05) / 1.1).logit()
        centre = centre + functional.pad(fitted, (0, len(BOUNDS) - 2))
        ends = centre - functional.softplus(below), centre, centre + functional.softplus(above)
        # The range is a little wider than the prior's, so that an interval can reach its bounds.
        quantiles = 1.1 * torch.stack(ends, dim=1).sigmoid() - 0.05
        quantiles = quantiles[:, 1:2].lerp(quantiles, self.widening)
        return SitePosterior(quantiles, vectors[:, 0], torch.pi * outputs[:, 0].sigmoid())


def _inner_products(vectors: Tensor) -> Tensor:
    return (vectors[..., None, :] * vectors[..., None, :, :]).sum(dim=-1).flatten(-2).asinh()


@cache
def read_network(path: Path = SHIPPED) -> tuple[SiteNetwork, str]:
    """Return the trained network in an estimator file, and the file's SHA-256."""
    _, weights, checksum = read_estimator(path, "monitors")
    network = SiteNetwork()
    network.load_state_dict({name: torch.tensor(values) for name, values in weights.items()})
    return network.requires_grad_(False), checksum
