"""What every result says of its origin, and of its layers."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

import xarray as xr

from pm25map import __version__
from pm25map.provenance import Traced

ENDS: dict[str, str] = {
    "": "",
    "_lower": ", lower end of the 95% interval",
    "_upper": ", upper end of the 95% interval",
}


def attributes(
    title: str, raster: xr.DataArray, settings: Mapping[str, Any], *reads: object
) -> dict[str, Any]:
    """Global attributes, with the settings that are given. `reads` is all else that was read."""
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    attrs = {
        "title": title,
        "source": Traced(f"pm25map {__version__}", raster, *reads),
        "history": f"{now} made by pm25map {__version__}",
        "pm25map_version": __version__,
        **{k: int(v) if isinstance(v, bool) else v for k, v in settings.items() if v is not None},
        "steps": len(raster),
        **{name: raster.attrs[name] for name in ("inputs", "selection") if name in raster.attrs},
    }
    if "time" in raster.coords:
        first, last = (str(date)[:19].replace(" ", "T") for date in raster["time"].values[[0, -1]])
        attrs |= {"time_coverage_start": first, "time_coverage_end": last}
    return attrs


def described(result: xr.Dataset, meanings: Mapping[str, tuple[str, str]]) -> xr.Dataset:
    """Give variables, and the ends of their intervals, these long names and units."""
    for name, (long_name, units) in meanings.items():
        for end, words in ENDS.items():
            if name + end in result:
                result[name + end].attrs |= {"long_name": long_name + words, "units": units or "1"}
    return result
