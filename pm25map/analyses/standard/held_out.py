"""Score `standard` on years that it has not seen, beside plain methods."""

import numpy as np

from pm25map.analyses.common.held_out import Figures, comparison, thinned
from pm25map.analyses.standard import Standard
from pm25map.analyses.standard.forecast import Neighbourhoods, forecasts
from pm25map.analyses.standard.years import Assessment, measure_years
from pm25map.record.options import Preparation
from pm25map.record.record import Record

_PLAIN_YEARS = 10
_BRIER, _INTERVAL = "standard: Brier score", "standard: in the 95% interval"
"""Scorecards store these names, and their summary puts them into words."""


def held_out(whole: Record, _: Preparation) -> Figures:
    """Forecast each year of the later half from the years before it.

    The Brier score is the mean squared error of the chance of exceeding a limit. The limits are the
    quartiles of the earlier half's annual means.
    """
    record = whole.once(thinned)
    used, yearly = measure_years(record, Assessment.of(record, Standard(1)).with_values_of(record))
    means = yearly.if_complete(yearly.mean)
    first = means.shape[1] // 2
    if not np.isfinite(means[:, :first]).any():
        return {}
    limits = np.nanquantile(means[:, :first], [0.25, 0.5, 0.75])
    around = Neighbourhoods(len(means), record.positions[used])
    count, inside, squared_errors = 0, np.zeros(2), np.zeros(3)
    for year, forecast in enumerate(forecasts(means[:, :-1], around), start=1):
        known = np.isfinite(forecast.centre + means[:, year] + means[:, year - 1])
        if year < first or not known.any():
            continue
        actual, past = means[known, year], means[known, max(year - _PLAIN_YEARS, 0) : year]
        lower = np.array([forecast.quantile(0.025)[known], np.nanmin(past, axis=1)])
        upper = np.array([forecast.quantile(0.975)[known], np.nanmax(past, axis=1)])
        count += len(actual)
        inside += ((lower <= actual) & (actual <= upper)).sum(axis=1)
        for limit in limits:
            share = (past > limit).sum(axis=1) / np.isfinite(past).sum(axis=1)
            chances = np.array([forecast.chance_above(limit)[known], share, past[:, -1] > limit])
            squared_errors += ((chances - (actual > limit)) ** 2).sum(axis=1) / len(limits)
    if not count:
        return {}
    brier, by_share, by_last_year = squared_errors / count
    in_interval, in_range = inside / count
    scores = [
        comparison(whole, _BRIER, brier, by_share, "last ten years' share", 0),
        comparison(whole, _BRIER, brier, by_last_year, "last year's value", 0),
        comparison(whole, _INTERVAL, in_interval, in_range, "last ten years' range", 0.95),
    ]
    return {"regulatory": scores}
