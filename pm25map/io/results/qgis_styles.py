"""QGIS layer styles, in the colours that the figures use."""

from collections.abc import Mapping
from html import escape
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import to_hex

from pm25map.io.results.flag_classes import CLASSES, NO_VALUE, classify
from pm25map.io.results.legends import MAX_PIXELS, Legend, Ramp, sample_of, scaled_by
from pm25map.layers import DOUBTFUL, NO_ESTIMATE, flag_words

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
