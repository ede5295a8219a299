"""The options of any run: where it is done, where its result goes, and its figure."""

from dataclasses import dataclass

from pm25map.argument_types import PathLike
from pm25map.engine.options import Cluster
from pm25map.options import like, option
from pm25map.report.options import FigureOptions


@dataclass(frozen=True, kw_only=True)
class Output:
    output: PathLike | None = option(None, "path", "A file to write the result to as well.")
    overwrite: bool = option(False, "switch", "Replace files that exist.")
    progress: bool = option(False, "switch", "Show a progress bar.")


@dataclass(frozen=True, kw_only=True)
class Run(Output, Cluster):
    def label(self, text: str) -> str:
        """For a progress bar, which an empty one turns off."""
        return text * self.progress


@dataclass(frozen=True, kw_only=True)
class Picture:
    figure: bool = option(
        True, "switch", "Draw the result beside the output, as NAME.png.", opposite="no-figure"
    )
    title: str | None = like(FigureOptions, "title")
    credit: str | None = like(FigureOptions, "credit")
