"""The attributes in which every result records its origin, and the labels of its layers."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

import xarray as xr

from pm25map.errors import InputError
from pm25map.io.descriptions import product_of, quantity_of, what_is_extreme
from pm25map.io.files import Traced
from pm25map.layers import INTERVALS, kind_of, labels_of
from pm25map.models.windows.model import WindowModel
from pm25map.raster.arrays import ORIGIN
from pm25map.raster.dates import cadence
from pm25map.raster.grid import is_geometry
from pm25map.record.record import Record
from pm25map.version import __version__

_FROM_RECORD = *ORIGIN, "faults_left_out"


def attributes(
    title: str, record: Record, settings: Mapping[str, Any], *reads: object
) -> dict[str, Any]:
    """Global attributes, with the settings that are given. `reads` is all else that was read."""
    raster, now = record.data, datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    attrs = {
        "title": title,
        "source": Traced(f"pm25map {__version__}", raster, *reads),
        "history": f"{now} made by pm25map {__version__}",
        "pm25map_version": __version__,
        **{k: int(v) if isinstance(v, bool) else v for k, v in settings.items() if v is not None},
        "steps": len(raster),
        **{name: raster.attrs[name] for name in _FROM_RECORD if name in raster.attrs},
    }
    if "time" in raster.coords:
        first, last = (str(date)[:19].replace(" ", "T") for date in raster["time"].values[[0, -1]])
        attrs |= {"time_coverage_start": first, "time_coverage_end": last}
    facts = {
        "quantity": quantity_of(raster.name, raster.attrs),
        "product": product_of(str(attrs.get("inputs", ""))),
        "cadence": cadence(record.dates) if record.dates else "",
    }
    facts["extreme"] = what_is_extreme(facts | attrs)
    return {name: text for name, text in facts.items() if text} | attrs


def subject_of(record: Record) -> dict[str, Any]:
    """For a result in JSON: what was measured, when, and in which product."""
    attrs = attributes("", record, {})
    names = "quantity", "product", "cadence", "time_coverage_start", "time_coverage_end"
    optional = "pm25map_season", "faults_left_out"
    return {name: attrs[name] for name in (*names, *optional) if name in attrs}


def fill_labels(result: xr.Dataset, name: str, **fields: object) -> None:
    """Give a layer, and the ends of its intervals, the names that these fields complete."""
    for variable in result.keys() & {name + end for end in ("", *INTERVALS)}:
        result[variable].attrs |= labels_of(str(variable), kind_of(result.attrs), **fields)


def check_kind(result: Any, name: str, kind: str | None = None) -> None:
    """Refuse all but a result of the analysis of this name."""
    if not isinstance(result, xr.Dataset) or kind_of(result.attrs) != (kind or name):
        raise InputError(f"This is no result of `{name}`: give one, or use plot_map.")


def window_attributes(record: Record, model: WindowModel, region: Any) -> dict[str, Any]:
    """Those of a map that an estimator has made window by window."""
    title = f"Spatial dependence of the extremes of {record.name}"
    attrs = {
        **attributes(title, record, vars(model.settings), model.estimator, region),
        "references": "Richards, Sainsbury-Dale, Zammit-Mangion and Huser (2024), JMLR 25(390)",
        "process": model.estimator.metadata.process,
        "estimator_sha256": model.estimator.checksum,
        "estimator_support": json.dumps(asdict(model.estimator.metadata.support)),
        "chi_distance_cells": model.window // 2,
    }
    if region is not None:
        attrs["region"] = "polygons" if is_geometry(region) else str(region)
    return attrs
