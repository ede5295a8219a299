"""Levels, footprints, exposure and change as commands and workflows give them: with a figure."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from pm25map.batch.questions import QUESTIONS, Picture
from pm25map.files import PathLike, check_outputs
from pm25map.mapping.change import compare, plan_change
from pm25map.options import pick
from pm25map.outputs.maps import check_map_name
from pm25map.plotting.answers.exposure import plot_exposure
from pm25map.plotting.answers.maps import plot_change, plot_footprint, plot_levels
from pm25map.plotting.saving import save_figure
from pm25map.risk import footprints, region
from pm25map.risk.exposure import check_exposure, exposure, exposure_files
from pm25map.risk.levels import levels, plan_levels
from pm25map.risk.reports import describe_map

_WAYS: dict[str, tuple[Callable[..., xr.Dataset], Callable[..., Figure]]] = {
    "levels": (levels, plot_levels),
    "footprint": (footprints.footprint, plot_footprint),
    "exposure": (exposure, plot_exposure),
    "compare": (compare, plot_change),
}
_READ = ("region", "estimator", "polygons", "population")


@dataclass(frozen=True)
class Answer:
    """One of the `QUESTIONS`, with its options under their names in Python."""

    question: str
    output: Path
    options: Mapping[str, Any]

    @property
    def picture(self) -> Path | None:
        wanted = Picture(**pick(self.options, Picture)).figure
        return self.output.with_name(f"{self.output.stem}.png") if wanted else None

    @property
    def files(self) -> list[Path]:
        """All that it writes."""
        own = [self.output]
        if self.question == "exposure":
            own = exposure_files(self.output, self.options.get("events", 0))
        else:
            check_map_name(self.output)
        return [*own, *filter(None, [self.picture])]

    @property
    def reads(self) -> list[object]:
        return [self.options.get(name) for name in _READ]

    def check(self, raster: xr.DataArray) -> Sequence[str]:
        """Refuse what can be seen before the long work, and name the layers to come."""
        declaring = QUESTIONS[self.question][0]
        options = declaring(**pick(self.options, declaring))
        if self.question == "exposure":
            check_exposure(raster, options)
            return ()
        if self.question == "footprint":
            region.check_size(raster)
            footprints.locate(raster, options)
            return footprints.LAYERS
        plan: Any = plan_levels if self.question == "levels" else plan_change
        return plan(raster, options).job.layers

    def write(self, raster: xr.DataArray, overwrite: bool, progress: bool) -> str:
        """Write the files, and say what they hold."""
        check_outputs(self.files, overwrite, [raster, *self.reads])
        options = {k: v for k, v in self.options.items() if k not in pick(self.options, Picture)}
        run = {"output": self.output, "overwrite": overwrite, "progress": progress}
        with _WAYS[self.question][0](raster, **options, **run) as result:
            self.draw(result, overwrite)
            return f"Wrote {' and '.join(map(str, self.files))}\n{describe_map(result)}"

    def draw(self, result: xr.Dataset | PathLike, overwrite: bool) -> None:
        if self.picture:
            words = {name: self.options.get(name) for name in ("title", "credit")}
            figure = _WAYS[self.question][1](result, **words)
            save_figure(figure, self.picture, dpi=200, overwrite=overwrite)
