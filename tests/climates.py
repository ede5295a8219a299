"""Simulated concentrations whose distribution is known at every cell and date."""

import numpy as np
from samples import as_raster, uniform
from scipy import optimize, special

SPREAD = 0.25


def log_median(steps, per_year=12):
    """A season and a rising trend."""
    time = np.arange(steps)
    return np.log(40) + 0.5 * np.cos(2 * np.pi * (time + 0.5) / per_year) + 0.3 * time / steps


def record(rows=12, columns=12, steps=240, seed=0, **dependence):
    scores = special.ndtri(uniform(rows, columns, steps, seed, **dependence))
    return from_scores(scores)


def from_scores(scores):
    per_year = 12 if len(scores) < 2000 else 365.25
    values = np.exp(log_median(len(scores), per_year)[:, None, None] + SPREAD * scores)
    return as_raster(values.astype(np.float32)).assign_attrs(units="ug m-3")


def unrelated(rows, columns, steps=240, seed=0, memory=0.0):
    scores = np.random.default_rng(seed).normal(size=(steps, rows, columns))
    for step in range(1, steps):
        scores[step] = memory * scores[step - 1] + (1 - memory**2) ** 0.5 * scores[step]
    return from_scores(scores)


def steps_above(value, medians):
    return special.ndtr((medians - np.log(value)) / SPREAD).sum()


def level(period, medians):
    return optimize.brentq(lambda value: steps_above(value, medians) - 1 / period, 1, 1e4)
