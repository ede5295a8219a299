"""The simulated steps that `exposure` is asked for."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import numpy as np
from tqdm import tqdm

from pm25map.engine.cluster import in_threads
from pm25map.io.results.events import EventSet
from pm25map.models.regional.events import Simulator
from pm25map.record.calendar import Year
from pm25map.record.record import Record

_VALUES_AT_ONCE = 24_000_000


def event_set(record: Record, simulator: Simulator, year: Year, attrs: dict[str, Any]) -> EventSet:
    """Share the events that the attributes ask for evenly among the seasons."""
    count, rng = attrs["events"], np.random.default_rng([attrs["seed"], 1])
    seasons = ((np.arange(count) + 0.5) * len(year.steps) / count).astype(int)
    counts = np.bincount(seasons, minlength=len(year.steps))
    frequency = year.steps[seasons] / counts[seasons]
    frequency *= year.steps.sum() / frequency.sum()
    within = np.arange(count) - np.searchsorted(seasons, seasons)
    # CF wants times to differ. A second apart, they still say the season.
    dates = [
        year.dates[s] + timedelta(seconds=int(n)) for s, n in zip(seasons, within, strict=True)
    ]
    labels = {
        "long_name": f"Simulated {record.data.name or 'values'}",
        "units": record.units or "1",
    }
    cells = record.data[0].size
    at_once = min(max(_VALUES_AT_ONCE // max(cells, 4 * len(record)), 1), counts.max())
    buffers = np.full((2, at_once, cells), np.nan, np.float32)  # one is filled, one is written

    def blocks() -> Iterator[np.ndarray]:
        starts = np.flatnonzero(within % at_once == 0).tolist()
        for number, start in enumerate(tqdm(starts, "Events", disable=not record.engine.progress)):
            block = buffers[number % 2, : counts[seasons[start]] - within[start]]
            in_threads(simulator.draw(block, seasons[start], rng))
            yield block.reshape(-1, *record.shape)

    return EventSet(record.grid, dates, frequency, labels, attrs, blocks())
