"""The one writer of results. Computations return data, and their files are stored from here."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from pm25map.io.files import atomic, write_json
from pm25map.io.results.events import EventSet, write_events
from pm25map.io.results.maps import write_map

Content: TypeAlias = xr.Dataset | pd.DataFrame | EventSet | Mapping[str, Any] | str
"""What one file holds: a map, a table, simulated events, figures for JSON, or text."""


def store(content: Content, path: Path, overwrite: bool, reads: Iterable[object] = ()) -> None:
    """Write one file whole, or not at all. Nothing of `reads` is ever replaced."""
    if isinstance(content, xr.Dataset):
        write_map(content, path, overwrite=overwrite)
    elif isinstance(content, pd.DataFrame):
        from pm25map.io.results.tables import write_table  # geopandas is slow to import

        write_table(content, path, overwrite=overwrite)
    elif isinstance(content, EventSet):
        write_events(content, path, overwrite)
    elif isinstance(content, str):
        with atomic(path, overwrite, reads) as temporary:
            temporary.write_text(content, "utf-8")
    else:
        write_json(content, path, overwrite)
