"""Write the analyses' entries in reference.md from their declarations: python docs/reference.py"""

from pathlib import Path

from pm25map.analyses import ANALYSES
from pm25map.analyses.common.options import Picture
from pm25map.engine.options import Cluster
from pm25map.io.monitors.options import MonitorOptions
from pm25map.io.raster.selection import Selection
from pm25map.models.pooling.options import ReachOptions
from pm25map.models.windows.options import MapOptions
from pm25map.options import declared, flag_of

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


def entry(analysis, seen):
    function = analysis.function.__name__ if analysis.function else analysis.name
    usage = f"-o {analysis.output.example}"
    usage = usage if analysis.output.required else f"[{usage}]"
    facts = [
        analysis.text.partition("\n\n")[0],
        *[f"In Python: `{function}`."] * (function != analysis.name),
    ]
    takes = [words for own, words in _SHARED.items() if own in analysis.classes]
    takes += ["monitors"] * (analysis.for_monitors is not None)
    options = declared(analysis.options)
    if analysis.name != "map" and issubclass(analysis.options, MapOptions):
        takes.append(
            "`map`" + " but `--distance`" * (not issubclass(analysis.options, ReachOptions))
        )
        options = [pair for pair in options if pair[0].name not in vars(ReachOptions())]
    layers = ", ".join(f"`{name}`" for name in analysis.layers)
    facts += [f"It gives {layers}."] * bool(layers)
    return [
        f"### `pm25map {analysis.name} INPUT... {usage}`",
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
    for analysis in sorted(ANALYSES.values(), key=lambda one: one.name != "map"):
        parts += entry(analysis, seen)
    return "\n\n".join(filter(None, parts))


def page():
    before, _, rest = PAGE.read_text("utf-8").partition(START)
    return f"{before}{START}\n\n{entries()}\n\n{END}{rest.partition(END)[2]}"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
