"""Write the analyses' entries in reference.md from their declarations: python docs/reference.py"""

from pathlib import Path

from pm25map.analyses import NAMES, analysis_named
from pm25map.analyses.common.options import Picture
from pm25map.engine.options import Cluster
from pm25map.models.windows.options import MapOptions, ReachOptions
from pm25map.monitors.options import MonitorOptions
from pm25map.options import declared, flag_of
from pm25map.raster.selection import Selection

PAGE = Path(__file__).with_name("reference.md")
START, END = "<!-- From here, docs/reference.py writes this page. -->", "<!-- To here. -->"
_SHARED = {Cluster: "clusters", Picture: "figures"}


def listed(options, seen):
    """An option that was described above is only named."""
    lines, again = [], []
    for own, about in options:
        flag = flag_of(own.name)
        default = "required" if about.required else shown(own.default)
        default = f" ({default})" * (default not in ("", "off"))
        if (flag, about.opposite, about.help) in seen:
            again.append(f"`{flag}`{default}")
            continue
        seen.add((flag, about.opposite, about.help))
        flags = [f"{flag} {about.metavar or '|'.join(about.choices)}".strip()]
        flags += [f"--{about.opposite}"] * bool(about.opposite)
        lines.append(f"- {', '.join(f'`{one}`' for one in flags)}{default}: {about.help}")
    return "\n".join(lines + [f"- As above: {', '.join(again)}."] * bool(again))


def shown(value):
    if isinstance(value, tuple):
        return ", ".join(map(shown, value))
    if isinstance(value, bool):
        return "on" if value else "off"
    return "" if value is None else value if isinstance(value, str) else f"{value:g}"


def entry(name, seen):
    function, question = analysis_named(name).function.__name__, analysis_named(name).question
    usage = f"-o {question.output.example}"
    usage = usage if question.output.required else f"[{usage}]"
    facts = [
        question.text.partition("\n\n")[0],
        *[f"In Python: `{function}`."] * (function != question.name),
    ]
    takes = [words for own, words in _SHARED.items() if own in question.classes]
    takes += ["monitors"] * question.takes_monitors
    options = declared(question.options)
    if question.name != "map" and issubclass(question.options, MapOptions):
        takes.append(
            "`map`" + " but `--distance`" * (not issubclass(question.options, ReachOptions))
        )
        options = [pair for pair in options if pair[0].name not in vars(ReachOptions())]
    layers = ", ".join(f"`{name}`" for name in question.layers)
    facts += [f"It gives {layers}."] * bool(layers)
    return [
        f"### `pm25map {question.name} INPUT... {usage}`",
        " ".join([*facts, *[f"Also the options for {', '.join(takes)}."] * bool(takes)]),
        listed(options, seen),
    ]


def entries():
    parts, seen = [], set()
    for own, words in {
        Selection: "the data of any analysis",
        MonitorOptions: "monitors",
        **_SHARED,
    }.items():
        parts += [f"For {words}:", listed(declared(own), seen)]
    for name in sorted(NAMES, key=lambda name: name != "map"):
        parts += entry(name, seen)
    return "\n\n".join(filter(None, parts))


def page():
    before, _, rest = PAGE.read_text("utf-8").partition(START)
    return f"{before}{START}\n\n{entries()}\n\n{END}{rest.partition(END)[2]}"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
