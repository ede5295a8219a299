"""Write the layers of a map as Cloud Optimized GeoTIFFs.

QGIS layer styles, in the colours that the figures use.
"""

import errno
import re
import threading
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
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
from pm25map.io.raster.grid import Grid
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
from pm25map.layers import DOUBTFUL, NO_ESTIMATE, flag_words

MULTIBAND = "all_layers"
_BAND_OF_ROWS = 256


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
        It is made if need be.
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
        check_outputs(paths := geotiff_paths(names, folder, multiband), overwrite, reads)
        legends = legends_of(ds)
        # GDAL keeps a CRS that GeoTIFF has no keys for in a sidecar, which moves with the rest.
        # An earlier file's sidecar goes, or its statistics and CRS would be taken as this one's.
        with together(paths, overwrite):
            for path, bands in files.items():
                with atomic(path, overwrite) as temporary:
                    _write_cog(ds, bands, temporary)
                if style := qgis_style(ds, legends, bands[0]):
                    with atomic(path.with_suffix(".qml"), overwrite) as temporary:
                        temporary.write_bytes(style)
    return list(files)


def geotiff_paths(layers: Sequence[str], folder: PathLike, multiband: bool) -> list[Path]:
    """Every file that `write_geotiffs` may write or replace for a map with these layers."""
    ends = (".tif", ".qml", ".tif.aux.xml")
    return [Path(folder, stem + end) for stem, _ in _stems(layers, multiband) for end in ends]


def _stems(layers: Sequence[str], multiband: bool) -> list[tuple[str, list[str]]]:
    return [*((name, [name]) for name in layers), *[(MULTIBAND, list(layers))] * multiband]


def _write_cog(ds: xr.Dataset, bands: list[str], path: Path) -> None:
    """By way of a draft, so that memory is bounded and the overviews see finished data."""
    draft = path.with_name(f".{path.name}")
    try:
        with rasterio.Env(GDAL_CACHEMAX=128 * 2**20, GDAL_PAM_ENABLED=True):
            _write_tiled(ds, bands, draft)
            # Nearest, because the mean of two azimuths or two flags is neither of them.
            rasterio.shutil.copy(
                draft,
                path,
                driver="COG",
                compress="deflate",
                predictor="yes",
                resampling="nearest",
                bigtiff="if_safer",
                blocksize=256,
            )
            _verify(ds, bands, path)
        draft.unlink()
    except (CPLE_BaseError, rasterio.errors.RasterioError) as error:
        raise OSError(errno.EIO, "GDAL failed; the disk may be full") from error


def _write_tiled(ds: xr.Dataset, bands: list[str], path: Path) -> None:
    grid, whole_numbers = Grid.of(ds), bands == ["flag"]
    kind, planes = np.int16 if whole_numbers else np.float32, []
    for name in bands:
        north_up = (
            ds[name].transpose(*grid.dims)[::-1].variable.chunk({grid.dims[0]: _BAND_OF_ROWS})
        )
        planes.append(north_up.data.astype(kind))
    # Without coordinates, from which rioxarray would take a transform with their rounding.
    stack = xr.DataArray(dask.array.stack(planes), dims=("band", "y", "x"))
    stack.rio.write_crs(grid.wkt, inplace=True)
    stack.rio.write_transform(Affine.from_gdal(*grid.geotransform), inplace=True)
    stack.rio.write_nodata(None if whole_numbers else np.nan, inplace=True)
    labels = [{k: str(v) for k, v in ds[n].attrs.items() if k != "grid_mapping"} for n in bands]
    tags = {str(k): str(v) for k, v in ds.attrs.items() if k != "Conventions"}
    with dask.config.set(scheduler="synchronous"):
        stack.rio.to_raster(
            path,
            tags=tags | {"band_tags": labels},
            lock=threading.Lock(),
            recalc_transform=False,
            tiled=True,
            interleave="band",
            bigtiff="if_safer",
        )
    with rasterio.open(path, "r+") as file:
        file.descriptions, file.units = bands, [own.get("units", "") for own in labels]


def _verify(ds: xr.Dataset, bands: list[str], path: Path) -> None:
    """GDAL can lose its last blocks to a full disk without a word, so read them back."""
    grid = Grid.of(ds)
    with rasterio.open(path) as file:
        for window in _row_bands(grid):
            for band, name in enumerate(bands, start=1):
                meant = _north_up(ds[name], grid, window).astype(file.dtypes[0])
                if not np.array_equal(file.read(band, window=window), meant, equal_nan=True):
                    raise OSError(errno.EIO, "it was not written whole; the disk may be full")


