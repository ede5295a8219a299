"""GeoTIFF, presented as one variable with a band, a y and an x dimension.

The bands are labelled from their descriptions, GDAL's tags and the sidecar of R's terra.
"""

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.errors import NotGeoreferencedWarning
from rasterio.windows import Window

from pm25map.errors import InputError
from pm25map.raster.time_variables import is_time_units
from pm25map.raster.variables import BAND, FACET, NAMES, STACK, Header, Variable, check_axes

# Settings made for cloud storage often hide sidecars, and the CRS or the nodata value with them.
_WITH_SIDECARS = {"GDAL_PAM_ENABLED": "YES", "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE"}

_DIMENSION = "NETCDF_DIM_"
_FACETS = {"NETCDF_VARNAME": "variable", "GRIB_ELEMENT": "element", "GRIB_SHORT_NAME": "level"}


@contextmanager
def open_tiff(path: Path, values_only: bool) -> Iterator[Header]:
    with rasterio.Env(**_WITH_SIDECARS), rasterio.open(path) as file:
        alphas = _alpha_bands(file)
        bands = [band for band in file.indexes if band not in alphas]
        variables = {STACK: _values(file, bands, alphas)}
        if not values_only:
            where = "the file or its .aux.xml" if Path(f"{path}.aux.xml").exists() else "the file"
            variables |= gdal_grid(file, where) | _describe_bands(file, bands, path)
        yield Header(variables)


def gdal_grid(file: rasterio.DatasetReader, origin: str) -> dict[str, Variable]:
    """The coordinates and the CRS of any file that GDAL has opened."""
    transform = file.transform
    y = transform.f + transform.e * (np.arange(file.height) + 0.5)
    x = transform.c + transform.a * (np.arange(file.width) + 0.5)
    variables = {
        "y": Variable.holding(("y",), y, step=float(transform.e)),
        "x": Variable.holding(("x",), x, step=float(transform.a)),
    }
    if file.crs:
        wkt = file.crs.to_wkt()
        variables["spatial_ref"] = Variable.holding((), 0, crs_wkt=wkt, _origin=origin)
    return variables


def check_tiff(path: Path) -> tuple[Path, ...]:
    """Refuse a file that has no place on the map or ends early, and return its sidecars."""
    with (
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        rasterio.Env(**_WITH_SIDECARS),
        rasterio.open(path) as file,
    ):
        check_axes({"y": file.height, "x": file.width})
        if file.transform.is_identity:
            raise InputError("it has no position: assign one, with gdal_edit -a_ullr.")
        if file.transform.b or file.transform.d:
            raise InputError("its grid is rotated: make it north-up, with gdalwarp.")
        height, width = file.block_shapes[0]
        last = f"{(file.width - 1) // width}_{(file.height - 1) // height}"
        end = sum(
            int(file.get_tag_item(f"BLOCK_{item}_{last}", "TIFF", bidx=file.count) or 0)
            for item in ("OFFSET", "SIZE")
        )
        others = [*map(Path, file.files[1:]), _terra_sidecar(path)]
    if end > path.stat().st_size:
        raise InputError("it is truncated: download it again.")
    return tuple(other for other in others if other.exists())


def _alpha_bands(file: rasterio.DatasetReader) -> list[int]:
    """GDAL marks the last of any four bands of bytes as alpha, so there only its name counts."""
    colours = file.colorinterp
    alpha = None if ColorInterp.red in colours else ColorInterp.alpha
    return [
        band
        for band, colour, name in zip(file.indexes, colours, file.descriptions, strict=True)
        if band > 1 and (name.lower() == "alpha" if name else colour == alpha)
    ]


