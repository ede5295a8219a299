"""One HTML file that holds results: their maps, with Leaflet to move about in, and summaries."""

import html
import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import xarray as xr

from pm25map.argument_types import PathLike, Shapes
from pm25map.errors import InputError, OutputError, notice
from pm25map.io.descriptions import introduce
from pm25map.io.files import check_output, files_behind
from pm25map.io.results.legends import legends_of, meaningful
from pm25map.io.results.maps import MapLike, using_map
from pm25map.io.results.writer import store
from pm25map.layers import ENDS, INTERVALS, split_name
from pm25map.raster.grid import Grid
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
from pm25map.report.page.content import area_content, figure_content, map_content, summary_content
from pm25map.report.summary import Summary
from pm25map.version import __version__

MOST_VALUES = 60_000_000
"""So many values make some 300 MB of text, and a browser takes no string above 512 MB."""
_HEAVY_IN_A_NOTEBOOK = 20e6  # bytes
_SCRIPTS = ("text", "places", "search", "map", "panel", "summary", "page")


@dataclass(frozen=True)
class Report:
    """One result on a page."""

    key: str
    """It stands for the result in the page's address."""
    name: str
    about: str
    """A sentence on the data that it is based on."""
    view: View | None = None
    summary: Summary | None = None
    figure: Path | None = None
    regions: int | None = None
    """Which of the page's sets of regions it was asked about."""


class Page:
    """What `explore` returns. A notebook shows it, and `save` writes it."""

    def __init__(self, text: str, files_read: tuple[Path, ...]) -> None:
        self._text = text
        self.files_read = files_read

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write the page as one HTML file, and return its path."""
        check_page(path, overwrite, [self])
        store(self._text, Path(path), overwrite, [self])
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
    is_single = isinstance(maps, str | os.PathLike | xr.Dataset | xr.DataArray)
    sources: list[Any] = [maps] if is_single else list(maps)  # type: ignore[arg-type]
    if not sources:
        raise InputError("There are no maps to explore: give a map, or a list of maps.")
    views = read_views(sources, listed(layers))
    reports = [
        Report(str(number), name, introduce(view.data.attrs), view)
        for number, (name, view) in enumerate(zip(names_of(views), views, strict=True), start=1)
    ]
    title = title or str(views[0].data.attrs.get("title", "pm25map"))
    return make_page(reports, title, credit, outlines, sources)


def make_page(
    reports: Sequence[Report],
    title: str,
    credit: str | None,
    outlines: Shapes,
    reads: object,
    *,
    grid: Grid | None = None,
    regions: Sequence[Any] = (),
    notes: Sequence[str] = (),
) -> Page:
    """The `grid` is that on which the `regions` and the shapes of tables lie. The `notes` are for
    the operator, and concern all the reports."""
    views = [report.view for report in reports if report.view]
    grids = [*filter(None, [grid]), *(view.grid for view in views)]
    area = Extent(grids) if grids else None
    has_cities = not is_bare(outlines)
    results = []
    for report in reports:
        result = {name: getattr(report, name) for name in ("key", "name", "about", "regions")}
        if report.view and area:
            result |= map_content(report.view, views, area, has_cities)
        if report.summary:
            result |= summary_content(report.summary, grid)
        if report.figure:
            result["figure"] = figure_content(report.figure)
        results.append(result)
    map_credit = f"Coasts: GSHHG. Cities: {cities.CREDIT}." if area and has_cities else None
    content = {
        "area": area and area_content(area, outlines),
        "regions": regions,
        "results": results,
        "notes": notes,
        "credits": [*filter(None, [credit, map_credit]), f"Made with pm25map {__version__}."],
    }
    leaflet = resources.files("xstatic.pkg.leaflet") / "data"
    text = Template(_resource("page.html")).substitute(
        title=html.escape(title),
        styles=(leaflet / "leaflet.css").read_text("utf-8") + _resource("page.css"),
        leaflet=(leaflet / "leaflet.js").read_text("utf-8").partition("//# sourceMappingURL")[0],
        # Without a "<", no user's text can end the script element that holds it.
        content=json.dumps(content, separators=(",", ":")).replace("<", "\\u003c"),
        script="".join(_resource(f"{name}.js") for name in _SCRIPTS),
        licences=html.escape(_resource("licences.txt")),
    )
    return Page(text, files_behind(reads, None if is_built_in(outlines) else outlines))


def _resource(name: str) -> str:
    return (resources.files(__package__) / name).read_text("utf-8")


def check_page(path: PathLike, overwrite: bool, reads: Iterable[object]) -> None:
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise OutputError(f"{path} would be a web page: end its name in .html.")
    check_output(path, overwrite, reads)


def read_views(sources: Sequence[MapLike], asked: Sequence[str], brief: bool = False) -> list[View]:
    """Read every pixel, since a thinned map would answer a click with a neighbour's value.

    If `brief`, a map of dependence brings only the layers that its figure draws.
    """
    legends_by_map, sizes = [], []
    for source in sources:
        with using_map(source, sites=True) as ds:
            legends = legends_of(ds)
            legends_by_map.append({name: legends[name] for name in meaningful(legends)})
            sizes.append(max((ds[name].size for name in legends), default=0))
    require(asked, list(dict.fromkeys(name for legends in legends_by_map for name in legends)))
    layers_by_map = []
    for number, legends in enumerate(legends_by_map, start=1):
        names = list(legends)
        if asked:
            wanted = [name for name in asked if name in names]
        elif brief and "smoothness" in names:
            wanted = map_layers(None, names)
        else:
            estimates = [name for name in names if name != "flag" and not split_name(name)[1]]
            wanted = [*leading_first(estimates), *names]
        if not wanted:
            raise InputError(
                f"Map {number} has none of the layers that were asked for: ask for one of its "
                "layers too, or leave that map out."
            )
        ends = {name + suffix for name in wanted for suffix in (ENDS if brief else INTERVALS)}
        wanted += [name for name in names if name in ends or legends[name].declared.doubt]
        layers_by_map.append(list(dict.fromkeys(wanted)))
    check_size(sum(len(names) * size for names, size in zip(layers_by_map, sizes, strict=True)))
    return [
        View.of(source, lambda _, names=names: names, whole=True)
        for source, names in zip(sources, layers_by_map, strict=True)
    ]


def check_size(count: int) -> None:
    if count > MOST_VALUES:
        raise InputError(
            f"The page would hold {count:,} values, and a browser takes {MOST_VALUES:,}: "
            "choose fewer layers or a smaller area, or export the map to a GIS."
        )
