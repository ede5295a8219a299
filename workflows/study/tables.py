"""Risk tables from the fits, with the paper's figures (paper.csv) beside them."""

from pathlib import Path

import pandas as pd

from workflows.study.design import COMPARISONS
from workflows.study.fits import table_path

Fits = dict[str, dict[str, pd.DataFrame]]


def read_fits(work: Path, repeated: bool) -> Fits:
    """The fits so far, by task and estimator, of the tasks with or without one fixed truth."""
    fits: Fits = {}
    for task, method in COMPARISONS:
        path = table_path(work, task, method.label)
        if path.exists() and bool(task.truth) == repeated:
            fits.setdefault(task.name, {})[method.label] = pd.read_csv(path)
    return fits


def parameters_of(table: pd.DataFrame) -> list[str]:
    return [name.removeprefix("true_") for name in table if name.startswith("true_")]


def _risks(table: pd.DataFrame, name: str) -> dict[str, float]:
    truth = table[f"true_{name}"]
    error = table[name] - truth
    risks = {"sets": len(table), "seconds": table["seconds"].mean(), "bias": error.mean()}
    for loss, values in (("absolute", error.abs()), ("squared", error**2)):
        risks |= {loss: values.mean(), f"{loss}_se": values.sem()}
    if f"{name}_lower" in table:
        risks["coverage"] = truth.between(table[f"{name}_lower"], table[f"{name}_upper"]).mean()
    if "converged" in table:
        risks["unconverged"] = (~table["converged"]).sum()
    return risks


def risk_table(fits: Fits) -> pd.DataFrame:
    """One row per parameter. A neural estimator is also given on just the sets that its costliest
    rival fitted. No fit is left out for failing to converge.
    """
    rows = []
    for task, tables in fits.items():
        fewest = min(map(len, tables.values()))
        for label, table in tables.items():
            for sets in sorted({len(table), fewest if label == "neural" else len(table)})[::-1]:
                for name in parameters_of(table):
                    key = {"task": task, "estimator": label, "parameter": name}
                    rows.append(key | _risks(table[:sets], name))
    paper = pd.read_csv(Path(__file__).with_name("paper.csv"))
    keys = ["task", "estimator", "parameter"]
    return pd.DataFrame(rows).merge(paper, "left", keys, suffixes=("", "_paper"))


def _cell(row: pd.Series, loss: str) -> str:
    paper = row[f"{loss}_paper"]
    return f"{row[loss]:#.3g} ± {row[f'{loss}_se']:.1g}" + (f" [{paper:g}]" if paper > 0 else "")


def markdown(risks: pd.DataFrame) -> str:
    """Both losses, as mean ± standard error [the paper's mean]."""
    names, lines = list(risks["parameter"].unique()), []
    heads = ["process-sites-tau", "estimator", "sets", *names, "CPU s per fit"]
    for loss in ("absolute", "squared"):
        table = [heads, ["---"] * len(heads)]
        for key, group in risks.groupby(["task", "estimator", "sets"], sort=False):
            cells = {row["parameter"]: _cell(row, loss) for _, row in group.iterrows()}
            seconds = f"{group['seconds'].iloc[0]:.2g}"
            table.append([*map(str, key), *(cells.get(name, "") for name in names), seconds])
        lines += [f"## Mean {loss} error ± its standard error [the paper's]", ""]
        lines += [*(f"| {' | '.join(row)} |" for row in table), ""]
    return "\n".join(lines)
