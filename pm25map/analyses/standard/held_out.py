"""Score `standard` on years that it has not seen, beside a plain method."""

import numpy as np

from pm25map.analyses.common.held_out import Figures, comparison, thinned
from pm25map.analyses.standard.findings import complete_years, yearly_of
from pm25map.analyses.standard.forecast import Neighbourhoods, forecasts
from pm25map.analyses.standard.standards import Standard
from pm25map.analyses.standard.years import Assessment
from pm25map.record.options import Preparation
from pm25map.record.record import Record

_PLAIN_YEARS = 10


def held_out(whole: Record, _: Preparation) -> Figures:
    """Each later year, from those before it. The limits are quartiles of the earlier years."""
    record = whole.once(thinned)
    used, yearly = yearly_of(record, Assessment.of(record, Standard(1)))
    means, sums = complete_years(yearly).mean, np.zeros(6)
    first = means.shape[1] // 2
    if not np.isfinite(means[:, :first]).any():
        return {}
    limits = np.nanquantile(means[:, :first], [0.25, 0.5, 0.75])
    made = forecasts(means[:, :-1], Neighbourhoods(len(means), record.positions[used]))
    for year, forecast in enumerate(made, start=1):
        known = np.isfinite(forecast.centre + means[:, year] + means[:, year - 1])
        if year < first or not known.any():
            continue
        value, past = means[known, year], means[known, max(year - _PLAIN_YEARS, 0) : year]
        lower, upper = (forecast.quantile(p)[known] for p in (0.025, 0.975))
        within = (np.nanmin(past, axis=1) <= value) & (value <= np.nanmax(past, axis=1))
        sums[:3] += len(value), ((lower <= value) & (value <= upper)).sum(), within.sum()
        for limit in limits:
            share = (past > limit).sum(axis=1) / np.isfinite(past).sum(axis=1)
            chances = np.array([forecast.chance_above(limit)[known], share, past[:, -1] > limit])
            sums[3:] += ((chances - (value > limit)) ** 2).sum(axis=1) / len(limits)
    if not sums[0]:
        return {}
    held, held_plain, brier, by_share, by_last = sums[1:] / sums[0]
    return {
        "regulatory": [
            comparison(whole, "standard: Brier score", brier, by_share, "last ten years' share", 0),
            comparison(whole, "standard: Brier score", brier, by_last, "last year's value", 0),
            comparison(
                whole,
                "standard: in the 95% interval",
                held,
                held_plain,
                "last ten years' range",
                0.95,
            ),
        ]
    }
