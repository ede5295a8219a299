"""Map how often values are high.

`test_toy_analysis.py` puts this whole analysis into a copy of the package.
"""

from dataclasses import dataclass

import numpy as np

from pm25map import layers
from pm25map.analyses.common.analysis import Analysis, Planes, Question
from pm25map.analyses.common.options import Run
from pm25map.analyses.common.running import answer
from pm25map.options import option, takes_options
from pm25map.report.map_figures import plot_map
from pm25map.report.summary import Summary


@dataclass(frozen=True)
class ShareOptions:
    cut_off: float = option(30.0, "number", "Count the steps above this.", "X")


@dataclass(frozen=True)
class ShareArguments(Run, ShareOptions):
    pass


def compute(record, options):
    often = np.empty(record.shape)
    record.fill(lambda cells: [(cells > options.cut_off).mean(axis=1)], often)
    return Planes("Share of steps", {"often": often})


@takes_options(ShareArguments)
def toy(raster, options):
    return answer(ANALYSIS, raster, options)


QUESTION = Question("toy", __doc__, ShareOptions, title="How often?", layers=layers.TOY_LAYERS)
ANALYSIS = Analysis(
    QUESTION,
    toy,
    compute=compute,
    summarize=lambda result: Summary([f"High at {float(result['often'].mean()):.0%} of steps."]),
    figure=lambda source, **words: plot_map(source, outlines="none", **words),
)
