"""Maps of how far, and in which direction, air pollution extremes reach.

The names listed here are the public interface; everything in the subpackages is internal.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

# Each name's module is imported on first use, so that the command line starts at once.
_PUBLIC = {
    "open_raster": "raster.reading",
    "standardize": "raster.arrays",
    "describe_raster": "mapping.inspection",
    "map_dependence": "mapping.dependence",
    "map_to_file": "mapping.dependence",
    "fit_window": "mapping.window_fit",
    "validate": "validation.scorecard",
    "levels": "risk.levels",
    "fit_margins": "risk.margins",
    "footprint": "risk.footprints",
    "exposure": "risk.exposure",
    "compare": "mapping.change",
    "describe_map": "risk.reports",
    "write_map": "outputs.maps",
    "open_map": "outputs.maps",
    "export_map": "outputs.export",
    "write_geotiffs": "outputs.geotiff",
    "polygon_table": "outputs.polygon_tables",
    "point_table": "outputs.point_tables",
    "write_table": "outputs.polygon_tables",
    "run_workflow": "batch.workflow_run",
    "simulate_islands": "synthetic.islands",
    "simulate_raster": "synthetic.process_raster",
    "Flag": "layers",
    "load_estimator": "estimator.estimator",
    "fit_likelihood": "likelihood.fit",
    "Lattice": "processes.base",
    "Process": "processes.base",
    "get_process": "processes.catalogue",
    "Recipe": "training.recipe",
    "train": "training.train",
    "assess": "training.assessment",
    "plot_map": "plotting.map_figures",
    "plot_intervals": "plotting.map_figures",
    "plot_windows": "plotting.map_figures",
    "plot_ellipses": "plotting.ellipses",
    "plot_field": "plotting.field",
    "plot_chi": "plotting.chi",
    "plot_levels": "plotting.answers.maps",
    "plot_footprint": "plotting.answers.maps",
    "plot_exposure": "plotting.answers.exposure",
    "plot_change": "plotting.answers.maps",
    "plot_scorecard": "plotting.scorecard",
    "explore": "plotting.explorer.page",
    "save_figure": "plotting.saving",
    "Pm25mapError": "errors",
    "InputError": "errors",
    "EstimatorError": "errors",
    "OutputError": "errors",
    "Pm25mapWarning": "errors",
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_PUBLIC[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
