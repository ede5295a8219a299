"""QGIS layer styles, in the colours that the figures use."""

from itertools import product
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from pm25map.layers import DOUBTFUL, NO_ESTIMATE, Flag, flag_words, layer

_STOPS = 17


def qgis_style(name: str, label: str, sample: np.ndarray) -> bytes:
    """The .qml text for a file's first band. `sample` sets the limits that `layers` leaves open."""
    root = Element("qgis", version="3.28.0", styleCategories="Symbology|Notes")
    SubElement(root, "userNotes", value=label)
    renderer = SubElement(SubElement(root, "pipe"), "rasterrenderer", band="1", opacity="1")
    if name == "flag":
        _palette(renderer)
    else:
        _ramp(renderer, name, sample[np.isfinite(sample)])
    indent(root)
    return b"<!DOCTYPE qgis>\n" + tostring(root, encoding="utf-8") + b"\n"


def _ramp(renderer: Element, name: str, sample: np.ndarray) -> None:
    about = layer(name)
    low, high = about.limits or (np.percentile(sample, [2, 98]) if sample.size else (0, 1))
    high = high if high > low else low + 1
    renderer.attrib |= {
        "type": "singlebandpseudocolor",
        "classificationMin": f"{low:.7g}",
        "classificationMax": f"{high:.7g}",
    }
    shader = SubElement(
        SubElement(renderer, "rastershader"),
        "colorrampshader",
        colorRampType="INTERPOLATED",
        clip="0",
        minimumValue=f"{low:.7g}",
        maximumValue=f"{high:.7g}",
    )
    for share in np.linspace(0, 1, _STOPS):
        value, colour = low + share * (high - low), to_hex(colormaps[about.colours](share))
        text = f"{value:.3g}" if abs(value) < 100 else f"{value:.0f}"
        text += "" if about.units == "1" else f" {about.units}"
        SubElement(shader, "item", value=f"{value:.7g}", color=colour, alpha="255", label=text)


def _palette(renderer: Element) -> None:
    """Every combination of bits: clear if sound, grey without an estimate, coloured if doubtful."""
    renderer.set("type", "paletted")
    palette = SubElement(renderer, "colorPalette")
    doubts = [Flag(value) for value in range(DOUBTFUL + 1) if not value & ~int(DOUBTFUL)]
    lacks = [Flag(value) for value in range(NO_ESTIMATE + 1) if not value & ~int(NO_ESTIMATE)]
    for lack, (number, doubt) in product(lacks, enumerate(doubts)):
        flags = lack | doubt
        SubElement(
            palette,
            "paletteEntry",
            value=str(flags.value),
            color="#d9d9d9" if lack else to_hex(colormaps["Dark2"]((number - 1) % 8)),
            alpha="255" if flags else "0",
            label=", ".join(flag_words(flags)) or "no flag",
        )
