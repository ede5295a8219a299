"""Simulated steps of a whole region, in the data's units."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from pm25map.models.margins.distributions import Dated
from pm25map.models.regional import common_factor as law
from pm25map.models.regional.copula import Copula, unit_vectors
from pm25map.models.regional.shares import draw_noise

_KNOTS = slice(20, 500, 5)  # of `common_factor.LEVELS`: from -6 to 18, a quarter apart
_IN_CACHE = 250_000


class Simulator:
    """Draws fields, given the land's scores, its copula and its margins."""

    def __init__(self, land: np.ndarray, scores: np.ndarray, model: Copula, margins: Dated) -> None:
        vectors, table = unit_vectors(scores), law.scores()[:, _KNOTS].clip(-7, 7)
        first, second = law.LEVELS[_KNOTS][:2].tolist()
        # With a last source of 1, the product is each value's place among the knots.
        self._weights = np.pad(model.weights(vectors), ((0, 0), (0, 1)), constant_values=-first)
        self._weights /= second - first
        self._model, self._places, self._steps = model, np.flatnonzero(land), scores.shape[1]
        self._scores, self._kinds = table.astype(np.float32), model.kinds(vectors)
        self._margins = margins
        self._residuals = margins.residual(table[self._kinds]).astype(np.float32)

    def draw(
        self, fields: np.ndarray, season: int, rng: np.random.Generator
    ) -> list[Callable[[], None]]:
        """Calls, for any order or thread, that fill the land of fields (draws, rows * columns)."""
        sources = self._model.sources(draw_noise(self._steps, len(fields), rng))
        sources = np.pad(sources, ((0, 0), (0, 1)), constant_values=1)
        size = max(_IN_CACHE // len(fields), 256)
        pieces = (slice(start, start + size) for start in range(0, len(self._places), size))
        return [partial(self._fill, fields, season, sources, cells) for cells in pieces]

    def _fill(self, fields: np.ndarray, season: int, sources: np.ndarray, cells: slice) -> None:
        margins = self._margins.take(cells, slice(season, season + 1))
        place, bounds = sources @ self._weights[cells].T, margins.bounds
        if margins.has_masses:
            values = margins.value(_between(self._scores[self._kinds[cells]], place).T).T
        else:  # the same, several times as fast
            mean, spread = margins.mean.astype(np.float32), margins.spread.astype(np.float32)
            values = _between(mean + spread * self._residuals[cells], place)
            np.maximum(values, 0, out=values)
            values *= np.square(values)
            if bounds.floor.any():
                values += bounds.floor.T.astype(np.float32)
            if np.isfinite(bounds.cap).any():
                np.minimum(values, bounds.cap.T, out=values, casting="same_kind")
        if bounds.rounding.any() and margins.has_masses:
            ends, exact = (values == bounds.floor.T) | (values == bounds.cap.T), values.copy()
            bounds.round(values)
            values[ends] = exact[ends]
        elif bounds.rounding.any():
            bounds.round(values)
        places = self._places[cells]
        for start, stop in pairwise([0, *np.flatnonzero(np.diff(places) > 1) + 1, len(places)]):
            fields[:, places[start] : places[stop - 1] + 1] = values[:, start:stop]


def _between(knots: np.ndarray, place: np.ndarray) -> np.ndarray:
    """Interpolate each cell's row of `knots` at its places (draws, cells), which it overwrites."""
    slopes = np.diff(knots)
    count, lines = slopes.shape
    intercepts = knots[:, :-1] - slopes * np.arange(lines, dtype=np.float32)
    line = place.clip(0, lines - 0.001, out=place).astype(np.intp)
    line += lines * np.arange(count)
    place *= slopes.take(line, mode="wrap")  # that mode spares the check of bounds
    place += intercepts.take(line, mode="wrap")
    return place
