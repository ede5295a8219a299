"""A workflow's [page]: all its results in one HTML file, made from the files that it wrote."""

import json
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pm25map.analyses import summarize
from pm25map.analyses.common.attributes import attributes
from pm25map.analyses.common.running import Task
from pm25map.errors import InputError
from pm25map.io.descriptions import introduce
from pm25map.report.geography import is_built_in, read_shapes
from pm25map.report.page.page import check_page, check_size, make_page, read_views
from pm25map.report.page.reports import Report
from pm25map.report.summary import Summary
from pm25map.workflow.workflow_file import Workflow

_BRIEF_LAYERS = 28  # at most, of a map of dependence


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
        others = (own.get("credit") for own in (*workflow.plots, *(t.given for t in tasks)))
        return cls(
            workflow.output / table.get("output", "index.html"),
            list(dict.fromkeys(tasks)),
            table.get("title") or f"Extremes of {tasks[0].record.name}",
            table.get("credit") or " ".join(dict.fromkeys(filter(None, others))),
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
            if not (task.layers or _kept(task)):  # a map's summary follows from the map
                raise InputError(
                    f"{task.summary_files[-1]} is missing: run without --figures-only."
                )

    def write(self, notes: Sequence[str], overwrite: bool) -> Path:
        """`notes` are those that came before any result."""
        maps = [task for task in self.tasks if task.layers]
        views = dict(zip(maps, read_views([t.outputs[0] for t in maps], (), True), strict=True))
        names = Counter(task.question.name for task in self.tasks)
        results, notes = {}, list(notes)
        for task in self.tasks:
            question, stem = task.question, task.outputs[0].stem
            summary = _kept(task) or summarize(task.outputs[0])
            notes += [note.text for note in summary.notes if note.audience == "operator"]
            report = Report(
                task.outputs[0].name,
                f"{question.title} ({stem})" if names[question.name] > 1 else question.title,
                introduce(attributes("", task.record, {})),
                str(summary.verdict or ""),
                "\n".join(map(str, summary.parts)),
                tuple(path for path in task.files if path.exists()),
            )
            results[report] = views.get(task)
        reads, notes = [task.reads for task in self.tasks], [*dict.fromkeys(notes)]
        page = make_page(results, self.title, self.credit, self.outlines, reads, notes)
        return page.save(self.path, overwrite=overwrite)


def _kept(task: Task) -> Summary | None:
    """Its stored summary, unless that is of an earlier result."""
    result, kept = task.outputs[0], task.summary_files[-1]
    fresh = kept.exists() and result.exists() and kept.stat().st_mtime >= result.stat().st_mtime
    return Summary.from_dict(json.loads(kept.read_bytes())) if fresh else None
