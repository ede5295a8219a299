"""Score `airsheds` on years that it has not seen, beside a plain method."""

from pm25map.analyses.airsheds.evidence import Evidence
from pm25map.analyses.common.held_out import Figures, comparison, thinned
from pm25map.record.options import Preparation
from pm25map.record.record import Record

_AIRSHEDS = 6


def held_out(whole: Record, options: Preparation) -> Figures:
    record = whole.once(thinned)
    own = Evidence(record, options.preparation, 4 * _AIRSHEDS).held_out([_AIRSHEDS])[_AIRSHEDS]
    measure = f"airsheds: variance that {_AIRSHEDS} explain"
    return {
        "regulatory": [
            comparison(whole, measure, own.explained, own.by_blocks, "compact blocks", 1)
        ]
    }
