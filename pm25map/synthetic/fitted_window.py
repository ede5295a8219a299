"""One window's fitted model, from a fit or from a place in a map."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pm25map.argument_types import Place
from pm25map.errors import InputError
from pm25map.io.files import read_json
from pm25map.io.results.maps import MapLike, layer_names, using_map
from pm25map.layers import FURTHER, NO_ESTIMATE, Flag, is_pooled
from pm25map.models.windows.chi import Predictor
from pm25map.models.windows.windows import Ground
from pm25map.options import named
from pm25map.processes.catalogue import built_in, with_chi
from pm25map.raster.grid import Axis, Grid
from pm25map.record.options import Preparation
from pm25map.record.places import nearest_window

_NOTABLE_GAP = 0.03  # in chi; twice the sampling error when season and trend are removed


@dataclass(frozen=True)
class FittedWindow:
    estimates: Mapping[str, float]
    """The range is in km."""
    flag: Flag
    grid: Grid
    """The window's cells."""
    attrs: Mapping[Any, Any]
    """The map's attributes, or the other entries of the fit."""

    @classmethod
    def of(cls, source: Any, at: Place | None) -> "FittedWindow":
        """Take the window from a fit or its JSON file, or from a map and a place."""
        if isinstance(source, str | Path) and Path(source).suffix.lower() == ".json":
            source = read_json(source)
        if isinstance(source, xr.Dataset) or not isinstance(source, Mapping):
            if at is None:
                raise InputError(f"A map has many windows: choose one with {named('at')}.")
            return cls.of_map(source, at)
        if at is not None:
            raise InputError(f"A fit has its own place: drop {named('at')}.")
        return cls._of_fit(source)

    @classmethod
    def _of_fit(cls, fit: Mapping[str, Any]) -> "FittedWindow":
        if "grid_axes" not in fit:
            raise InputError(
                "This is not a fit of a raster's window, or it is from before version 0.4: fit a "
                "window again, and give that result."
            )
        axes = fit["grid_axes"]
        grid = Grid(Axis(**axes["rows"]), Axis(**axes["columns"]), axes["wkt"])
        return cls(fit["estimates"], Flag(fit["flag"]), grid, fit)

    @classmethod
    def of_map(cls, source: MapLike, at: Place) -> "FittedWindow":
        """Take the map's window that is nearest to a place."""
        with using_map(source) as whole:
            centres = Grid.of(whole)
            attrs = whole.attrs
            if not {"window", "stride", "process"} <= attrs.keys() or "flag" not in whole:
                raise InputError(
                    "This is not a map of dependence, or it has lost its attributes or its flag: "
                    "pass it as it was made."
                )
            index = dict(zip(centres.dims, nearest_window(centres, at), strict=True))
            pixel = whole[layer_names(whole)].isel(index).compute()
        size = int(attrs["window"])
        axes = []
        for dim, axis in zip(centres.dims, (centres.rows, centres.columns), strict=True):
            step = float(pixel[dim].attrs.get("step", axis.step) / attrs["stride"])
            axes.append(Axis(pixel[dim].item() - step * (size - 1) / 2, step, size))
        if (flag := Flag(int(pixel["flag"]))) & NO_ESTIMATE:
            x, y = (pixel[dim].item() for dim in centres.dims[::-1])
            raise InputError(
                f"The window at {x:g} {y:g} has no estimate: choose a place that has one."
            )
        estimates = {str(name): float(pixel[name]) for name in pixel if name != "flag"}
        return cls(estimates, flag, replace(centres, rows=axes[0], columns=axes[1]), attrs)

    @property
    def parameters(self) -> dict[str, float]:
        """The process's parameters, without the nugget."""
        if kind := built_in(self.attrs["process"]):
            names = [*kind.limits, "stretch", "rotation"]
        else:
            names = [name.removesuffix("_lower") for name in self.estimates if "_lower" in name]
            names = [name for name in names if name not in FURTHER and not is_pooled(name)]
        return {name: self.estimates[name] for name in names if name in self.estimates}

    @property
    def nugget(self) -> float:
        return self.estimates.get("nugget", 0.0)

    @property
    def predictor(self) -> Predictor | None:
        """The fitted model's chi, or None if the process has no formula for it."""
        if (process := with_chi(self.attrs["process"], self.parameters)) is None:
            return None
        planes = {name: np.full((1, 1), value) for name, value in self.parameters.items()}
        return Predictor(
            process, planes, Ground.at_centre(self.grid), self.grid.rows.size, self.nugget
        )

    @property
    def caveat(self) -> str:
        """An explanation if the parameters do not give `chi_fitted`, and otherwise no text."""
        if not (predictor := self.predictor) or "chi_fitted" not in self.estimates:
            return ""
        preparation = Preparation.of(self.attrs)
        fitted = self.estimates["chi_fitted"]
        chi = predictor.half_a_window(preparation.tau).item()
        if abs(chi - fitted) < _NOTABLE_GAP:
            return ""
        finding = f"Half a window apart, the parameters give a chi of {chi:.2f}"
        if all(preparation.removed):
            return f"{finding}, but chi_fitted is {fitted:.2f}: doubt the parameters."
        return (
            f"{finding}. They describe the weather beneath any season or trend that was left in, "
            f"while chi_fitted, {fitted:.2f}, includes those. In anomalies the two agree."
        )
