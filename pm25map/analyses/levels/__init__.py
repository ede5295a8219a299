"""Map how high values get: return levels, and steps above a limit.

Each cell gets a season, a trend, and a tail shared with its neighbours. Legal limits for PM2.5
are for daily or annual means, and none is monthly. A stopped run goes on where it was.
"""

from pm25map.analyses.common.analysis import Question
from pm25map.analyses.common.options import LevelOptions
from pm25map.layers import LEVEL_LAYERS

QUESTION = Question(
    "levels",
    __doc__,
    LevelOptions,
    title="How high does it get?",
    layers=LEVEL_LAYERS,
    takes_monitors=True,
)
