"""A workflow's [page]: all its results in one HTML file, made from their maps and summaries."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pm25map.analyses import summarize
from pm25map.analyses.common.areas import features_of, names_of
from pm25map.analyses.common.attributes import attributes
from pm25map.analyses.common.running import Task
from pm25map.errors import InputError
from pm25map.io.descriptions import introduce
from pm25map.io.files import read_json
from pm25map.report.geography import is_built_in, read_shapes
from pm25map.report.map_layers import Points
from pm25map.report.page.content import regions_content
from pm25map.report.page.page import Report, check_page, check_size, make_page, read_views
from pm25map.report.summary import Summary
from pm25map.workflow.workflow_file import Workflow

_BRIEF_LAYERS = 28  # the most that a map of dependence brings to the page


@dataclass(frozen=True)
class WorkflowPage:
    """Each task keeps its summary beside its result, so that a later run can make the page."""

    path: Path
    tasks: Sequence[Task]
    title: str
    credit: str
    outlines: Any

    @classmethod
    def of(
        cls, workflow: Workflow, maps: Mapping[int, Task], questions: Sequence[Task]
    ) -> "WorkflowPage":
        table = workflow.page or {}
        if unknown := {*table.get("window", ())} - maps.keys():
            raise InputError(f"no map has the window {min(unknown)}: add it under [map].")
        tasks = [*(maps[size] for size in table.get("window", maps)), *questions]
        other_tables = [*workflow.plots, *(task.given for task in tasks)]
        credits = filter(None, (other.get("credit") for other in other_tables))
        return cls(
            workflow.output / table.get("output", "index.html"),
            list(dict.fromkeys(tasks)),
            table.get("title") or f"Extremes of {tasks[0].record.name}",
            table.get("credit") or " ".join(dict.fromkeys(credits)),
            table.get("outlines", "borders"),
        )

    def check(self, figures_only: bool) -> None:
        check_page(self.path, True, [])
        if not is_built_in(self.outlines):
            read_shapes(self.outlines)
        shapes = (t.plan.centres.shape if t.analysis.plan else t.record.shape for t in self.tasks)
        layers = (min(len(task.layers), _BRIEF_LAYERS) for task in self.tasks)
        check_size(sum(n * math.prod(shape) for n, shape in zip(layers, shapes, strict=True)))
        for task in self.tasks if figures_only else ():
            if not (task.layers or _stored_summary(task)):  # a map can be summarized again
                raise InputError(
                    f"{task.summary_files[-1]} is missing: run without --figures-only."
                )

    def write(self, notes: Sequence[str], overwrite: bool) -> Path:
        """`notes` are the notices that were raised before any result."""
        maps = [task for task in self.tasks if task.layers]
        views = dict(zip(maps, read_views([t.outputs[0] for t in maps], (), True), strict=True))
        times_asked = Counter(task.question.name for task in self.tasks)
        record = self.tasks[0].record
        grid = Points.around(record.data.coords.to_dataset()) if record.has_sites else record.grid
        regions: dict[Any, Any] = {}  # by the file of their polygons
        reports, has_shapes = [], False
        for task in self.tasks:
            file, title = task.outputs[0], task.question.title
            summary = _stored_summary(task) or summarize(file)
            has_shapes |= any(table.shapes for table in summary.tables)
            polygons = getattr(task.options, "polygons", None)
            if polygons and polygons not in regions:
                frame = features_of(polygons, task.record)
                by_name = dict(zip(names_of(frame, "Polygon"), frame.geometry, strict=True))
                regions[polygons] = regions_content(by_name, frame.crs.to_wkt(), grid)
            view = views.get(task)
            attrs = view.data.attrs if view else attributes("", task.record, {})
            report = Report(
                key=file.name,
                name=f"{title} ({file.stem})" if times_asked[task.question.name] > 1 else title,
                about=summary.basis or introduce(attrs),
                view=view,
                summary=summary,
                figure=task.picture if task.picture and task.picture.exists() else None,
                regions=list(regions).index(polygons) if polygons else None,
            )
            reports.append(report)
        page = make_page(
            reports,
            self.title,
            self.credit,
            self.outlines,
            [task.reads for task in self.tasks],
            grid=grid if regions or has_shapes else None,
            regions=list(regions.values()),
            notes=list(dict.fromkeys(notes)),
        )
        return page.save(self.path, overwrite=overwrite)


def _stored_summary(task: Task) -> Summary | None:
    """None if there is none, or if it is older than the result."""
    result, stored = task.outputs[0], task.summary_files[-1]
    if not (stored.exists() and result.exists()) or stored.stat().st_mtime < result.stat().st_mtime:
        return None
    return Summary.from_dict(read_json(stored))
