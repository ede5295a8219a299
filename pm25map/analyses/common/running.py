"""Run analyses on a record, for functions, commands and workflows alike."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from pathlib import Path
from typing import Any

import xarray as xr

from pm25map.analyses.common.analysis import Analysis, Question, Result
from pm25map.analyses.common.attributes import attributes
from pm25map.analyses.common.options import Picture, Run
from pm25map.engine.engine import Engine
from pm25map.engine.plan import Plan, TileJob
from pm25map.engine.resuming import run_to_files
from pm25map.errors import Pm25mapError, join_with_and, keeping_notices
from pm25map.io.files import check_outputs, refuse_inputs, together
from pm25map.io.results.maps import label_map, label_sites, label_stack, open_map
from pm25map.io.results.writer import store
from pm25map.options import declared, pick
from pm25map.raster.arrays import RasterLike
from pm25map.record.options import AnomalyOptions
from pm25map.record.record import Record
from pm25map.record.timeline import Timeline, note_kept_season, with_defaults
from pm25map.report.summary import Note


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

    @property
    def question(self) -> Question:
        return self.analysis.question

    @cached_property
    def _asked(self) -> Any:
        return self.question.options(**pick(self.given, self.question.options))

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
        return [] if path is None else self.question.output.files(Path(path), self.options)

    @property
    def picture(self) -> Path | None:
        wanted = self.analysis.figure and self.outputs and self.given.get("figure", Picture.figure)
        return self.outputs[0].with_name(f"{self.outputs[0].stem}.png") if wanted else None

    @property
    def summary_files(self) -> list[Path]:
        """The summary as text for people, and as JSON for the page."""
        endings = (".txt", ".summary.json") if self.keeps_summary else ()
        return [self.outputs[0].with_suffix(ending) for ending in endings]

    @property
    def files(self) -> list[Path]:
        """All that it writes. They appear together or not at all."""
        return [*self.outputs, *filter(None, [self.picture]), *self.summary_files]

    @property
    def reads(self) -> list[object]:
        paths = (
            field.name for field, about in declared(type(self.options)) if about.kind == "path"
        )
        return [self.record.data, *(getattr(self.options, name) for name in paths)]

    @cached_property
    def plan(self) -> Plan[Any]:
        assert self.analysis.plan
        plan = self.analysis.plan(self.record, self.options)
        kind = {"pm25map_kind": self.question.kind} if self.question.kind else {}
        return replace(plan, attrs=plan.attrs | kind)

    @cached_property
    def layers(self) -> tuple[str, ...]:
        """Those of the map to come, if it is one. Asking for them refuses what can be foreseen."""
        if self.analysis.plan:
            return self.plan.job.layers
        if self.analysis.check:
            self.analysis.check(self.record, self.options)
        if self.analysis.check_files:
            self.analysis.check_files(self.record, self.options, self.outputs)
        return tuple(self.question.layers) if self.question.output.is_map else ()

    def check(self) -> "Task":
        if self.run.output is not None:  # the gravest refusal first
            refuse_inputs([Path(self.run.output)], self.reads)
        check_outputs(self.files, self.run.overwrite, self.reads)
        _ = self.layers
        return self

    def compute(self) -> Any:
        """The result in memory, which is also written if there is an output."""
        output = next(iter(self.outputs), None)
        with (
            Engine(self.run, self.run.progress, output, self.reads) as engine,
            self.record.running_on(engine),
            together(self.files, self.run.overwrite),
            keeping_notices() as notes,
        ):
            data, contents = self._result()
            for path, content in zip(self.outputs, contents or repeat(data), strict=False):
                store(content, path, self.run.overwrite)
            self.finish(data, notes)
        return data

    def _result(self) -> Result:
        if not self.analysis.compute:
            return Result(gather_map(self.record, self.plan))
        result = self.analysis.compute(self.record, self.options)
        if isinstance(result, Result):
            return result
        settings = {"pm25map_kind": self.question.kind, **vars(self.options), **result.facts}
        attrs = attributes(result.title, self.record, settings, *self.reads)
        if self.record.has_sites:
            return Result(label_sites(result.layers, self.record.data, attrs))
        return Result(label_map(result.layers, self.record.grid, attrs))

    def draw(self, result: Any) -> None:
        if self.picture and self.analysis.figure:
            from pm25map.io.results.figures import save_figure  # matplotlib is slow to load

            words = {name: self.given.get(name) for name in ("title", "credit")}
            try:
                figure = self.analysis.figure(result, **words)
                save_figure(figure, self.picture, dpi=200, overwrite=self.run.overwrite)
            except (ArithmeticError, LookupError, ValueError) as error:  # matplotlib's kinds
                raise Pm25mapError(
                    f"Cannot draw {self.picture.name} ({error}): run again with `--no-figure`, or "
                    "with `figure = false` in a workflow. Finished tiles are kept."
                ) from error

    def finish(self, result: Any, notes: Sequence[str]) -> None:
        """Write the files that follow from the result. `notes` goes on collecting notices."""
        if isinstance(self._asked, AnomalyOptions):
            note_kept_season(self._asked, *self._timelines)
        self.draw(result)
        if self.keeps_summary:
            summary = self.analysis.summarize(result)
            notices = (Note(text, "operator") for text in dict.fromkeys(notes))
            summary = replace(summary, notes=[*summary.notes, *notices])
            as_text, as_json = self.summary_files
            store(f"{summary}\n", as_text, self.run.overwrite)
            store(summary.as_dict(), as_json, self.run.overwrite)

    def report(self, result: Any) -> str:
        """Say what was written and what it holds."""
        shown = [str(path) for path in self.files if path not in self.summary_files]
        written = f"Wrote {join_with_and(shown)}\n" if shown else ""
        return f"{written}{self.analysis.summarize(result)}"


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


def write_plan(plan: Plan[TileJob], stack: Any, counts: Mapping[str, float], path: Path) -> None:
    store(plan.job.conclude(label_stack(plan, stack), counts), path, overwrite=True)


def gather_map(record: Record, plan: Plan[TileJob]) -> xr.Dataset:
    ((stack, counts),) = record.engine.gather(record.data, [plan], "Mapping")
    return plan.job.conclude(label_stack(plan, stack), counts)
