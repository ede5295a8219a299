"""Run analyses on a record, for functions, commands and workflows alike."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, make_dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import xarray as xr

from pm25map.analyses.common.analysis import Analysis, Planes
from pm25map.analyses.common.attributes import attributes
from pm25map.analyses.common.options import Output, Picture, Run
from pm25map.argument_types import PathLike
from pm25map.engine.gathering import gather
from pm25map.engine.options import Cluster
from pm25map.engine.plan import Plan, TileJob
from pm25map.engine.resuming import run_to_files
from pm25map.io.files import atomic, check_outputs, together
from pm25map.io.provenance import refuse_inputs
from pm25map.io.raster.arrays import RasterLike
from pm25map.io.results.maps import label_map, open_map, write_map
from pm25map.io.results.site_results import label_sites
from pm25map.notices import keeping_notices
from pm25map.options import declared, pick, takes_options
from pm25map.record.options import AnomalyOptions
from pm25map.record.record import Record
from pm25map.record.timeline import Timeline, note_kept_season, with_defaults

NOTE = "Note: "
"""What a notice begins with in a stored summary."""


@dataclass(frozen=True, eq=False)
class Task:
    """One analysis of a record, with its options under their names in Python."""

    analysis: Analysis
    record: Record
    given: Mapping[str, Any]
    keeps_summary: bool = False
    """Whether its summary and its notices are stored too, as they are for a workflow's page."""

    def __post_init__(self) -> None:
        if self.record.has_sites:
            object.__setattr__(self, "analysis", self.analysis.of_monitors())

    @cached_property
    def _asked(self) -> Any:
        return self.analysis.options(**pick(self.given, self.analysis.options))

    @cached_property
    def _timelines(self) -> list[Timeline]:
        parts = self.analysis.parts(self.record, self._asked) if self.analysis.parts else ()
        return [record.timeline for record in (self.record, *parts)]

    @cached_property
    def options(self) -> Any:
        """With the defaults that depend on the record filled in."""
        options = self._asked
        if getattr(options, "max_missing", 0) is None:
            options = replace(options, max_missing=self.record.max_missing)
        if isinstance(options, AnomalyOptions):
            options = with_defaults(options, *self._timelines)
        return options

    @cached_property
    def run(self) -> Run:
        return Run(**pick(self.given, Run))

    @cached_property
    def outputs(self) -> list[Path]:
        """The result's own file comes first."""
        path = self.run.output
        return [] if path is None else self.analysis.output.files(Path(path), self.options)

    @property
    def picture(self) -> Path | None:
        wanted = self.analysis.figure and self.outputs and self.given.get("figure", Picture.figure)
        return self.outputs[0].with_name(f"{self.outputs[0].stem}.png") if wanted else None

    @property
    def summary_file(self) -> Path | None:
        return self.outputs[0].with_suffix(".txt") if self.keeps_summary else None

    @property
    def files(self) -> list[Path]:
        """All that it writes. They appear together or not at all."""
        return [*self.outputs, *filter(None, [self.picture, self.summary_file])]

    @property
    def reads(self) -> list[object]:
        paths = (own.name for own, about in declared(type(self.options)) if about.kind == "path")
        return [self.record.data, *(getattr(self.options, name) for name in paths)]

    @cached_property
    def plan(self) -> Plan[Any]:
        assert self.analysis.plan
        plan = self.analysis.plan(self.record, self.options)
        kind = {"pm25map_kind": self.analysis.kind} if self.analysis.kind else {}
        return replace(plan, attrs=plan.attrs | kind)

    @cached_property
    def layers(self) -> tuple[str, ...]:
        """Those of the map to come, if it is one. Asking for them refuses what can be foreseen."""
        if self.analysis.plan:
            return self.plan.job.layers
        if self.analysis.check:
            self.analysis.check(self.record, self.options)
        if self.analysis.check_disk and self.outputs:
            self.analysis.check_disk(self.record, self.options, self.outputs)
        return tuple(self.analysis.layers) if self.analysis.output.is_map else ()

    def check(self) -> "Task":
        if self.run.output is not None:  # the gravest refusal first
            refuse_inputs([Path(self.run.output)], self.reads)
        check_outputs(self.files, self.run.overwrite, self.reads)
        _ = self.layers
        return self

    def compute(self) -> Any:
        """The result in memory, which is also written if there is an output."""
        with together(self.files, self.run.overwrite), keeping_notices() as notes:
            result = self._compute()
            self.finish(result, notes)
        return result

    def _compute(self) -> Any:
        if not self.analysis.compute:
            return gather_map(self.record, self.plan, self.run)
        run = replace(self.run, output=next(iter(self.outputs), None))
        result = self.analysis.compute(self.record, self.options, run)
        if isinstance(result, Planes):
            settings = {"pm25map_kind": self.analysis.kind, **vars(self.options), **result.facts}
            attrs = attributes(result.title, self.record, settings, *self.reads)
            if self.record.has_sites:
                result = label_sites(result.layers, self.record.data, attrs)
            else:
                result = label_map(result.layers, self.record.grid, attrs)
            if run.output is not None:
                write_map(result, run.output, overwrite=run.overwrite)
        return result

    def draw(self, result: Any) -> None:
        if self.picture and self.analysis.figure:
            from pm25map.report.saving import save_figure  # matplotlib is slow to load

            words = {name: self.given.get(name) for name in ("title", "credit")}
            figure = self.analysis.figure(result, **words)
            save_figure(figure, self.picture, dpi=200, overwrite=self.run.overwrite)

    def finish(self, result: Any, notes: Sequence[str]) -> None:
        """Write the files that follow from the result. `notes` goes on collecting notices."""
        if isinstance(self._asked, AnomalyOptions):
            note_kept_season(self._asked, *self._timelines)
        self.draw(result)
        if self.summary_file:
            lines = [self.analysis.summary(result), *(NOTE + note for note in dict.fromkeys(notes))]
            with atomic(self.summary_file, self.run.overwrite, self.reads) as temporary:
                temporary.write_text("\n".join(lines) + "\n", "utf-8")

    def report(self, result: Any) -> str:
        """Say what was written and what it holds."""
        shown = [str(path) for path in self.files if path != self.summary_file]
        return (f"Wrote {' and '.join(shown)}\n" if shown else "") + self.analysis.summary(result)


