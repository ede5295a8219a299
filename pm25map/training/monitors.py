"""Train the estimator for irregular sites, on synthetic networks of monitors.

Its records are prepared and summarized as a user's are.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from pm25map.io.estimator_files import cached_arrays
from pm25map.models.sites.band_network import SiteNetwork, SitePosterior
from pm25map.models.sites.band_statistics import SiteLayout, summarize_sites
from pm25map.models.sites.site_model import (
    BOUNDS,
    FEWEST_VALUES,
    SITES,
    STEPS,
    TAUS,
    Noise,
    simulate_sites,
    targets,
)
from pm25map.record.options import Preparation
from pm25map.record.preparation import prepare
from pm25map.record.timeline import Timeline
from pm25map.training.imperfections import log_uniform
from pm25map.training.losses import TAIL, interval_loss, pinball, precision_weights
from pm25map.training.options import Recipe
from pm25map.training.trainer import RotatedAdam, Trainer

SHARD = 1000
_PER_LAYOUT = 8
_CHEAP = 80_000  # values; larger records are drawn less often, in proportion to their cost

Sets = Mapping[str, Tensor]

_WEIGHTS = {"mean_range": 2.0, "delta": 1.5, "axis_ratio": 0.5, "autocorrelation": 0.3}

_ISOTROPIC = 0.25


def draw_places(sites: int, rng: np.random.Generator) -> np.ndarray:
    """Draw sites in cities of unequal size and between them, in a region about one unit across."""
    places = _scattered(sites, rng)
    if rng.random() < 0.8:
        cities = _scattered(max(round(sites * log_uniform(0.04, 0.7, rng)), 2), rng)
        sizes = np.arange(1.0, len(cities) + 1) ** -rng.uniform(0, 1.5)
        city = rng.choice(len(cities), sites, p=sizes / sizes.sum())
        radii = log_uniform(0.001, 0.04, rng) * rng.lognormal(0, 0.5, len(cities))
        urban = rng.random(sites) < rng.uniform(0.2, 1.3)
        places[urban] = (cities[city] + radii[city, None] * rng.normal(size=(sites, 2)))[urban]
    if rng.random() < 0.15:  # islands and outposts
        far = rng.choice(sites, rng.integers(1, 2 + sites // 30))
        places[far] += rng.normal(0, 0.8, 2)
    if rng.random() < 0.2:  # sites that are only known by their town
        twins = rng.choice(sites, (2, rng.integers(1, 2 + sites // 8)))
        places[twins[0]] = places[twins[1]]
    return places


def _scattered(count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw places in a long or round region, which may be denser in some parts."""
    candidates = rng.uniform(-0.5, 0.5, (8 * count + 20, 2))
    candidates[:, 1] *= np.exp(-abs(rng.normal(0, 0.7)))
    waves = np.cos(candidates @ rng.normal(0, 6, (2, 6)) + rng.uniform(0, 2 * np.pi, 6))
    density = np.exp(waves.sum(axis=1) * rng.uniform(0, 1.2))
    return candidates[rng.choice(len(density), count, replace=False, p=density / density.sum())]


def draw_valid(places: np.ndarray, steps: int, rng: np.random.Generator) -> np.ndarray:
    """Draw a mask (sites, steps) of the values that exist."""
    sites = len(places)
    time = np.arange(steps)
    if rng.random() < 0.08:
        return np.ones((sites, steps), bool)

    def some(most: float) -> np.ndarray:
        return rng.random((sites, 1)) < rng.uniform(0, most)

    valid = _between_outages(sites, steps, rng.uniform(0, 0.6) ** 1.5, rng)
    if rng.random() < 0.75:  # sites open and close, at any time or at a few dates
        dates = rng.random(rng.choice([3, 8, 1000])) ** log_uniform(0.4, 2, rng) * steps
        opens, closes = rng.choice(dates, (2, sites, 1))
        opens = opens * some(1.1)
        valid &= (time >= opens) & ~(some(0.6) & (time > closes) & (closes > opens))
    if steps > 400 and rng.random() < 0.35:  # filters that are changed every third or sixth day
        every = np.where(some(1.2), np.where(some(0.5), 6, 3), 1)
        valid &= time % every == 0
    if rng.random() < 0.5:  # neighbours are run by one agency, so they share most of their gaps
        seats = rng.choice(sites, round(log_uniform(2, sites / 2, rng)), replace=False)
        agency = seats[np.linalg.norm(places[:, None] - places[seats], axis=2).argmin(axis=1)]
        valid = np.where(some(0.7), valid, valid[agency])
        valid &= _between_outages(sites, steps, 0.25 * rng.random() ** 2, rng)
    if rng.random() < 0.15:  # the whole network is down
        start = rng.integers(steps)
        valid[:, start : start + int(rng.uniform(0, 0.2) * steps)] = False
    return valid & (rng.random((sites, steps), np.float32) > 0.4 * rng.random() ** 3)


