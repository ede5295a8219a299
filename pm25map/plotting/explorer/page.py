"""One HTML file that holds maps, and Leaflet to move about in them."""

import html
import json
import os
from collections.abc import Iterable, Sequence
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import xarray as xr

from pm25map.argument_types import Shapes
from pm25map.errors import InputError, OutputError
from pm25map.files import PathLike, atomic, check_output
from pm25map.layers import split_name
from pm25map.notices import notice
from pm25map.outputs.legends import legends_of, meaningful
from pm25map.outputs.maps import MapLike, using_map
from pm25map.plotting.explorer.content import page_content, with_intervals
from pm25map.plotting.layer_choices import leading_first
from pm25map.plotting.map_layers import Layers, View, listed, require
from pm25map.plotting.outlines import is_built_in
from pm25map.provenance import files_behind
from pm25map.raster.grids.grid import Grid

MOST_VALUES = 60_000_000
"""Their text is some 300 MB, and a browser takes no string above 512 MB."""
_HEAVY_IN_A_NOTEBOOK = 20e6


class Page:
    """What `explore` returns. A notebook shows it, and `save` writes it."""

    def __init__(self, text: str, files_read: tuple[Path, ...]) -> None:
        self._text, self.files_read = text, files_read

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write the page as one HTML file, and return its path."""
        check_page(path, overwrite, [self])
        with atomic(path, overwrite, [self]) as temporary:
            temporary.write_text(self._text, encoding="utf-8")
        return Path(path)

    def __repr__(self) -> str:
        return f"<pm25map page of {len(self._text) / 1e6:.1f} MB: write it with .save('map.html')>"

    def _repr_html_(self) -> str:
        if len(self._text) > _HEAVY_IN_A_NOTEBOOK:
            size = f"{len(self._text) / 1e6:.0f} MB"
            notice(f"The page adds {size} to the notebook: choose fewer layers, or save it.")
        return (
            '<div><iframe title="Map" sandbox="allow-scripts" style="width:100%;height:620px;'
            f'border:1px solid #ccc" srcdoc="{html.escape(self._text)}"></iframe></div>'
        )


def explore(
    maps: MapLike | Sequence[MapLike],
    layers: Layers = None,
    *,
    outlines: Shapes = "borders",
    title: str | None = None,
    credit: str | None = None,
) -> Page:
    """Make a page on which to pan, zoom and click maps. It needs no network.

    Parameters
    ----------
    maps
        A map or its file, or a list of those in one CRS.
    layers
        The variables to include, each with its intervals. The default is all of them.
    outlines
        "borders" (with coasts), "coasts", "none", or your own vector file or geometries.
    title, credit
        Plain text for the top and the foot of the page.

    Returns
    -------
    Page
        A notebook shows it inline, and its `save(path, overwrite=False)` writes one HTML file.

    Examples
    --------
    >>> pm25map.explore(result, ["chi_fitted", "mean_range"]).save("map.html").name
    'map.html'
    """
    one = isinstance(maps, str | os.PathLike | xr.Dataset | xr.DataArray)
    sources: list[Any] = [maps] if one else list(maps)  # type: ignore[arg-type]
    if not sources:
        raise InputError("There are no maps to explore: give a map, or a list of maps.")
    views = _read(sources, listed(layers))
    own, leaflet = resources.files(__package__), resources.files("xstatic.pkg.leaflet") / "data"
    content = json.dumps(page_content(views, outlines, credit), separators=(",", ":"))
    text = Template((own / "page.html").read_text("utf-8")).substitute(
        title=html.escape(title or str(views[0].data.attrs.get("title", "pm25map"))),
        styles=(leaflet / "leaflet.css").read_text("utf-8") + (own / "page.css").read_text("utf-8"),
        leaflet=(leaflet / "leaflet.js").read_text("utf-8").partition("//# sourceMappingURL")[0],
        content=content.replace("<", "\\u003c"),  # so that no text can end its element
        script=(own / "page.js").read_text("utf-8"),
    )
    return Page(text, files_behind(sources, None if is_built_in(outlines) else outlines))


def check_page(path: PathLike, overwrite: bool, reads: Iterable[object]) -> None:
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise OutputError(f"{path} would be a web page: end its name in .html.")
    check_output(path, overwrite, reads)


def _read(sources: Sequence[MapLike], asked: Sequence[str]) -> list[View]:
    """Every pixel of the layers: a thinned map would answer a click with a neighbour's value."""
    present, shapes = [], []
    for source in sources:
        with using_map(source) as ds:
            present.append(meaningful(legends_of(ds)))
            shapes.append(Grid.of(ds).shape)
    require(asked, list(dict.fromkeys(name for names in present for name in names)))
    chosen = []
    for number, names in enumerate(present, start=1):
        plain = leading_first([n for n in names if n != "flag" and split_name(n)[0] == n])
        wanted = [name for name in asked if name in names] if asked else [*plain, *names]
        if not wanted:
            raise InputError(f"Map {number} has none of the layers: add one of its, or drop it.")
        chosen.append(list(dict.fromkeys(with_intervals(wanted, names))))
    count = sum(len(names) * y * x for names, (y, x) in zip(chosen, shapes, strict=True))
    if count > MOST_VALUES:
        raise InputError(
            f"The page would hold {count:,} values, and a browser takes {MOST_VALUES:,}: "
            "choose fewer layers or a smaller area, or export the map to a GIS."
        )
    return [
        View.of(source, lambda _, names=names: names, whole=True)
        for source, names in zip(sources, chosen, strict=True)
    ]
