"""Scatter plots of the study's estimates."""

from matplotlib.figure import Figure

from workflows.study.tables import Fits, parameters_of

_COLOURS = {
    "pairwise, all pairs": "#999999",
    "pairwise, cut-off 3": "#0072B2",
    "full likelihood": "#009E73",
    "neural": "#D55E00",
}
_COLUMNS = ("range", "smoothness", "delta")


def _title(task: str) -> str:
    process, size, _ = task.removesuffix("-repeated").rsplit("-", 2)
    return f"{process}\n{size} x {size}"


def _legend(figure: Figure) -> None:
    found = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        found |= dict(zip(labels, handles, strict=True))
    figure.legend(
        found.values(), found, loc="outside lower center", ncols=4, markerscale=2, frameon=False
    )


def recovery(fits: Fits) -> Figure:
    """Estimates against the truth: one column per task, on the sets that all estimators fitted."""
    shown = {
        task: tables
        for task, tables in fits.items()
        if tables.keys() & _COLOURS.keys() and not task.endswith("-fresh")
    }
    figure = Figure(figsize=(max(2.5 * len(shown), 7), 7.6), layout="constrained")
    grid = figure.add_gridspec(len(_COLUMNS), max(len(shown), 1))
    for column, (task, tables) in enumerate(shown.items()):
        sets = min(200, *map(len, tables.values()))
        for row, name in enumerate(parameters_of(next(iter(tables.values())))):
            axes = figure.add_subplot(grid[row, column])
            for label in filter(tables.__contains__, _COLOURS):
                table = tables[label][:sets]
                axes.scatter(table[f"true_{name}"], table[name], 5, _COLOURS[label], label=label)
            axes.axline((table[name].mean(),) * 2, slope=1, color="black", linewidth=0.6)
            axes.set(xlabel=f"true {name}", ylabel=f"estimated {name}")
            axes.set_title(_title(task) if row == 0 else "", fontsize=10)
    _legend(figure)
    return figure


def joint(fits: Fits) -> Figure:
    """Estimates of range and smoothness from many data sets with one truth."""
    figure = Figure(figsize=(max(3.4 * len(fits), 7), 3.7), layout="constrained")
    for column, (task, tables) in enumerate(fits.items()):
        axes = figure.add_subplot(1, len(fits), column + 1)
        for label in filter(tables.__contains__, _COLOURS):
            table = tables[label]
            axes.scatter(table["range"], table["smoothness"], 9, _COLOURS[label], label=label)
        truth = table["true_range"][0], table["true_smoothness"][0]
        axes.plot(*truth, "k+", markersize=9, markeredgewidth=1.5, label="truth")
        axes.set(xlabel="estimated range", ylabel="estimated smoothness")
        axes.set_title(_title(task), fontsize=10)
    _legend(figure)
    return figure
