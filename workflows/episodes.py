"""Evidence for `episodes`: python workflows/episodes.py [ASIA CHINA]

It checks the return periods of each simulated record against the other records, and those of real
records against their later years. It also prints two real catalogues.
"""

import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from accuracy import header, row
from scipy import ndimage, special, stats

import pm25map
from pm25map.analyses.episodes.rates import current_rates

RECORDS, YEARS, RANKS = 40, 15, [0, 2, 14]
AHEAD = 3  # years
PLACES = {
    "India": ((68, 6, 98, 37), 150),
    "East China": ((105, 22, 122, 41), 100),
    "Indochina": ((95, 10, 110, 25), 60),
    "Sumatra and Borneo": ((98, -6, 118, 6), 35),
    "Korea and Japan": ((125, 30, 145, 45), 35),
}


def as_raster(values, step="MS"):
    steps, rows, columns = values.shape
    coords = {"time": pd.date_range("2000", periods=steps, freq=step)}
    coords |= {"lat": 20 + 0.1 * np.arange(rows), "lon": 70 + 0.1 * np.arange(columns)}
    return xr.DataArray(values.astype(np.float32), coords, name="pm25")


def simulated(seed, spread):
    """Autocorrelated days with a bad season. The years' log levels differ by `spread`."""
    rng, days = np.random.default_rng(seed), np.arange(round(365.25 * YEARS))
    noise = ndimage.gaussian_filter(rng.normal(size=(len(days), 10, 10)), 1.5, mode="wrap")
    usual = 0.3 * np.cos(2 * np.pi * days / 365.25) + rng.normal(0, spread, 99)[days // 365]
    return as_raster(30 * np.exp(usual[:, None, None] + 0.4 * noise / noise.std()), "D")


def return_periods(spread):
    catalogues = [
        pm25map.episodes(simulated(seed, spread), 100, top=300) for seed in range(RECORDS)
    ]
    ratios, held = [], []
    for number, worst in enumerate(worst.iloc[RANKS] for worst in catalogues):
        others = pd.concat(catalogues[:number] + catalogues[number + 1 :])["severity"].to_numpy()
        rates = (others >= worst["severity"].to_numpy()[:, None]).sum(1) / (YEARS * (RECORDS - 1))
        ratios.append(rates * worst["return_period"])
        held.append(
            (worst["return_period_lower"] * rates < 1) & (worst["return_period_upper"] * rates > 1)
        )
    row(
        spread,
        *(f"{r:.2f}, {h:.0%}" for r, h in zip(np.mean(ratios, 0), np.mean(held, 0), strict=True)),
    )


def changing_rates():
    """The 20th worst of about 200 episodes in 20 years, against its true rate in the last year."""
    rng, years = np.random.default_rng(1), np.arange(20)
    logs = {"Steady": 0 * years, "Up 10% a year": 0.1 * years, "Down 10% a year": -0.1 * years}
    logs |= {"Down 78% after 12 years": -1.5 * (years >= 12), "Hump": -(((years - 9) / 6) ** 2)}
    logs |= {"Down 63% after 16 years": -1.0 * (years >= 16)}
    header("", "change found", "error of the log rate", "by counting", "intervals hold", "width")
    for name, log_rates in logs.items():
        rates, scores = 10 * np.exp(log_rates) / np.exp(log_rates).mean(), []
        for _ in range(300):
            year = rng.permutation(years.repeat(rng.poisson(rates)))
            severity = np.sort(rng.random(len(year)))[::-1]
            ours, true = current_rates(severity, year, np.ones(20)), rates[-1] * (1 - severity[19])
            errors = np.abs(np.log(np.array([ours.rate[19], 1]) / true))
            lower, upper = ours.lower[19], ours.upper[19]
            scores.append(
                [ours.first_year > 0, *errors, lower < true < upper, np.log(upper / lower)]
            )
        changed, error, plain_error, held, log_width = np.mean(scores, axis=0)
        errors = f"{error:.2f}", f"{plain_error:.2f}"
        row(name, f"{changed:.0%}", *errors, f"{held:.0%}", f"{np.exp(log_width):.1f}")


def is_plausible(count, lower, upper):
    """Whether a count is among the central 95% of Poisson counts whose mean is lognormal, with
    this 95% interval."""
    scores = special.ndtri(np.arange(0.005, 1, 0.01)) / special.ndtri(0.975)
    means = np.sqrt(lower * upper) * (upper / lower) ** (scores / 2)
    return (
        min(stats.poisson.cdf(count, means).mean(), stats.poisson.sf(count - 1, means).mean())
        > 0.025
    )


def later_years(name, raster, threshold):
    """Predict how often the next three years reach the severity that has come once a year, from
    the first 10, 13, ... years. The plain method counts over all of those years. The intervals
    are checked at that severity and at the third worst."""
    every, counts = pm25map.episodes(raster, threshold, top=10_000), []
    held = []
    first, last = raster["time"].dt.year.values[[0, -1]]
    for end in range(first + 9, last - AHEAD + 1, AHEAD):
        past = pm25map.episodes(raster.sel(time=slice(str(end))), threshold, top=end - first + 1)
        mildest = past.iloc[-1]
        later = every[every["start"].dt.year.between(end + 1, end + AHEAD)]
        periods = mildest["return_period"], mildest["return_period_observed"]
        counts.append(
            [(later["severity"] >= mildest["severity"]).sum(), *np.divide(AHEAD, periods)]
        )
        for _, episode in past.iloc[[2, -1]].iterrows():
            seen = (later["severity"] >= episode["severity"]).sum()
            count = (past["severity"] >= episode["severity"]).sum()
            ours = AHEAD / episode[["return_period_upper", "return_period_lower"]].astype(float)
            plain = stats.gamma.ppf([0.025, 0.975], count) * AHEAD / (end - first + 1)
            held.append([is_plausible(seen, *ends) for ends in (ours, plain)])
    seen, *predicted = np.transpose(counts)
    deviances = (2 * special.kl_div(seen, expected).sum() for expected in predicted)
    row(
        name,
        *(f"{figure:.1f}" for figure in (*np.sum(counts, axis=0), *deviances)),
        *(f"{count} of {len(held)}" for count in np.sum(held, axis=0)),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", pm25map.Pm25mapWarning)
    places = ((98, -6, 118, 6), 35), ((110, 30, 122, 41), 150)
    for path, (bbox, threshold) in zip(sys.argv[1:], places, strict=False):
        raster = pm25map.open_raster(path, bbox=bbox).compute()
        worst = pm25map.episodes(raster, threshold, top=5)
        spans = ndimage.find_objects(ndimage.label(raster > threshold, np.ones((3, 3, 3)))[0])
        print(pm25map.describe_map(worst))
        print(f"Connected cells last up to {max(s.stop - s.start for s, *_ in spans)} steps.\n")
    if sys.argv[1:]:
        header(
            "",
            "seen",
            "predicted",
            "by counting",
            "Poisson deviance",
            "of counting",
            "in the interval",
            "in counting's",
        )
        for name, (bbox, threshold) in PLACES.items():
            later_years(name, pm25map.open_raster(sys.argv[1], bbox=bbox).compute(), threshold)
    changing_rates()
    print("Episodes seen over those predicted, and the share of intervals that hold:")
    header("Spread of the years' logs", *(f"{YEARS / (rank + 1):g} years" for rank in RANKS))
    for spread in (0, 0.15):
        return_periods(spread)
