"""QGIS layer styles, in the colours that the figures use."""

from html import escape
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import to_hex

from pm25map.layers import DOUBTFUL, NO_ESTIMATE, flag_words
from pm25map.outputs.flag_classes import CLASSES, NO_VALUE, classify
from pm25map.outputs.legends import Legend, Ramp, sample_of

_STOPS = 17


def qgis_style(legend: Legend, values: xr.DataArray) -> bytes:
    """The .qml text for a file whose first band has these values."""
    root = Element("qgis", version="3.22.0", styleCategories="Symbology|Notes")
    SubElement(root, "userNotes", value=escape(legend.label_with_units))  # QGIS shows it as HTML
    renderer = SubElement(SubElement(root, "pipe"), "rasterrenderer", band="1", opacity="1")
    if legend.name == "flag":
        _palette(renderer, np.unique(values[:, :].values))
    elif legend.wraps:  # the file holds them as they are, so the colours go round twice
        _ramp(renderer, Ramp("twilight", -180, 180), legend.units, turns=2)
    else:
        _ramp(renderer, legend.ramp([sample_of(values)]), legend.units)
    indent(root)
    return b"<!DOCTYPE qgis>\n" + tostring(root, encoding="utf-8") + b"\n"


def _ramp(renderer: Element, ramp: Ramp, units: str, turns: int = 1) -> None:
    low, high, suffix = f"{ramp.low:.7g}", f"{ramp.high:.7g}", f" {units}".rstrip()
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
        value = ramp.low + share * (ramp.high - ramp.low)
        colour = to_hex(colormaps[ramp.colours](share * turns % 1 if share < 1 else share))
        texts.append(f"{value:.3g}" if abs(value) < 100 else f"{value:.0f}")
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


def _palette(renderer: Element, flags: np.ndarray) -> None:
    """The flags that occur. Zero has no entry, so it is clear and has no swatch."""
    renderer.set("type", "paletted")
    palette, flags = SubElement(renderer, "colorPalette"), flags[flags != 0]
    for flag, kind in zip(flags.tolist(), classify(flags), strict=True):
        state, bits = ("No estimate", NO_ESTIMATE) if np.isnan(kind) else ("Doubtful", DOUBTFUL)
        SubElement(
            palette,
            "paletteEntry",
            value=str(flag),
            color=NO_VALUE if np.isnan(kind) else CLASSES[int(kind)][1],
            alpha="255",
            label=f"{state}: {', '.join(flag_words(flag & bits))}",
        )
