"""Map the simulated islands, and set the estimates beside the truth."""

import json
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pm25map import describe_map, map_to_file
from pm25map.argument_types import PathLike
from pm25map.io.results.figures import save_figure
from pm25map.io.results.geotiff import geotiff_paths, write_geotiffs
from pm25map.io.results.maps import label_map, open_map
from pm25map.io.results.simulations import write_simulation
from pm25map.io.work_folders import fingerprint
from pm25map.models.mapping import plan_map
from pm25map.models.windows.options import ReachOptions
from pm25map.raster.reading import open_raster
from pm25map.record.record import Record
from pm25map.report.layout import styled
from pm25map.report.map_figures import MapAppearance, Panel, draw_panels, plot_ellipses
from pm25map.report.map_layers import View, caption, facts
from pm25map.synthetic import islands
from pm25map.version import __version__
from pm25map.workflow.unfinished import Unfinished

_SHOWN = {
    "mean_range": ".0f",
    "smoothness": ".2f",
    "delta": ".2f",
    "axis_ratio": ".2f",
    "azimuth": ".0f",
}
_MIN_LAND = 0.5  # so that the map reaches the coast
_TITLE = "Simulated data: two islands with four independent regions"
_SEAMS = "Windows across two regions follow no single model, and should be flagged."


def run_demo(folder: PathLike, *, seed: int = 0, overwrite: bool = False) -> str:
    """Write the data, their map, its GeoTIFFs and two figures; return a report."""
    data, mapped, truth, ellipses = (
        Path(folder, name) for name in ("simulated.nc", "map.nc", "truth.png", "ellipses.png")
    )
    simulated, tiffs = islands.simulate_islands(seed), Path(folder, "geotiff")
    layers = plan_map(Record.of(simulated), ReachOptions(min_land=_MIN_LAND)).job.layers
    outputs = [data, mapped, truth, ellipses, *geotiff_paths(layers, tiffs, multiband=False)]
    stopped = Unfinished(Path(folder), fingerprint(__version__, seed), outputs)
    overwrite = bool(stopped.check(overwrite)) or overwrite  # a stopped run's files are made again
    attrs = {
        "Conventions": "CF-1.11",
        "title": _TITLE,
        "source": f"pm25map {__version__}",
        "history": f"Made by pm25map demo --seed {seed}",
        "comment": "Not observations. True ranges are in km and true rotations in radians.",
        "true_parameters": json.dumps(islands.REGIONS),
    }
    with stopped.running():
        write_simulation(simulated.to_dataset().assign_attrs(attrs), data, overwrite)
        map_to_file(open_raster(data), mapped, min_land=_MIN_LAND, overwrite=overwrite)
        write_geotiffs(mapped, tiffs, overwrite=overwrite)
        with open_map(mapped) as result:
            save_figure(_beside_truth(result), truth, overwrite=overwrite)
            figure = plot_ellipses(result, outlines=islands.coast(), title=_TITLE)
            save_figure(figure, ellipses, overwrite=overwrite)
            lines = [describe_map(result), _SEAMS, "", *_table(result), ""]
    written = (data, mapped, tiffs, ellipses, truth)
    return "\n".join([*lines, *(f"Wrote {path}" for path in written)])


@styled
def _beside_truth(result: xr.Dataset) -> Figure:
    planes = {name: np.full(islands.GRID.shape, np.nan) for name in _SHOWN}
    for region in islands.REGIONS:
        for name, plane in planes.items():
            plane[islands.cells_of(region)] = islands.true_values(region)[name]
    on_land = {name: np.where(islands.is_land(), plane, np.nan) for name, plane in planes.items()}
    views = {
        "true": View(label_map(on_land, islands.GRID, {}), islands.GRID),
        "estimated": View.of(result, lambda _: list(_SHOWN)),
    }
    panels = [
        Panel(f"{name.replace('_', ' ').capitalize()},\n{kind}", view, name)
        for kind, view in views.items()
        for name in _SHOWN
    ]
    text = f"{caption(facts(result.attrs))} {_SEAMS}"
    look = MapAppearance(outlines=islands.coast(), title=_TITLE, cities=False)
    return draw_panels(panels, text, look, bars="column", columns=len(_SHOWN)).figure


def windows_within(result: xr.Dataset, region: str) -> xr.Dataset:
    """The windows that hold no land of another region."""
    reach = result.attrs["window"] - 1
    rows, columns = (
        slice(0, cells.stop - reach) if cells.start < islands.SIDE else slice(cells.start, None)
        for cells in islands.cells_of(region)
    )
    return result.isel(lat=rows, lon=columns)


def _table(result: xr.Dataset) -> list[str]:
    lines = ["Median estimate (and truth) per region:", " " * 10]
    lines[-1] += "".join(f"{name.replace('mean_range', 'range, km'):>13}" for name in _SHOWN)
    for region in islands.REGIONS:
        inside, truth = windows_within(result, region), islands.true_values(region)
        medians = {name: float(inside[name].median()) for name in _SHOWN}
        cells = (f"{medians[name]:{form}} ({truth[name]:{form}})" for name, form in _SHOWN.items())
        lines.append(region + "".join(f"{cell:>13}" for cell in cells))
    return lines