def results(tasks: Sequence[Task]) -> Iterator[tuple[Task, Any]]:
    """Do checked tasks. A record's maps by tiles are made together, so they share one reading
    and one ranking; a stopped run of them goes on where it was, and they are read as they are used.
    """
    stored = [task for task in tasks if task.analysis.plan and task.outputs]
    groups: dict[tuple[Record, Run], list[Task]] = {}
    for task in stored:
        groups.setdefault((task.record, replace(task.run, output=None)), []).append(task)
    for group in groups.values():
        _write_by_tiles(group)
    for task in tasks:
        if task in stored:
            with _opened(task, task.outputs[0]) as result:  # it opens again when it is read
                yield task, result
        else:
            yield task, task.compute()


def _write_by_tiles(tasks: Sequence[Task]) -> None:
    """The tasks share their record and their run. Their tiles are kept until every figure is
    drawn, so a stop before then loses none of the work."""
    record, run = tasks[0].record, tasks[0].run
    by_name = {task.outputs[0].name: task for task in tasks}

    def write(plan: Plan[TileJob], stack: Any, counts: Mapping[str, float], path: Path) -> None:
        write_plan(plan, stack, counts, path)
        with _opened(task := by_name[path.name], path) as result:
            task.finish(result, notes)
        notes.clear()

    files = [path for task in tasks for path in task.files]
    with together(files, run.overwrite), keeping_notices() as notes:
        plans = {task.outputs[0]: task.plan for task in tasks}
        run_to_files(record.data, plans, write, run, overwrite=run.overwrite, progress=run.progress)


def _opened(task: Task, path: Path) -> xr.Dataset:
    """A stored map that still remembers the files that it was made from."""
    result = open_map(path)
    result.attrs["source"] = task.plan.attrs["source"]
    return result


def answer(analysis: Analysis, raster: RasterLike, options: Any, **more: Any) -> Any:
    """The result of a call from Python, which draws no figure."""
    task = Task(analysis, Record.of(raster), {**vars(options), "figure": False, **more})
    ((_, result),) = results([task.check()])
    return result


def function_of(analysis: Analysis) -> Callable[..., Any]:
    """For an analysis whose function is not written out."""

    def function(raster: RasterLike, options: Any) -> Any:
        return answer(analysis, raster, options)

    bases = analysis.options, Run if Cluster in analysis.classes else Output
    function.__name__, function.__doc__ = analysis.name, f"{analysis.text}\n\n{{options}}"
    return takes_options(make_dataclass("Options", [], bases=bases, frozen=True))(function)


def label_stack(plan: Plan[TileJob], stack: Any) -> xr.Dataset:
    return label_map(dict(zip(plan.job.layers, stack, strict=True)), plan.centres, plan.attrs)


def write_plan(plan: Plan[TileJob], stack: Any, counts: Mapping[str, float], path: Path) -> None:
    write_map(plan.job.conclude(label_stack(plan, stack), counts), path, overwrite=True)


def gather_map(
    record: Record, plan: Plan[TileJob], run: Run, scratch: PathLike | None = None
) -> xr.Dataset:
    ((stack, counts),) = gather(record.data, [plan], run, run.label("Mapping"), scratch)
    return plan.job.conclude(label_stack(plan, stack), counts)
