"""A fit as a table."""

from typing import Any

from pm25map.layers import layer, split_name
from pm25map.record.options import Preparation


def summarize(report: dict[str, Any]) -> str:
    shows = Preparation.of(report).shows
    heading = "{process} by the {method} estimator, from {steps:,} steps of {grid}"
    lines = [f"{heading.format(**report)}; {shows}"]
    estimates = report["estimates"]
    for name, value in estimates.items():
        if split_name(name)[1] or isinstance(value, bool):
            continue
        digits = ".2f" if name == "log_likelihood" else ".4g"
        line = f"  {name:<16}{value:{digits}} {layer(name).units.removesuffix('1')}"
        if f"{name}_lower" in estimates:
            low, high = estimates[f"{name}_lower"], estimates[f"{name}_upper"]
            line = f"{line:<36}95% interval {low:.4g} to {high:.4g}"
        lines.append(line.rstrip())
    lines.append(f"  {'flag':<16}{', '.join(report['flag_meanings']) or 'none'}")
    return "\n".join(lines)
