"""Write the layers of a map as Cloud Optimized GeoTIFFs, each with a QGIS style."""

import errno
import re
from collections.abc import Mapping, Sequence
from html import escape
from itertools import product
from pathlib import Path
from threading import Lock
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import dask.array
import numpy as np
import rasterio
import rasterio.shutil
import rioxarray  # noqa: F401 (adds .rio)
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import to_hex
from rasterio._err import CPLE_BaseError
from rasterio.transform import Affine
from rasterio.windows import Window

from pm25map.argument_types import PathLike
from pm25map.errors import InputError
from pm25map.io.files import atomic, check_outputs, files_behind, together
from pm25map.io.results.legends import (
    CLASSES,
    MAX_PIXELS,
    NO_VALUE,
    Legend,
    Ramp,
    classify,
    legends_of,
    sample_of,
    scaled_by,
)
from pm25map.io.results.maps import MapLike, layer_names, using_map
from pm25map.layers import NO_ESTIMATE, flag_words
from pm25map.raster.grid import Grid

MULTIBAND = "all_layers"
_ROWS_AT_ONCE = 256
_COLOUR_STOPS = 17


def write_geotiffs(
    map_or_path: MapLike, folder: PathLike, *, multiband: bool = False, overwrite: bool = False
) -> list[Path]:
    """Write `folder/<variable>.tif`, north-up, each with a QGIS style.

    A map that is still to be computed is first computed in memory; write a very large one with
    `write_map` and pass its path.

    Parameters
    ----------
    map_or_path
        A map, or its file.
    folder
        It is created if it does not exist.
    multiband
        Add all_layers.tif, with one named band per variable.
    overwrite
        Replace files that exist. An input is never replaced.

    Returns
    -------
    list of Path
        The .tif files.

    Examples
    --------
    >>> [path.name for path in pm25map.write_geotiffs(result[["mean_range", "flag"]], "tiffs")]
    ['mean_range.tif', 'flag.tif']
    """
    reads = files_behind(map_or_path)
    with using_map(map_or_path) as ds:
        names = layer_names(ds)
        if not names:
            raise InputError("The map has no layers to export: pass the whole map.")
        if unfit := [name for name in names if not re.fullmatch(r"\w[\w .+&-]*", name)]:
            raise InputError(f"The variable {unfit[0]!r} cannot name a file: rename it.")
        files = {Path(folder, f"{stem}.tif"): bands for stem, bands in _stems(names, multiband)}
        paths = geotiff_paths(names, folder, multiband)
        check_outputs(paths, overwrite, reads)
        legends = legends_of(ds)
        # GDAL keeps a CRS that GeoTIFF has no keys for in a sidecar, which moves with the rest.
        # An earlier file's sidecar is removed, or its statistics and CRS would apply to this one.
        with together(paths, overwrite):
            for path, bands in files.items():
                with atomic(path, overwrite) as temporary:
                    _write_cog(ds, bands, temporary)
                with atomic(path.with_suffix(".qml"), overwrite) as temporary:
                    temporary.write_bytes(_qgis_style(ds, legends, bands[0]))
    return list(files)


def geotiff_paths(layers: Sequence[str], folder: PathLike, multiband: bool) -> list[Path]:
    """Every file that `write_geotiffs` may write or replace for a map with these layers."""
    ends = (".tif", ".qml", ".tif.aux.xml")
    return [Path(folder, stem + end) for stem, _ in _stems(layers, multiband) for end in ends]


def _stems(layers: Sequence[str], multiband: bool) -> list[tuple[str, list[str]]]:
    """Each file's name without its ending, and the layers in its bands."""
    stems = [(name, [name]) for name in layers]
    return [*stems, (MULTIBAND, list(layers))] if multiband else stems


def _write_cog(ds: xr.Dataset, bands: list[str], path: Path) -> None:
    """A tiled draft is written first, so that memory is bounded and overviews see all the data."""
    grid, draft = Grid.of(ds), path.with_name(f".{path.name}")
    dtype = np.int16 if bands == ["flag"] else np.float32
    north_up = [ds[name].variable[::-1].chunk({grid.dims[0]: _ROWS_AT_ONCE}) for name in bands]
    values = dask.array.stack([variable.data.astype(dtype) for variable in north_up])
    # Overviews take the nearest pixel, because the mean of two azimuths or flags is neither.
    options = {"compress": "deflate", "predictor": "yes", "resampling": "nearest", "blocksize": 256}
    try:
        with (
            rasterio.Env(GDAL_CACHEMAX=128 * 2**20, GDAL_PAM_ENABLED=True),
            dask.config.set(scheduler="synchronous"),
        ):
            _write_tiled(values, ds, bands, draft)
            rasterio.shutil.copy(draft, path, driver="COG", bigtiff="if_safer", **options)
            _verify(values, path)
        draft.unlink()
    except (CPLE_BaseError, rasterio.errors.RasterioError) as error:
        raise OSError(errno.EIO, "GDAL failed; the disk may be full") from error


