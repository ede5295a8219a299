"""What the page says where it has no value, or a doubtful one: why, and what to do."""

from pm25map.io.results.legends import verdict
from pm25map.layers import Flag

_REMEDIES = {
    Flag.OUTSIDE_REGION: "A map without --region has one.",
    Flag.UNSUPPORTED_CELL_SHAPE: "Data on a projected grid would give one.",
    Flag.TOO_MANY_TIES: "Prefer a place nearby, or data with fewer tied values.",
    Flag.AT_PRIOR_BOUND: "The truth may lie beyond it: go by the interval.",
    Flag.MISFIT: "The product may have a seam here: prefer a place nearby that is not hatched.",
    Flag.OTHER_FAMILY: "That puts the model's parameters in doubt, but not how far extremes reach.",
    Flag.INTERPOLATED: "Map the data on their own grid.",
}
WORDS = {
    "sea": "No estimate: this is sea or a lake. Choose a place on land.",
    "coast": "No estimate: too little of the window around this place is land with data. A map "
    "with a lower --min-land or a smaller --window reaches nearer the coast.",
    "gaps": "No estimate: data are missing, masked or constant in too much of the window around "
    "this place. A map with a higher --max-missing or a lower --min-land may have one.",
    "missing": "No estimate: data are missing, masked or constant here. A higher --max-missing "
    "keeps cells with gaps.",
    "rim": "No estimate: the window around this place passes the edge of the data that were "
    "mapped. A wider --bbox takes it in.",
    "outside": "No estimate: this place is outside the data that were mapped. A wider --bbox takes "
    "it in.",
    "site": "No estimate: this monitor has too few values, or they are constant.",
    "layer": "This layer has no value here: choose another.",
    "unknown": "Nothing of that name, or at those coordinates, is on this map.",
}


def of_flag(bit: Flag) -> str:
    text = verdict(bit)
    return f"{text[0].upper()}{text[1:]}. {_REMEDIES[bit]}"
