"""Map the dependence of extremes in a raster time series.

INPUT is a file, several, a folder, a glob or a Zarr store. A stopped run resumes when the
same command is given again.
"""

from pm25map.analyses.common.analysis import Question
from pm25map.layers import POOLED_LAYERS, WINDOW_LAYERS
from pm25map.models.windows.options import ReachOptions

QUESTION = Question(
    "map",
    __doc__,
    ReachOptions,
    title="How far do extremes reach?",
    layers=WINDOW_LAYERS | POOLED_LAYERS,
    function_name="map_dependence",
    stored_as="",
)
