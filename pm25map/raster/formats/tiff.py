"""GeoTIFF, presented as one variable with a band, a y and an x dimension."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import xarray as xr
from rasterio.enums import Interleaving, MaskFlags
from rasterio.errors import NotGeoreferencedWarning
from rasterio.windows import Window

from pm25map.errors import InputError
from pm25map.raster.variables import Variable

NAME = "band_data"


@contextmanager
def open_tiff(path: Path) -> Iterator[dict[str, Variable]]:
    with rasterio.open(path) as file:
        transform = file.transform
        y = transform.f + transform.e * (np.arange(file.height) + 0.5)
        x = transform.c + transform.a * (np.arange(file.width) + 0.5)
        coordinates = {
            "y": xr.Variable("y", y, {"step": float(transform.e)}),
            "x": xr.Variable("x", x, {"step": float(transform.a)}),
            "band": xr.Variable("band", np.array([text or "" for text in file.descriptions])),
            "spatial_ref": xr.Variable((), 0, {"crs_wkt": file.crs.to_wkt()}),
        }
        yield {name: Variable.of(v) for name, v in coordinates.items()} | {NAME: _bands(file)}


def check_tiff(path: Path) -> None:
    """Refuse a file that has no place on the map, or that ends before its last block does."""
    with (
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        rasterio.open(path) as file,
    ):
        if file.crs is None or file.transform.is_identity:
            raise InputError("it has no CRS or no position: assign them, with gdal_edit.")
        if file.transform.b or file.transform.d:
            raise InputError("its grid is rotated: make it north-up, with gdalwarp.")
        height, width = file.block_shapes[0]
        last = f"{(file.width - 1) // width}_{(file.height - 1) // height}"
        end = sum(
            int(file.get_tag_item(f"BLOCK_{item}_{last}", "TIFF", bidx=file.count) or 0)
            for item in ("OFFSET", "SIZE")
        )
    if end > path.stat().st_size:
        raise InputError("it is truncated: download it again.")


def _bands(file: rasterio.DatasetReader) -> Variable:
    scales, offsets = np.array(file.scales), np.array(file.offsets)
    attrs: dict[str, Any] = {"units": file.units[0]} if file.units[0] else {}
    # One scale and one nodata value can be left to the common decoder; others are applied here.
    plain = not (np.ptp(scales) or np.ptp(offsets))
    if plain:
        attrs |= {"scale_factor": scales[0], "add_offset": offsets[0]}
        if file.nodata is not None:
            attrs["_FillValue"] = file.nodata
    masked = not plain or MaskFlags.per_dataset in file.mask_flag_enums[0]
    dtype = np.dtype(file.dtypes[0])
    if masked:
        dtype = np.result_type(dtype, np.float32)

    def read(key: tuple[slice, slice, slice]) -> np.ndarray:
        bands, window = file.indexes[key[0]], Window.from_slices(*key[1:])
        values = file.read(bands, window=window, masked=masked)
        if not plain:
            values = values * scales[key[0], None, None] + offsets[key[0], None, None]
        return values.astype(dtype).filled(np.nan) if masked else values

    together = file.count if file.interleaving == Interleaving.pixel else 1
    chunks = (together, *file.block_shapes[0])
    return Variable(("band", "y", "x"), (file.count, *file.shape), dtype, attrs, read, chunks)
