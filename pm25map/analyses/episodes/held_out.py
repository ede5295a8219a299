"""Score `episodes` on years that it has not seen, beside a plain method."""

import numpy as np
from scipy import ndimage

from pm25map.analyses.common.held_out import Figures, comparison, thinned
from pm25map.analyses.episodes import EpisodeOptions
from pm25map.analyses.episodes.compute import Catalogue
from pm25map.analyses.episodes.rates import current_rates
from pm25map.analyses.episodes.thresholds import Thresholds
from pm25map.record.options import Preparation
from pm25map.record.record import Record


def held_out(whole: Record, _: Preparation) -> Figures:
    """How often the later half reaches the severity that came twice a year in the earlier."""
    record = whole.once(thinned)
    if not (record.dates and record.has_years):
        return {}
    options, method = EpisodeOptions(), "connected cells"
    ours = Catalogue(record, options, Thresholds.asked(record, options))
    high = ours.excess > 0
    labels, count = ndimage.label(high.reshape(record.data.shape), np.ones((3, 3, 3)))
    earlier, later = np.split(ours.exposure, [len(ours.exposure) // 2])
    year, wanted = ours.years - ours.years[0], round(2 * earlier.sum())
    if not count or not wanted:
        return {}
    (steps, cells), spans = np.nonzero(high), [box[0] for box in ndimage.find_objects(labels)]
    sizes = ours.excess[high] * ours.km2[cells] * ours.days[steps]
    plain = np.bincount(labels.reshape(high.shape)[high] - 1, sizes)
    starts, stops = np.array([(span.start, span.stop) for span in spans]).T
    first, last, severity = (ours.table[name].to_numpy() for name in ("first", "last", "severity"))
    is_early, plain_is_early = year[first] < len(earlier), year[starts] < len(earlier)
    if min(is_early.sum(), plain_is_early.sum()) < wanted:
        return {}

    def later_rate(severity: np.ndarray, is_early: np.ndarray) -> float:
        return (severity[~is_early] >= np.sort(severity[is_early])[-wanted]).sum() / later.sum()

    foretold = current_rates(severity[is_early], year[first[is_early]], earlier).rate[wanted - 1]
    ratios = (
        later_rate(severity, is_early) / foretold,
        later_rate(plain, plain_is_early) / (wanted / earlier.sum()),
    )
    longest = (last + 1 - first).max(), (stops - starts).max()
    return {
        "regulatory": [
            comparison(whole, "episodes: later ones per one foretold", *ratios, method, 1),
            comparison(whole, "episodes: steps of the longest", *longest, method, None),
        ]
    }
