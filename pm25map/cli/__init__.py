"""The command line: options and messages only. Commands import the heavy libraries when run."""

import gc
import sys
import warnings
from typing import Any

import click

import pm25map.cli.tools as tools
import pm25map.cli.training as training
from pm25map.analyses import NAMES, purpose_of, question_named
from pm25map.cli.flags import command_of
from pm25map.engine.allocator import reuse_freed_memory
from pm25map.errors import Pm25mapError, Pm25mapWarning
from pm25map.options import naming_flags
from pm25map.version import __version__

_TOOLS: dict[str, click.Command] = {
    name: getattr(module, name)
    for module, names in (
        (tools, ("demo", "inspect", "export", "plot", "explore", "run", "doctor")),
        (training, ("simulate", "train", "assess")),
    )
    for name in names
}
COMMANDS = [*sorted(NAMES, key=lambda name: name != "map"), *_TOOLS]


class _Commands(click.Group):
    """Finds each command among the analyses and the tools, and prints a refusal as one line."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return COMMANDS

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return command_of(question_named(cmd_name)) if cmd_name in NAMES else _TOOLS.get(cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """As click does, but without importing any analysis."""
        purposes = {name: (tool.help or "").partition("\n")[0] for name, tool in _TOOLS.items()}
        with formatter.section("Commands"):
            formatter.write_dl(
                [(name, purposes.get(name) or purpose_of(name)) for name in COMMANDS]
            )

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings(), naming_flags():
            show_other, shown = warnings.showwarning, set()

            def show(message: Warning | str, category: type[Warning], *where: Any) -> None:
                if issubclass(category, Pm25mapWarning):
                    if str(message) not in shown:
                        click.echo(f"Note: {message}", err=True)
                    shown.add(str(message))
                else:
                    show_other(message, category, *where)

            warnings.simplefilter("default", Pm25mapWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (Pm25mapError, OSError) as error:
                raise click.ClickException(" ".join(str(error).splitlines())) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="pm25map")
def main() -> None:
    """Map how far, and in which direction, pollution extremes reach."""


def program() -> None:
    """The command line as a process of its own."""
    reuse_freed_memory()
    # Libraries make a million lasting objects as they load. The garbage collector would search them
    # again and again, and once more at exit.
    gc.set_threshold(200_000, 50)
    # While one thread imports torch, the other would wait 5 ms after each of its calls to numpy.
    sys.setswitchinterval(3e-4)
    try:
        main(prog_name="pm25map")
    finally:
        gc.freeze()
