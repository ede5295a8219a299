"""The map of airsheds, and its tables."""

from typing import Any

import numpy as np

from pm25map.analyses.airsheds import MOST_CHOSEN, AirshedOptions
from pm25map.analyses.airsheds.evidence import Evidence, best_count
from pm25map.analyses.airsheds.polygons import airshed_polygons
from pm25map.analyses.airsheds.summary import verdict
from pm25map.analyses.common.analysis import Result
from pm25map.analyses.common.areas import Area, Weighing, features_of
from pm25map.analyses.common.attributes import attributes
from pm25map.errors import InputError
from pm25map.io.results.maps import label_map
from pm25map.io.results.tables import with_columns
from pm25map.record.record import Record

_FEWEST_STEPS = 24


def check(record: Record, options: AirshedOptions) -> Any:
    """Refuse all that can be seen without the values; give the districts."""
    record.check_size()
    if len(record) < _FEWEST_STEPS:
        raise InputError(
            f"Airsheds need {_FEWEST_STEPS} steps, and the record has {len(record)}: give more."
        )
    record.timeline.check(options)
    return features_of(options.polygons, record)


def compute(record: Record, options: AirshedOptions) -> Result:
    features, evidence = check(record, options), Evidence(record, options, options.count or 2)
    counts = [options.count] if options.count else range(2, min(MOST_CHOSEN, evidence.most) + 1)
    scores = evidence.held_out(counts)
    regions = evidence.regions(count := best_count(scores))
    regions = np.argsort(np.argsort(-np.bincount(regions, evidence.km2), kind="stable"))[regions]
    stability = evidence.stability(
        regions, options.resamples, options.seed, record.engine.label("Resampling")
    )
    planes = np.full((2, *record.shape), np.nan)
    planes[:, evidence.land] = regions + 1, stability

    sharp, used = scores[count].sharp, record.counts > 0
    score = evidence.held_out_choice(counts) if len(counts) > 1 else scores[count]
    settings = vars(options) | {"pm25map_kind": "airsheds", "polygons": None, "count": count}
    settings |= {"count_chosen": not options.count, "distinct": sharp == 1}
    settings |= {"gain": score.gain, "explained": score.explained, "sharp_borders": sharp}
    settings |= {"held_out": "years" if record.has_years else "blocks of steps"}
    settings |= {"cells_left_out": int((used & ~evidence.land).sum())}
    settings["finding"] = verdict(settings)[0]
    attrs = attributes(f"Airsheds of {record.name}", record, settings, options.polygons)
    result = label_map({"airshed": planes[0], "stability": planes[1]}, record.grid, attrs)
    tables = [airshed_polygons(result)]
    if options.polygons is not None:
        areas = Weighing(record.grid, evidence.land, used, None).areas_in(features)
        columns = _of_districts(areas, regions, stability)
        result.coords["district"] = np.array([area.name for area in areas], object)
        result.update(
            {f"district_{name}": ("district", column) for name, column in columns.items()}
        )
        tables.append(with_columns(features, {"district": result["district"].values, **columns}))
    return Result(result, [result, *tables])


def _of_districts(areas: list[Area], regions: np.ndarray, stability: np.ndarray) -> dict[str, Any]:
    """The airshed that holds most of each, its share of the area with data, and the stability."""
    found = np.full((3, len(areas)), np.nan)
    for row, area in zip(found.T, areas, strict=True):
        if not area.lack:
            shares = np.bincount(regions[area.cells], weights := area.weights / area.weights.sum())
            row[:] = shares.argmax() + 1, shares.max(), weights @ stability[area.cells]
    return {
        **dict(zip(("airshed", "share", "stability"), found.round(4), strict=True)),
        "covered": np.round([float(area.covered) for area in areas], 4),
        "status": np.array([area.lack or "counted" for area in areas], object),
    }