def _write_tiled(values: Any, ds: xr.Dataset, bands: list[str], path: Path) -> None:
    # The array has no coordinates, from whose rounded values rioxarray would derive a transform.
    grid, stack = Grid.of(ds), xr.DataArray(values, dims=("band", "y", "x"))
    stack.rio.write_crs(grid.wkt, inplace=True)
    stack.rio.write_transform(Affine.from_gdal(*grid.geotransform), inplace=True)
    stack.rio.write_nodata(np.nan if values.dtype.kind == "f" else None, inplace=True)
    labels = [{k: str(v) for k, v in ds[n].attrs.items() if k != "grid_mapping"} for n in bands]
    tags = {str(k): str(v) for k, v in ds.attrs.items() if k != "Conventions"}
    options: dict[str, Any] = {"tiled": True, "interleave": "band", "bigtiff": "if_safer"}
    stack.rio.to_raster(
        path, tags=tags | {"band_tags": labels}, lock=Lock(), recalc_transform=False, **options
    )
    with rasterio.open(path, "r+") as file:
        file.descriptions, file.units = bands, [label.get("units", "") for label in labels]


def _verify(values: Any, path: Path) -> None:
    """Read the file back, because GDAL can silently lose its last blocks to a full disk."""
    with rasterio.open(path) as file:
        for band, top in product(range(file.count), range(0, file.height, _ROWS_AT_ONCE)):
            meant = values[band, top : top + _ROWS_AT_ONCE].compute()
            stored = file.read(band + 1, window=Window(0, top, file.width, len(meant)))
            if not np.array_equal(stored, meant, equal_nan=True):
                raise OSError(errno.EIO, "it was not written whole; the disk may be full")


def _qgis_style(ds: xr.Dataset, legends: Mapping[str, Legend], name: str) -> bytes:
    """The .qml text for a file whose first band is this layer."""
    legend, scaled = legends[name], scaled_by(name, legends)
    sample = [sample_of(ds[scaled], MAX_PIXELS)]
    note = legend.label_with_units
    if "limit_words" in ds.attrs:
        note += f". The limit is {ds.attrs['limit_words']}."
    root = Element("qgis", version="3.22.0", styleCategories="Symbology|Notes")
    SubElement(root, "userNotes", value=escape(note))  # QGIS shows it as HTML
    renderer = SubElement(SubElement(root, "pipe"), "rasterrenderer", band="1", opacity="1")
    if name == "flag":
        _add_palette(renderer, _flag_classes(np.unique(ds[name][:, :].values)))
    elif classes := legend.classes(sample):
        _add_palette(renderer, classes)
    elif legend.wraps:  # the file holds -180 to 180 degrees, so the colours go round twice
        _add_ramp(renderer, Ramp("twilight", -180, 180), legend, turns=2)
    else:
        _add_ramp(renderer, legends[scaled].with_intervals_of(ds).ramp(sample), legend)
    indent(root)
    return b"<!DOCTYPE qgis>\n" + tostring(root, encoding="utf-8") + b"\n"


def _add_ramp(renderer: Element, ramp: Ramp, legend: Legend, turns: int = 1) -> None:
    low, high = f"{ramp.low:.7g}", f"{ramp.high:.7g}"
    suffix, factor = ("%", 100) if legend.percent else (f" {legend.units}".rstrip(), 1)
    renderer.attrib.update(
        type="singlebandpseudocolor", classificationMin=low, classificationMax=high
    )
    shader = SubElement(SubElement(renderer, "rastershader"), "colorrampshader", clip="0")
    shader.attrib.update(colorRampType="INTERPOLATED", minimumValue=low, maximumValue=high)
    texts = []
    for share in np.linspace(0, 1, _COLOUR_STOPS):
        value = ramp.low + share ** (1 / ramp.power) * (ramp.high - ramp.low)
        colour = to_hex(colormaps[ramp.colours](share * turns % 1 if share < 1 else share))
        texts.append(format(factor * value, ".3g" if abs(factor * value) < 100 else ".0f"))
        stop = {"value": f"{value:.7g}", "color": colour, "label": texts[-1] + suffix}
        SubElement(shader, "item", stop, alpha="255")
    # QGIS draws a continuous bar, which takes its two labels from here and not from the items.
    labels = {"minimumLabel": texts[0], "maximumLabel": texts[-1], "suffix": suffix}
    upright_bar = {"useContinuousLegend": "1", "orientation": "2", "direction": "0"}
    SubElement(shader, "rampLegendSettings", labels | upright_bar)


def _flag_classes(flags: np.ndarray) -> dict[int, tuple[str, str]]:
    """The colour and the label of each flag. Zero gets none, so that it is transparent."""
    classes, flags = {}, flags[flags != 0]
    for flag, index in zip(flags.tolist(), classify(flags), strict=True):
        if np.isnan(index):
            classes[flag] = NO_VALUE, f"No estimate: {', '.join(flag_words(flag & NO_ESTIMATE))}"
        else:
            classes[flag] = CLASSES[int(index)][1], f"Doubtful: {', '.join(flag_words(flag))}"
    return classes


def _add_palette(renderer: Element, classes: Mapping[int, tuple[str, str]]) -> None:
    renderer.set("type", "paletted")
    palette = SubElement(renderer, "colorPalette")
    for value, (colour, label) in classes.items():
        SubElement(
            palette, "paletteEntry", value=str(value), color=colour, alpha="255", label=label
        )