def _between_outages(sites: int, steps: int, share: float, rng: np.random.Generator) -> np.ndarray:
    """Mask out random outages, whose lengths add up to this share of the steps."""
    length = log_uniform(0.003, 0.25, rng) * steps
    outages = rng.poisson(share * sites * steps / length)
    site, start = rng.integers(sites, size=outages), rng.integers(steps, size=outages)
    end = np.minimum(start + 1 + rng.exponential(length, outages).astype(int), steps)
    changes = np.zeros((sites, steps + 1), np.int32)
    np.add.at(changes, (site, start), 1)
    np.add.at(changes, (site, end), -1)
    return changes.cumsum(axis=1)[:, :-1] == 0


def simulate_site_sets(count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Simulate the fields of `SiteStatistics` and the "truth", with one row for each set."""
    sets: list[tuple[np.ndarray, ...]] = []
    while len(sets) < count:
        sets += _on_one_layout(rng)
    names = "bands", "directions", "overall", "truth"
    return dict(zip(names, map(np.stack, zip(*sets[:count], strict=True)), strict=True))


def stored_sets(folder: Path, shards: range) -> Sets:
    """Return `SHARD` sets for each of these seeds. They are simulated once, and kept in files."""
    parts = [
        cached_arrays(
            folder / f"sets-{shard}.safetensors",
            partial(simulate_site_sets, SHARD, np.random.default_rng(shard)),
        )
        for shard in shards
    ]
    return {name: torch.cat([torch.from_numpy(part[name]) for part in parts]) for name in parts[0]}


def _draw_size(rng: np.random.Generator) -> tuple[int, int]:
    while True:
        if rng.random() < 0.5:
            sites, steps = log_uniform(*SITES, rng), log_uniform(*STEPS, rng)
        else:
            sites, steps = rng.lognormal(np.log([85, 1200]), 0.55)
        if rng.random() < _CHEAP / (sites * (steps + 3 * sites)) and steps >= STEPS[0]:
            return round(sites), round(steps)


def _on_one_layout(rng: np.random.Generator) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield a few sets that share their layout, and reuse its random numbers in another order."""
    sites, steps = _draw_size(rng)
    places = draw_places(sites, rng)
    valid = draw_valid(places, steps, rng)
    kept = valid.sum(axis=1) >= FEWEST_VALUES
    if (sites := kept.sum()) < SITES[0]:
        return
    years = np.arange(steps) / (365.25 if steps > 400 else rng.choice([12, 52, 365.25]))
    timeline = Timeline.dated(years, (years + rng.random()) % 1)
    layout = SiteLayout(places[kept], valid[kept], timeline.phase)
    lag_one = max(rng.uniform(-0.12, 0.85), 0)
    others = (lag_one * rng.uniform(-0.5, 2, 2).clip(0, 1)).tolist()
    noise = Noise.draw(sites, steps, (lag_one, others[0], others[1]), rng)
    gaps = np.where(layout.valid, np.float32(0), np.float32("nan"))
    for _ in range(_PER_LAYOUT):
        parameters = draw_parameters(layout.scale, rng) | {"autocorrelation": lag_one}
        signs = rng.choice(np.array([-1, 1], np.float32), (sites, 1))
        noise = Noise(
            noise.field[rng.permutation(sites)] * signs,
            noise.nugget[rng.permutation(sites)] * signs,
            Noise.draw(0, steps, (0, 0, others[1]), rng).common,
        )
        preparation = Preparation(
            deseasonalize=timeline.phase is not None and rng.random() < 0.35,
            detrend=rng.random() < 0.1,
            tau=0.9 if rng.random() < 0.7 else rng.uniform(*TAUS),
            max_missing=1.0,
        )
        log_z = simulate_sites(parameters, layout.places, noise)
        values = _concentrations(log_z, preparation, timeline, rng) + gaps
        data = prepare(values, preparation, timeline)
        if data.land.all():
            yield *summarize_sites(data, layout), targets(parameters, layout.scale)


def _concentrations(
    log_z: np.ndarray, preparation: Preparation, timeline: Timeline, rng: np.random.Generator
) -> np.ndarray:
    """Turn log Z into values that range from symmetric to very skewed, and are sometimes rounded.

    They get any season or trend that the preparation removes, so that the estimator learns the
    errors of that removal.
    """
    values = log_z
    terms = []
    if preparation.words:
        values = np.abs(log_z) ** log_uniform(0.3, 1.5, rng)
        values += np.float32(rng.uniform(0, 2) * values[0].std())
    step = np.float32(log_uniform(0.01, 0.2, rng) * values[0].std())
    if preparation.deseasonalize:
        terms.append(timeline.season(2) * [1, 0.3, 1, 0.3])
    if preparation.detrend:
        terms.append(timeline.trend()[:, :1] * 0.4)
    if terms and rng.random() < 0.75:
        curves = np.hstack(terms).T
        weights = rng.normal(size=len(curves)) + rng.normal(0, 0.3, (len(values), len(curves)))
        values = values * np.exp((rng.uniform(0, 0.4) * weights @ curves).astype(np.float32))
    return np.rint(values / step) if rng.random() < 0.2 else values


def posterior_of(network: SiteNetwork, sets: Sets) -> SitePosterior:
    return network(sets["bands"], sets["directions"], sets["overall"])


def site_loss(network: SiteNetwork, sets: Sets) -> Tensor:
    """Return the mean loss of the posterior quantiles, the ellipse and the azimuth's interval."""
    posterior = posterior_of(network, sets)
    lower, centre, upper = posterior.quantiles.unbind(dim=1)
    places, angle = sets["truth"][:, :-1], sets["truth"][:, -1]
    losses = (places - centre).abs() + 3 * interval_loss(lower, upper, places)
    losses = losses * precision_weights(lower, upper)
    by_name = dict(zip(BOUNDS, places.T, strict=True))
    turn = torch.stack([angle.cos(), angle.sin()], dim=-1)
    ellipse = (posterior.direction - by_name["axis_ratio"][:, None] * turn).norm(dim=-1)
    miss = torch.cosine_similarity(posterior.direction.detach(), turn).clamp(-1, 1).acos()
    weights = torch.tensor([_WEIGHTS.get(name, 1.0) for name in BOUNDS])
    return (losses @ weights + ellipse + pinball(miss - posterior.spread, 1 - 2 * TAIL)).mean()


def train_site_network(
    training: Sets, validation: Sets, recipe: Recipe, checkpoint: Path, progress: bool = False
) -> SiteNetwork:
    """Fit a new network, and calibrate its intervals. A stopped run goes on from its checkpoint.

    The recipe gives the number of training sets, the seed and the optimizer's schedule.
    """
    torch.manual_seed(recipe.seed)
    network = SiteNetwork()
    bands = training["bands"][:5000]
    network.band_scale.fit(bands[bands[..., 0] > 0])
    network.overall_scale.fit(training["overall"])

    def batch_loss(chosen: Tensor, step: int) -> Tensor:
        return site_loss(network, {name: values[chosen] for name, values in training.items()})

    @torch.no_grad()
    def validation_loss() -> float:
        return float(site_loss(network, validation))

    optimizer = RotatedAdam(network.parameters(), weight_decay=0.1)
    trainer = Trainer(network, optimizer, recipe, checkpoint)
    trainer.resume()
    trainer.fit(lambda epoch: batch_loss, validation_loss, progress)
    widen_intervals(network, validation)
    return network


@torch.no_grad()
def widen_intervals(network: SiteNetwork, sets: Sets) -> None:
    """Widen each interval until it covers 95% of these sets, which training must not have seen."""
    lower, centre, upper = posterior_of(network, sets).quantiles.unbind(dim=1)
    error = sets["truth"][:, :-1] - centre
    needed = error / (torch.where(error > 0, upper, lower) - centre)
    network.widening *= needed.abs().quantile(1 - 2 * TAIL, dim=0).clamp(min=1)


def draw_parameters(scale: float, rng: np.random.Generator) -> dict[str, float]:
    """Draw from the prior, which is uniform in delta and in the logs of range and smoothness.

    A quarter of the fields are isotropic, and small nuggets are more likely than large ones.
    """
    elongation = max((rng.random() - _ISOTROPIC) / (1 - _ISOTROPIC), 0)
    return {
        "mean_range": log_uniform(*BOUNDS["mean_range"], rng) * scale,
        "smoothness": log_uniform(*BOUNDS["smoothness"], rng),
        "delta": rng.uniform(*BOUNDS["delta"]),
        "nugget": BOUNDS["nugget"][1] * rng.random() ** 1.5,
        "axis_ratio": BOUNDS["axis_ratio"][1] ** elongation**1.5,
        "azimuth": rng.uniform(0, 180),
    }
