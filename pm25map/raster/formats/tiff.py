"""GeoTIFF, presented as one variable with a band, a y and an x dimension."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.errors import NotGeoreferencedWarning
from rasterio.windows import Window

from pm25map.errors import InputError
from pm25map.raster.bands import BAND, STACK
from pm25map.raster.formats.tiff_bands import describe_bands, terra_sidecar
from pm25map.raster.limits import check_axes
from pm25map.raster.variables import Header, Variable

# Settings made for cloud storage often hide sidecars, and the CRS or the nodata value with them.
_WITH_SIDECARS = {"GDAL_PAM_ENABLED": "YES", "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE"}


@contextmanager
def open_tiff(path: Path, values_only: bool) -> Iterator[Header]:
    with rasterio.Env(**_WITH_SIDECARS), rasterio.open(path) as file:
        alphas = _alpha_bands(file)
        bands = [band for band in file.indexes if band not in alphas]
        variables = {STACK: _values(file, bands, alphas)}
        if not values_only:
            where = "the file or its .aux.xml" if Path(f"{path}.aux.xml").exists() else "the file"
            variables |= gdal_grid(file, where) | describe_bands(file, bands, path)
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
        others = [*map(Path, file.files[1:]), terra_sidecar(path)]
    if end > path.stat().st_size:
        raise InputError("it is truncated: download it again.")
    return tuple(other for other in others if other.exists())


def _alpha_bands(file: rasterio.DatasetReader) -> list[int]:
    """GDAL marks the last of any four bands of bytes as alpha, so there only its name counts."""
    colours = file.colorinterp
    marked = [colour == ColorInterp.alpha and ColorInterp.red not in colours for colour in colours]
    return [
        band
        for band, mark, name in zip(file.indexes, marked, file.descriptions, strict=True)
        if band > 1 and (name.lower() == "alpha" if name else mark)
    ]


def _values(file: rasterio.DatasetReader, bands: list[int], alphas: list[int]) -> Variable:
    own = np.array(bands) - 1
    scales, offsets = np.array(file.scales)[own], np.array(file.offsets)[own]
    # One scale and one nodata value can be left to the common decoder; others are applied here.
    plain = not (np.ptp(scales) or np.ptp(offsets))
    attrs: dict[str, Any] = {"scale_factor": scales[0], "add_offset": offsets[0]} if plain else {}
    if plain and file.nodata is not None:
        attrs["_FillValue"] = file.nodata
    flags = file.mask_flag_enums[0]
    masked = not plain or (MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags)
    dtype = np.dtype(file.dtypes[0])
    if not plain:
        dtype = np.result_type(dtype, np.float32)

    def read(key: tuple[slice, slice, slice]) -> np.ndarray:
        window = Window.from_slices(*key[1:])
        values = file.read(bands[key[0]], window=window, masked=masked)
        if not plain:
            values = values * scales[key[0], None, None] + offsets[key[0], None, None]
        if alphas:
            clear = ~(file.read(alphas, window=window) > 0).all(axis=0)
            values = np.ma.masked_array(values, np.broadcast_to(clear, values.shape).copy())
        return values.astype(dtype, copy=False)

    together = len(bands) if file.interleaving == Interleaving.pixel else 1
    chunks = (together, *file.block_shapes[0])
    return Variable((BAND, "y", "x"), (len(bands), *file.shape), dtype, attrs, read, chunks)
