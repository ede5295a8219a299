"""Measure an estimator's errors and coverage on fresh simulations, mapped as real data are."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special
from tqdm import tqdm

from pm25map.errors import EstimatorError
from pm25map.io.results.maps import label_stack
from pm25map.layers import layer
from pm25map.models.mapping import lazy_layers, plan_map
from pm25map.models.windows.estimator import Estimator
from pm25map.models.windows.metadata import Support, check_record, supports_aspect
from pm25map.models.windows.options import MapOptions
from pm25map.options import named, take
from pm25map.processes.base import Lattice, Process, WidePrior
from pm25map.processes.catalogue import built_in
from pm25map.processes.geometry import with_mean_range
from pm25map.raster.arrays import standardize
from pm25map.raster.crs import EARTH_RADIUS_KM
from pm25map.record.options import RAW_VALUES
from pm25map.record.record import Record
from pm25map.training.options import ScenarioOptions
from pm25map.training.simulation import Stream

DEGREES = 0.1
CELL_KM = math.radians(DEGREES) * EARTH_RADIUS_KM
_VALUES_AT_ONCE = 20_000_000
_SETS_AT_ONCE = 50

Alteration = Callable[[np.ndarray, np.random.Generator], np.ndarray]

Columns = Mapping[str, ArrayLike]


@dataclass(frozen=True, kw_only=True)
class Scenario(ScenarioOptions):
    """Monthly concentrations on 0.1 degree cells, lognormal with median 30 and log spread 0.4.

    Gaps fall at random, and the land lies on one side of a straight coast. `alter` first changes a
    record's normal scores, shaped (steps, rows, columns).
    """

    alter: Alteration | None = None

    @classmethod
    def usual(cls, support: Support, **given: Any) -> "Scenario":
        """Take the given conditions. The others are the supported values nearest the defaults."""
        aspect = min(np.clip(cls().aspect, *support.aspect), 1)
        nearest: dict[str, Any] = {
            "steps": int(np.clip(cls.steps, *support.steps)),
            "tau": float(np.clip(cls.tau, *support.tau)),
            "latitude": round(math.degrees(math.acos(aspect)), 6),
        }
        return cls(**(nearest | given))

    @property
    def aspect(self) -> float:
        return math.cos(math.radians(self.latitude))

    def observe(self, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        scores = special.ndtri(u.clip(1e-15, 1 - 1e-15))
        values = 30 * np.exp(0.4 * (self.alter(scores, rng) if self.alter else scores))
        if self.rounding:
            values = np.rint(values / self.rounding) * self.rounding
        if self.gaps:
            missing = rng.random(u.shape).argsort(axis=0)[: int(self.gaps * len(u))]
            np.put_along_axis(values, missing, np.nan, axis=0)
        if self.land < 1:
            north, east = np.indices(u.shape[1:])
            angle = rng.uniform(0, 2 * np.pi)
            inland = (north * np.cos(angle) + east * np.sin(angle)).argsort(axis=None)
            sea = inland[: int((1 - self.land) * inland.size)]
            values[:, *np.unravel_index(sea, u.shape[1:])] = np.nan
        return values.astype(np.float32)


def process_of(estimator: Estimator) -> Process:
    """The process and the prior that the estimator was trained under."""
    metadata = estimator.metadata
    kind = built_in(metadata.process)
    if kind is None:
        raise EstimatorError(
            f"The estimator is for {metadata.process!r}, which is not built in and so cannot be "
            "simulated here: pass that process, or read `load_estimator(FILE).metadata.test`."
        )
    return kind(
        WidePrior.with_outer_bounds(metadata.prior) if metadata.logarithmic else metadata.prior
    )


def side_by_side(records: list[np.ndarray], latitude: float) -> xr.DataArray:
    """Join separate records into a raster with one row of windows."""
    values = np.concatenate(records, axis=2)
    steps, rows, columns = values.shape
    coords = {
        "time": pd.date_range("2000-01-01", periods=steps, freq="MS" if steps <= 3000 else "D"),
        "lat": latitude + DEGREES * (np.arange(rows) - (rows - 1) / 2),
        "lon": DEGREES * (np.arange(columns) - columns / 2),
    }
    return xr.DataArray(values, coords, ("time", "lat", "lon"), name="simulated")


def assess(
    estimator: Estimator,
    sets: int = 1000,
    *,
    seed: int = 0,
    process: Process | None = None,
    progress: bool = False,
    **options: Any,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Map fresh simulations, to set an estimator's answers beside the truth.

    Parameters
    ----------
    estimator
        From `load_estimator` or `train`.
    sets
        The number of simulated data sets.
    seed
        The same seed gives the same sets.
    process
        Simulate this one, in place of the estimator's own.
    progress
        Show a progress bar.
    **options
        `steps`, `tau`, `latitude`, `rounding`, `gaps` and `land` are those of `pm25map assess`.
        Any others are those of `map_dependence` for a single window, such as `bootstrap`.

    Returns
    -------
    tuple of DataFrame
        The estimates and the true parameters, one line per data set. The range is in km, or in cell
        heights for an estimator of exact margins.

    Examples
    --------
    >>> estimates, truth = pm25map.assess(pm25map.load_estimator(4), sets=5, steps=120)
    >>> len((estimates["delta"] - truth["delta"]).dropna())
    5
    """
    process = process or process_of(estimator)
    metadata = estimator.metadata
    scenario = Scenario.usual(metadata.support, **take(options, Scenario))
    check_record(metadata, scenario.steps, scenario.tau)
    _check(estimator, scenario)
    size = metadata.window
    ranked = metadata.margins == "ranks"
    lattice = Lattice(size, size, scenario.aspect)
    prior_rng, rng = Stream("assess").generators(seed, 0)
    layout: dict[str, Any] = dict(stride=size, tile=8, tau=scenario.tau, min_land=scenario.land)
    # Unlike a whole map's options, these pool nothing over the unrelated data sets.
    each_window = MapOptions(estimator=estimator, **layout, **{**RAW_VALUES, **options})
    truth = [process.draw(prior_rng) for _ in range(sets)]
    estimates = []
    at_once = min(max(_VALUES_AT_ONCE // (scenario.steps * size**2), 1), _SETS_AT_ONCE)
    for start in tqdm(range(0, sets, at_once), desc="Assessing", disable=not progress):
        drawn = truth[start : start + at_once]
        records = [process.simulate(drawn_set, lattice, scenario.steps, rng) for drawn_set in drawn]
        if ranked:
            raster = side_by_side([scenario.observe(u, rng) for u in records], scenario.latitude)
            plan = plan_map(record := Record(standardize(raster)), each_window, reads=False)
            result = label_stack(plan, lazy_layers(record, plan, None)).compute()
        else:
            result = estimator.estimate(np.stack(records), scenario.tau, aspect=scenario.aspect)
        estimates.append(pd.DataFrame({name: result[name].values.ravel() for name in result}))
    true = pd.DataFrame(map(with_mean_range, truth) if metadata.from_ellipse else truth)
    for name in true:
        true[name] *= CELL_KM if ranked and layer(name).units == "km" else 1
    return pd.concat(estimates, ignore_index=True), true


def _check(estimator: Estimator, scenario: Scenario) -> None:
    metadata = estimator.metadata
    if not supports_aspect(metadata.support, scenario.aspect):
        raise EstimatorError(
            f"The estimator does not support the shape of cells at latitude {scenario.latitude:g}: "
            f"change {named('latitude')} (cells are square at 0)."
        )
    for name, supported in (
        ("gaps", scenario.gaps <= metadata.support.max_missing),
        ("land", scenario.land >= metadata.support.min_land),
        ("rounding", not scenario.rounding or metadata.margins == "ranks"),
    ):
        if not supported:
            raise EstimatorError(
                f"The estimator was not trained for {named(name, getattr(scenario, name))}: "
                "drop the option, or choose a milder value."
            )


def score(estimates: Columns, truth: Columns) -> dict[str, dict[str, float]]:
    """Score each parameter's estimates against the truth.

    The scores are the mean absolute error and its standard error, the root mean squared error, the
    bias, and the share of 95% intervals that contain the truth.
    """
    scores = {}
    for name in truth:
        true = np.asarray(truth[name], float)
        lower, centre, upper = (np.asarray(estimates[name + s]) for s in ("_lower", "", "_upper"))
        error = centre - true
        scores[name] = {
            "mae": float(np.abs(error).mean()),
            "mae_se": float(np.abs(error).std() / np.sqrt(error.size)),
            "rmse": float(np.sqrt(np.square(error).mean())),
            "bias": float(error.mean()),
            "coverage": float(((lower <= true) & (true <= upper)).mean()),
        }
    return scores


def score_table(scores: Mapping[str, Mapping[str, float]]) -> str:
    lines = [f"{'':<12}{'mean abs. error':>20}{'root mean sq.':>15}{'bias':>11}{'coverage':>10}"]
    for name, s in scores.items():
        error = f"{s['mae']:.3g} ± {s['mae_se']:.2g}"
        lines.append(
            f"{name:<12}{error:>20}{s['rmse']:>15.3g}{s['bias']:>11.2g}{s['coverage']:>10.1%}"
        )
    return "\n".join(lines)


def chance_of_high_delta(estimates: Columns) -> np.ndarray:
    """The probability that delta is 0.5 or more, given that the process is Huser-Wadsworth."""
    dependent = np.asarray(estimates["prob_dependent"])
    if "prob_hw" not in estimates:
        return dependent
    of_process = np.maximum(estimates["prob_hw"], 1e-6)
    return ((dependent - estimates["prob_max_stable"]) / of_process).clip(0, 1)


def reliability(probability: ArrayLike, happened: ArrayLike) -> list[dict[str, float]]:
    """Return the points of a reliability diagram.

    Each tenth of the probability scale that has cases gives their number, their mean probability,
    and the share in which the event happened.
    """
    stated, outcome = np.asarray(probability, float), np.asarray(happened, float)
    tenth = np.minimum((stated * 10).astype(int), 9)
    return [
        {
            "sets": int((tenth == k).sum()),
            "stated": float(stated[tenth == k].mean()),
            "observed": float(outcome[tenth == k].mean()),
        }
        for k in np.unique(tenth)
    ]
