"""Score `episodes` on years that it has not seen, beside a plain method."""

import numpy as np
from scipy import ndimage

from pm25map.analyses.common.held_out import Figures, comparison, thinned
from pm25map.analyses.episodes import EpisodeOptions
from pm25map.analyses.episodes.catalogue import Catalogue, Scan, Thresholds
from pm25map.analyses.episodes.rates import current_rates
from pm25map.record.options import Preparation
from pm25map.record.record import Record

_RATIO, _LONGEST = "episodes: later ones per one foretold", "episodes: steps of the longest"
"""Scorecards store these names, and their summary puts them into words."""


def held_out(whole: Record, _: Preparation) -> Figures:
    """Take the severity that came twice a year in the earlier half. The score is the number of such
    episodes in the later half, over the number predicted.

    The plain method takes any high cells that touch in space or time as one episode, and predicts
    that the earlier half's rate goes on.
    """
    record, options = whole.once(thinned), EpisodeOptions()
    if not (record.dates and record.has_years):
        return {}
    scan = Scan(record, Thresholds.asked(record, options))
    catalogue, steps = Catalogue(scan, options), scan.steps
    earlier, later = np.split(steps.exposure, [len(steps.exposure) // 2])
    year, wanted = steps.years - steps.years[0], round(2 * earlier.sum())

    doses = np.zeros((len(record), len(catalogue.km2)))
    for row, days, (cells, entries) in zip(doses, steps.days, scan, strict=True):
        row[cells] = entries["excess"] * catalogue.km2[cells] * days
    labels, count = ndimage.label(doses.reshape(record.data.shape) > 0, np.ones((3, 3, 3)))
    if not count or not wanted:
        return {}
    plain_severity = np.bincount(labels[labels > 0], doses[doses > 0])[1:]
    starts, stops = np.array(
        [(box[0].start, box[0].stop) for box in ndimage.find_objects(labels)]
    ).T

    first, last, severity = (catalogue.table[n].to_numpy() for n in ("first", "last", "severity"))
    is_early, plain_is_early = year[first] < len(earlier), year[starts] < len(earlier)
    if min(is_early.sum(), plain_is_early.sum()) < wanted:
        return {}

    def later_rate(severity: np.ndarray, is_early: np.ndarray) -> float:
        return (severity[~is_early] >= np.sort(severity[is_early])[-wanted]).sum() / later.sum()

    predicted = current_rates(severity[is_early], year[first[is_early]], earlier).rate[wanted - 1]
    ratio = later_rate(severity, is_early) / predicted
    plain_ratio = later_rate(plain_severity, plain_is_early) / (wanted / earlier.sum())
    longest, plain_longest = (last + 1 - first).max(), (stops - starts).max()
    scores = [
        comparison(whole, _RATIO, ratio, plain_ratio, "connected cells", 1),
        comparison(whole, _LONGEST, longest, plain_longest, "connected cells", None),
    ]
    return {"regulatory": scores}
