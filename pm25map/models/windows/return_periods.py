"""Which return periods can be answered, and how rare their levels are."""

import math

from pm25map.errors import InputError
from pm25map.models.windows.metadata import RARITIES
from pm25map.options import named


def rarity_of(years: float, steps_a_year: float, commonest: float, known_to: str) -> float:
    """Return the chance that one step exceeds the level with a return period of `years`.

    It must lie between `commonest` and the rarest chance that estimators are trained on.
    `known_to` names, in the error, what cannot answer other periods.
    """
    shortest = math.ceil(1 / commonest / steps_a_year - 1e-9)
    longest = math.floor(1 / RARITIES[-1] / steps_a_year + 1e-9)
    if not shortest <= years <= longest:
        remedy = f"give {named('return_period')} from {shortest:,} to {longest:,}"
        raise InputError(
            f"With {steps_a_year:,.0f} steps a year, the {years:,.15g}-year level is outside those "
            f"that {known_to} knows: {remedy if longest else 'average over time first'}."
        )
    return 1 / (years * steps_a_year)