def _row_bands(grid: Grid) -> list[Window]:
    height, width = grid.shape
    tops = range(0, height, _BAND_OF_ROWS)
    return [Window(0, top, width, min(_BAND_OF_ROWS, height - top)) for top in tops]


def _north_up(values: xr.DataArray, grid: Grid, window: Window) -> np.ndarray:
    end = grid.rows.size - window.row_off
    return values.transpose(*grid.dims)[end - window.height : end].values[::-1]


_STOPS = 17


def qgis_style(ds: xr.Dataset, legends: Mapping[str, Legend], name: str) -> bytes:
    """The .qml text for a file whose first band is this layer."""
    legend, scaled = legends[name], scaled_by(name, legends)
    sample = [sample_of(ds[scaled], MAX_PIXELS)]
    root = Element("qgis", version="3.22.0", styleCategories="Symbology|Notes")
    SubElement(root, "userNotes", value=escape(legend.label_with_units))  # QGIS shows it as HTML
    renderer = SubElement(SubElement(root, "pipe"), "rasterrenderer", band="1", opacity="1")
    if legend.name == "flag":
        _palette(renderer, _flags(np.unique(ds[name][:, :].values)))
    elif classes := legend.classes(sample):
        _palette(renderer, classes)
    elif legend.wraps:  # the file holds them as they are, so the colours go round twice
        _ramp(renderer, Ramp("twilight", -180, 180), legend, turns=2)
    else:
        _ramp(renderer, legends[scaled].ramp(sample), legend)
    indent(root)
    return b"<!DOCTYPE qgis>\n" + tostring(root, encoding="utf-8") + b"\n"


def _ramp(renderer: Element, ramp: Ramp, legend: Legend, turns: int = 1) -> None:
    low, high = f"{ramp.low:.7g}", f"{ramp.high:.7g}"
    suffix, factor = ("%", 100) if legend.percent else (f" {legend.units}".rstrip(), 1)
    renderer.attrib |= {
        "type": "singlebandpseudocolor",
        "classificationMin": low,
        "classificationMax": high,
    }
    shader = SubElement(
        SubElement(renderer, "rastershader"),
        "colorrampshader",
        colorRampType="INTERPOLATED",
        clip="0",
        minimumValue=low,
        maximumValue=high,
    )
    texts = []
    for share in np.linspace(0, 1, _STOPS):
        value = ramp.low + share ** (1 / ramp.power) * (ramp.high - ramp.low)
        colour = to_hex(colormaps[ramp.colours](share * turns % 1 if share < 1 else share))
        texts.append(format(factor * value, ".3g" if abs(factor * value) < 100 else ".0f"))
        SubElement(
            shader,
            "item",
            value=f"{value:.7g}",
            color=colour,
            alpha="255",
            label=texts[-1] + suffix,
        )
    # QGIS draws a continuous bar, which takes its two labels from here and not from the items.
    ends = {"minimumLabel": texts[0], "maximumLabel": texts[-1]}
    SubElement(
        shader,
        "rampLegendSettings",
        ends,
        suffix=suffix,
        useContinuousLegend="1",
        orientation="2",
        direction="0",
    )


def _flags(flags: np.ndarray) -> dict[int, tuple[str, str]]:
    """Those that occur. Zero has no entry, so it is clear and has no swatch."""
    found, flags = {}, flags[flags != 0]
    for flag, kind in zip(flags.tolist(), classify(flags), strict=True):
        state, bits = ("No estimate", NO_ESTIMATE) if np.isnan(kind) else ("Doubtful", DOUBTFUL)
        colour = NO_VALUE if np.isnan(kind) else CLASSES[int(kind)][1]
        found[flag] = colour, f"{state}: {', '.join(flag_words(flag & bits))}"
    return found


def _palette(renderer: Element, classes: Mapping[int, tuple[str, str]]) -> None:
    renderer.set("type", "paletted")
    palette = SubElement(renderer, "colorPalette")
    for value, (colour, label) in classes.items():
        entry = {"value": str(value), "color": colour, "alpha": "255", "label": label}
        SubElement(palette, "paletteEntry", entry)
