"""What a GeoTIFF says of each band: in its description, in GDAL's tags and in terra's sidecar."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

from pm25map.errors import InputError
from pm25map.raster.bands import BAND, NAMES
from pm25map.raster.dates.numbers import counts_time
from pm25map.raster.entries import FACET
from pm25map.raster.variables import Variable

_DIMENSION = "NETCDF_DIM_"
_FACETS = {"NETCDF_VARNAME": "variable", "GRIB_ELEMENT": "element", "GRIB_SHORT_NAME": "level"}


def terra_sidecar(path: Path) -> Path:
    return Path(f"{path}.aux.json")


def describe_bands(
    file: rasterio.DatasetReader, bands: list[int], path: Path
) -> dict[str, Variable]:
    """Variables along the bands: their numbers, names and units, and any time or level."""
    descriptions, units, every = file.descriptions, file.units, [file.tags(band) for band in bands]
    tags = {key: [own[key] for own in every] for key in every[0] if all(key in t for t in every)}
    names = [descriptions[band - 1] or "" for band in bands]
    if "GRIB_ELEMENT" in tags:  # whose descriptions give only the level
        names = tags["GRIB_ELEMENT"]
    variables = {
        BAND: _along(bands),
        NAMES: _along(names),
        "band_unit": _along([units[band - 1] or "" for band in bands]),
    }
    variables |= {
        name: _along(tags[key], **{FACET: 1}) for key, name in _FACETS.items() if key in tags
    }
    variables |= _dimensions(tags, file.tags())
    if dates := _from_sidecar(terra_sidecar(path), file.count):
        origin = f"the sidecar {terra_sidecar(path).name}"
        variables["time"] = _along([dates[band - 1] for band in bands], _origin=origin)
    elif "GRIB_VALID_TIME" in tags:
        seconds = _numbers([text.split()[0] for text in tags["GRIB_VALID_TIME"]])
        origin = "the tag GRIB_VALID_TIME"
        variables["time"] = _along(seconds, units="seconds since 1970-01-01", _origin=origin)
    elif "DATE_TIME" in tags:
        variables.setdefault("time", _along(tags["DATE_TIME"], _origin="the tag DATE_TIME"))
    return variables


def _along(values: Any, **attrs: Any) -> Variable:
    return Variable.holding((BAND,), values, **attrs)


def _numbers(texts: Sequence[str]) -> np.ndarray:
    try:
        return np.array(texts, float)
    except ValueError:
        return np.array(texts)


def _dimensions(tags: Mapping[str, list[str]], common: Mapping[str, str]) -> dict[str, Variable]:
    """The dimensions of a NetCDF variable that GDAL has flattened into bands."""
    variables = {}
    for key in (key for key in tags if key.startswith(_DIMENSION)):
        name = key.removeprefix(_DIMENSION)
        own = {k.partition("#")[2]: v for k, v in common.items() if k.startswith(f"{name}#")}
        attrs: dict[str, Any] = {k: v for k, v in own.items() if k != "_FillValue"}
        timely = counts_time(own.get("units", "")) or "time" in name.lower()
        attrs |= {"axis": "T", "_origin": f"the tag {key}"} if timely else {FACET: 1}
        variables[name] = _along(_numbers(tags[key]), **attrs)
    return variables


def _from_sidecar(path: Path, count: int) -> list[str] | None:
    if not path.exists():
        return None
    try:
        content = json.loads(path.read_bytes())
        dates = [str(date) for date in content.get("time", ())]
    except (ValueError, AttributeError, TypeError) as error:
        raise InputError(f"its sidecar {path.name} is damaged: repair or remove it.") from error
    if dates and len(dates) != count:
        raise InputError(
            f"it has {count} bands, but its sidecar {path.name} has {len(dates)} dates: "
            "remove the sidecar if it is left from another file."
        )
    return None if content.get("timestep") in ("raw", "months") else dates
