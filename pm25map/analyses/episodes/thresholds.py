"""By how much each value passes the threshold of an episode."""

from dataclasses import dataclass

import numpy as np

from pm25map.analyses.common.amounts import amount_asked
from pm25map.analyses.episodes import USUAL_QUANTILE, EpisodeOptions
from pm25map.errors import InputError
from pm25map.io.results.legends import spell_amount
from pm25map.options import named
from pm25map.record.anomalies import curves_to_remove, departures
from pm25map.record.land import VARIES, find_land
from pm25map.record.record import Record

_END_SHARE = 0.9
_FAR_BELOW = -1e9  # in spreads
_MOST_MISSING = 0.5  # of the steps of a cell that is to have quantiles


@dataclass(frozen=True)
class Thresholds:
    """Concentrations in the data's units, or quantiles of anomalies."""

    start: float
    end: float
    of_anomalies: bool

    @classmethod
    def asked(cls, record: Record, options: EpisodeOptions) -> "Thresholds":
        given = options.end_threshold
        if options.threshold is not None:
            start = amount_asked(record, options.threshold, "threshold")
            end = start - (1 - _END_SHARE) * abs(start)
            end = end if given is None else amount_asked(record, given, "end_threshold")
        else:
            start = options.quantile or USUAL_QUANTILE
            if (1 - start) * len(record) < 1 - 1e-9:
                raise InputError(
                    f"{len(record):,} steps are too few for {named('quantile', start)}: give a "
                    f"lower one, a longer record or {named('threshold')}."
                )
            if isinstance(given, str) or not 0 <= (given or 0) < 1:
                raise InputError(
                    f"Without {named('threshold')}, {named('end_threshold')} is a quantile too: "
                    f"give one from 0 to {start:g}."
                )
            end = 2 * start - 1 if given is None else given
        if end > start:
            raise InputError(
                f"{named('end_threshold', given)} is above the start, {start:g}: give a lower one."
            )
        return cls(start, end, options.threshold is None)

    def words(self, record: Record) -> str:
        if self.of_anomalies:
            shows = record.timeline.anomalies.shows
            return f"above the {self.start:g} quantile of {shows}, until the {self.end:g} quantile"
        start, end = (spell_amount(level, record.units) for level in (self.start, self.end))
        return f"above {start}, until {end}"

    def excess(self, record: Record) -> np.ndarray:
        """Shaped (steps, cells), in the data's units. It is 0 from the end threshold up to the
        start, -1 below that, and NaN without a value."""
        curves = self.of_anomalies and curves_to_remove(record.timeline.anomalies, record.timeline)

        def of(cells: np.ndarray) -> list[np.ndarray]:
            if not curves:
                return [_marked(cells - self.start, cells > self.end)]
            marked, (_, land) = np.full_like(cells, np.nan), find_land(cells, VARIES, _MOST_MISSING)
            if land.any():
                values = cells[land]
                anomalies, inverse_spread = departures(values, *curves)
                last = np.isfinite(anomalies).sum(axis=1, keepdims=True) - 1
                places = np.floor(last * [self.start, self.end] + 1e-9).astype(int)
                # A cell's floor, such as zero, is never high, though its anomaly may be.
                above_floor = values - np.fmin.reduce(values, axis=1, keepdims=True)
                anomalies[above_floor == 0] = _FAR_BELOW
                start, end = np.take_along_axis(np.sort(anomalies), places, axis=1).T[..., None]
                over = np.minimum((anomalies - start) / inverse_spread, above_floor)
                marked[land] = _marked(over, anomalies > end)
            return [marked]

        excess = np.empty((len(record), *record.shape), np.float32)
        record.fill(of, np.moveaxis(excess, 0, -1))
        return excess.reshape(len(record), -1)


def _marked(excess: np.ndarray, stays: np.ndarray) -> np.ndarray:
    return np.where(stays | np.isnan(excess), np.maximum(excess, 0), -1)