def _values(file: rasterio.DatasetReader, bands: list[int], alphas: list[int]) -> Variable:
    """The data bands as one variable, masked where an alpha band is transparent."""
    positions = np.array(bands) - 1
    scales, offsets = np.array(file.scales)[positions], np.array(file.offsets)[positions]
    # A scale and offset that all bands share are left to `Packing`. Others are applied here.
    uniform = not (np.ptp(scales) or np.ptp(offsets))
    attrs: dict[str, Any] = {"scale_factor": scales[0], "add_offset": offsets[0]} if uniform else {}
    if uniform and file.nodata is not None:
        attrs["_FillValue"] = file.nodata
    flags = file.mask_flag_enums[0]
    masked = not uniform or (MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags)
    dtype = np.dtype(file.dtypes[0])
    if not uniform:
        dtype = np.result_type(dtype, np.float32)

    def read(key: tuple[slice, slice, slice]) -> np.ndarray:
        window = Window.from_slices(*key[1:])
        values = file.read(bands[key[0]], window=window, masked=masked)
        if not uniform:
            values = values * scales[key[0], None, None] + offsets[key[0], None, None]
        if alphas:
            clear = ~(file.read(alphas, window=window) > 0).all(axis=0)
            values = np.ma.masked_array(values, np.broadcast_to(clear, values.shape).copy())
        return values.astype(dtype, copy=False)

    together = len(bands) if file.interleaving == Interleaving.pixel else 1
    chunks = (together, *file.block_shapes[0])
    return Variable((BAND, "y", "x"), (len(bands), *file.shape), dtype, attrs, read, chunks)


def _terra_sidecar(path: Path) -> Path:
    return Path(f"{path}.aux.json")


def _describe_bands(
    file: rasterio.DatasetReader, bands: list[int], path: Path
) -> dict[str, Variable]:
    """Variables along the bands: their numbers, names and units, and any time or level."""
    descriptions, units = file.descriptions, file.units
    by_band = [file.tags(band) for band in bands]
    shared = [key for key in by_band[0] if all(key in band_tags for band_tags in by_band)]
    tags = {key: [band_tags[key] for band_tags in by_band] for key in shared}
    names = [descriptions[band - 1] or "" for band in bands]
    if "GRIB_ELEMENT" in tags:  # whose descriptions give only the level
        names = tags["GRIB_ELEMENT"]
    variables = {
        BAND: _per_band(bands),
        NAMES: _per_band(names),
        "band_unit": _per_band([units[band - 1] or "" for band in bands]),
    }
    variables |= {
        name: _per_band(tags[key], **{FACET: 1}) for key, name in _FACETS.items() if key in tags
    }
    variables |= _dimensions(tags, file.tags())
    if dates := _from_sidecar(_terra_sidecar(path), file.count):
        origin = f"the sidecar {_terra_sidecar(path).name}"
        variables["time"] = _per_band([dates[band - 1] for band in bands], _origin=origin)
    elif "GRIB_VALID_TIME" in tags:
        seconds = _numbers([text.split()[0] for text in tags["GRIB_VALID_TIME"]])
        origin = "the tag GRIB_VALID_TIME"
        variables["time"] = _per_band(seconds, units="seconds since 1970-01-01", _origin=origin)
    elif "DATE_TIME" in tags:
        variables.setdefault("time", _per_band(tags["DATE_TIME"], _origin="the tag DATE_TIME"))
    return variables


def _per_band(values: Any, **attrs: Any) -> Variable:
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
        dim_tags = {k.partition("#")[2]: v for k, v in common.items() if k.startswith(f"{name}#")}
        attrs: dict[str, Any] = {k: v for k, v in dim_tags.items() if k != "_FillValue"}
        is_time = is_time_units(dim_tags.get("units", "")) or "time" in name.lower()
        attrs |= {"axis": "T", "_origin": f"the tag {key}"} if is_time else {FACET: 1}
        variables[name] = _per_band(_numbers(tags[key]), **attrs)
    return variables


def _from_sidecar(path: Path, count: int) -> list[str] | None:
    """The bands' dates from the sidecar that R's terra writes, if it has any."""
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
