"""One HTML file that holds maps, and Leaflet to move about in them."""

import html
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import xarray as xr

from pm25map.argument_types import PathLike, Shapes
from pm25map.errors import InputError, OutputError, notice
from pm25map.io.descriptions import introduce
from pm25map.io.files import atomic, check_output, files_behind
from pm25map.io.results.legends import legends_of, meaningful
from pm25map.io.results.maps import MapLike, using_map
from pm25map.layers import ENDS, INTERVALS, split_name
from pm25map.report import cities
from pm25map.report.geography import Extent, is_bare, is_built_in
from pm25map.report.map_layers import (
    Layers,
    View,
    leading_first,
    listed,
    map_layers,
    names_of,
    require,
)
from pm25map.report.page.causes import WORDS
from pm25map.report.page.content import area_content, map_content
from pm25map.report.page.reports import Report
from pm25map.version import __version__

MOST_VALUES = 60_000_000
"""Their text is some 300 MB, and a browser takes no string above 512 MB."""
_HEAVY_IN_A_NOTEBOOK = 20e6
_SCRIPTS = ("numbers", "places", "picture", "panel", "page")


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
        A map, a result at monitors or the file of either, or a list of those in one CRS.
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
    views = read_views(sources, listed(layers))
    names = names_of(views)
    reports = {Report(str(n + 1), names[n]): view for n, view in enumerate(views)}
    title = title or str(views[0].data.attrs.get("title", "pm25map"))
    return make_page(reports, title, credit, outlines, sources)


def make_page(
    results: Mapping[Report, View | None],
    title: str,
    credit: str | None,
    outlines: Shapes,
    reads: object,
    notes: Sequence[str] = (),
) -> Page:
    """Of results, each with its map if it has one."""
    views, named = [view for view in results.values() if view], not is_bare(outlines)
    area = Extent([view.grid for view in views]) if views else None
    shown = [report.content() for report in results]
    for own, view in zip(shown, results.values(), strict=True):
        if view and area:
            own |= map_content(view, views, area, named) | {"about": introduce(view.data.attrs)}
    sources = [credit, named and area and f"Coasts: GSHHG. Cities: {cities.CREDIT}."]
    content = {
        "area": area and area_content(area, outlines),
        "results": shown,
        "words": WORDS,
        "notes": notes,
        "credits": [*filter(None, sources), f"Made with pm25map {__version__}."],
    }
    leaflet = resources.files("xstatic.pkg.leaflet") / "data"
    text = Template(_own("page.html")).substitute(
        title=html.escape(title),
        styles=(leaflet / "leaflet.css").read_text("utf-8") + _own("page.css"),
        leaflet=(leaflet / "leaflet.js").read_text("utf-8").partition("//# sourceMappingURL")[0],
        # No text can end its element.
        content=json.dumps(content, separators=(",", ":")).replace("<", "\\u003c"),
        script="".join(_own(f"{name}.js") for name in _SCRIPTS),
        licences=html.escape(_own("licences.txt")),
    )
    return Page(text, files_behind(reads, None if is_built_in(outlines) else outlines))


def _own(name: str) -> str:
    return (resources.files(__package__) / name).read_text("utf-8")


def check_page(path: PathLike, overwrite: bool, reads: Iterable[object]) -> None:
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise OutputError(f"{path} would be a web page: end its name in .html.")
    check_output(path, overwrite, reads)


def read_views(sources: Sequence[MapLike], asked: Sequence[str], brief: bool = False) -> list[View]:
    """Every pixel of the layers: a thinned map would answer a click with a neighbour's value.

    A `brief` map of dependence has only the layers that its figure draws.
    """
    present, sizes = [], []
    for source in sources:
        with using_map(source, sites=True) as ds:
            legends = legends_of(ds)
            present.append({name: legends[name] for name in meaningful(legends)})
            sizes.append(max((ds[name].size for name in legends), default=0))
    require(asked, list(dict.fromkeys(name for names in present for name in names)))
    chosen = []
    for number, legends in enumerate(present, start=1):
        names = list(legends)
        plain = leading_first([n for n in names if n != "flag" and split_name(n)[0] == n])
        wanted = [name for name in asked if name in names] if asked else [*plain, *names]
        if not wanted:
            raise InputError(f"Map {number} has none of the layers: add one of its, or drop it.")
        wanted = map_layers(None, names) if brief and "smoothness" in names else wanted
        ends = {name + suffix for name in wanted for suffix in (ENDS if brief else INTERVALS)}
        wanted += [name for name in names if name in ends or legends[name].declared.doubt]
        chosen.append(list(dict.fromkeys(wanted)))
    check_size(sum(len(names) * size for names, size in zip(chosen, sizes, strict=True)))
    return [
        View.of(source, lambda _, names=names: names, whole=True)
        for source, names in zip(sources, chosen, strict=True)
    ]


def check_size(count: int) -> None:
    if count > MOST_VALUES:
        raise InputError(
            f"The page would hold {count:,} values, and a browser takes {MOST_VALUES:,}: "
            "choose fewer layers or a smaller area, or export the map to a GIS."
        )
