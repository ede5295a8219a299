"""A figure as `pm25map plot` and workflows ask for it: checked first, and drawn later."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from pm25map.argument_types import PathLike
from pm25map.errors import InputError
from pm25map.io.files import check_output, files_behind
from pm25map.io.results.figures import check_format, save_figure
from pm25map.io.results.maps import using_map
from pm25map.options import named
from pm25map.raster.location import Inputs
from pm25map.record.places import OTHER_DATA
from pm25map.report import map_figures, map_layers
from pm25map.report.field import plot_field
from pm25map.report.geography import BUILT_IN, read_shapes
from pm25map.report.map_layers import check_panels, require
from pm25map.report.options import NEED_DATA, OPTIONS, FigureOptions


@dataclass(frozen=True, kw_only=True)
class Request(FigureOptions):
    def check(self, output: PathLike, maps: Sequence[Sequence[str]]) -> None:
        """Refuse what could not be drawn from maps that will have these layers."""
        check_format(output, self.dpi)
        if self.outlines not in BUILT_IN:
            read_shapes(self.outlines)
        if self.kind in NEED_DATA:
            return
        choose: Any = {
            "map": partial(map_layers.map_layers, self.layer),
            "parameters": map_layers.parameter_layers,
            "intervals": partial(map_layers.interval_layers, self.layer, self.interval),
            "windows": partial(map_layers.window_layers, self.layer),
            "ellipses": map_layers.ellipse_layers,
        }[self.kind]
        wanted = choose(map_layers.shared_layers(maps))
        for names in maps:
            require(wanted, names)
        check_panels(len(wanted) * len(maps))

    def write(
        self, maps: Sequence[PathLike], raster: Any, output: PathLike, overwrite: bool
    ) -> Path:
        check_format(output, self.dpi)
        check_output(output, overwrite, [*maps, raster, self])
        return save_figure(self._draw(maps, raster), output, dpi=self.dpi, overwrite=overwrite)

    @property
    def files_read(self) -> tuple[Path, ...]:
        return () if self.outlines in BUILT_IN else files_behind(self.outlines)

    def _draw(self, maps: Sequence[PathLike], raster: Any) -> Figure:
        names = ("title", "credit", *OPTIONS[self.kind])
        options = {{"layer": "layers"}.get(name, name): getattr(self, name) for name in names}
        if self.kind == "windows":
            return map_figures.plot_windows(maps, **options)
        if self.kind == "field":
            return plot_field(raster, **options)
        if self.kind == "chi":
            from pm25map.report.chi import plot_chi  # the only figure that needs torch

            return plot_chi(maps[0], raster, **options)
        plot: Any = {
            "map": map_figures.plot_map,
            "parameters": map_figures.plot_parameters,
            "intervals": map_figures.plot_intervals,
            "ellipses": map_figures.plot_ellipses,
        }[self.kind]
        return plot(maps[0], **options)


def raster_of(path: PathLike, inputs: Inputs, mask: PathLike | None) -> xr.DataArray:
    """Open the data with the variable, box, dates and coarsening that the map records."""
    from pm25map.raster.reading import open_raster

    with using_map(path) as result:
        selection = json.loads(result.attrs.get("selection", "{}"))
    if selection.pop("mask", None) and mask is None:
        raise InputError(OTHER_DATA.format(f"it was made with {named('mask')}"))
    return open_raster(inputs, mask=mask, **selection)
