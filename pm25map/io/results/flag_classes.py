"""The flag's bits as a few coloured classes, and as words."""

import numpy as np

from pm25map.layers import DOUBTFUL, NO_ESTIMATE, Flag, flag_words

NO_VALUE = "#c2c2c2"
_ALONE = {
    Flag.TOO_MANY_TIES: ("ties", "#0072b2"),
    Flag.AT_PRIOR_BOUND: ("prior", "#e69f00"),
    Flag.MISFIT: ("misfit", "#cc79a7"),
    Flag.OTHER_FAMILY: ("family", "#009e73"),
    Flag.INTERPOLATED: ("grid", "#56b4e9"),
}
CLASSES = [("none", "#ffffff"), *_ALONE.values(), ("several", "#332244")]
"""The word and colour of each kind of doubt."""
_MEANINGS = {
    Flag.NOT_ENOUGH_LAND: "too few of the window's cells have data",
    Flag.OUTSIDE_REGION: "outside the chosen region",
    Flag.UNSUPPORTED_CELL_SHAPE: "the estimator was not trained for cells of this shape",
    Flag.TOO_MANY_TIES: "too many of the values are tied",
    Flag.AT_PRIOR_BOUND: "an estimate lies at a bound of the prior",
    Flag.MISFIT: "the data are unlike the model's simulations",
    Flag.OTHER_FAMILY: "the extremes probably follow another model than the one that was fitted",
    Flag.INTERPOLATED: "the data were interpolated from another grid, which smooths them",
}


def classify(flags: np.ndarray) -> np.ndarray:
    """Each flag's place in `CLASSES`, or NaN where there is no estimate."""
    kinds = np.full(flags.shape, len(CLASSES) - 1.0)
    for number, doubt in enumerate((0, *_ALONE)):
        kinds[flags & DOUBTFUL.value == doubt] = number
    return np.where(flags & NO_ESTIMATE.value == 0, kinds, np.nan)


def verdict(flag: int) -> str:
    """Such as "doubtful: too many of the values are tied"."""
    state, bits = ("no estimate", NO_ESTIMATE) if flag & NO_ESTIMATE else ("doubtful", DOUBTFUL)
    causes = [_MEANINGS.get(bit, flag_words(bit)[0]) for bit in Flag(flag) & bits]
    return f"{state}: {', and '.join(causes)}" if causes else "estimated"
