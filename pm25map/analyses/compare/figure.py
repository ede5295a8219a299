"""The figure of `compare`."""

import json

from matplotlib.figure import Figure

from pm25map.analyses.common.figures import draw_eras, view_of
from pm25map.argument_types import Shapes
from pm25map.io.results.maps import MapLike
from pm25map.layers import layer
from pm25map.report.frame import Frame, add_hatching, hatch_key, map_sheet
from pm25map.report.layout import Words, styled
from pm25map.report.scales import scale_of


@styled
def plot_change(
    source: MapLike,
    *,
    outlines: Shapes = "borders",
    title: str | None = None,
    credit: str | None = None,
) -> Figure:
    """Draw a result of `compare`: chi in each period, its change, and the product's roughness.

    Parameters
    ----------
    source
        That result, or its file.
    outlines, title, credit
        As for `plot_map`.

    Returns
    -------
    Figure
        A matplotlib figure, which a notebook shows and `save_figure` writes.

    Examples
    --------
    >>> change = pm25map.compare(raster, (2001, 2010, 2011, 2020), stride=8, permutations=99)
    >>> figure = pm25map.plot_change(change)
    """
    view = view_of(source, _change_layers, "compare", "change")
    names = [name for name in view.names if name != "flag"]
    attrs = view.data.attrs
    frame = Frame([view.grid], outlines)
    size = layer("mean_range")
    headings = [view.legend(n).label.replace(size.long_name, size.heading) for n in names[:-1]]
    headings += [
        f"Significant, at {100 * attrs['false_discoveries']:g}% false discoveries",
        "Roughness by year",
    ]
    text = (
        f"Changes are {attrs['second_period']} less {attrs['first_period']}, and may be the "
        f"product's own. {view.caption(names)}"
    )
    key = frame.key()
    if view.doubtful.any():
        key = [hatch_key("Doubtful in either period"), *key]
    sheet = map_sheet(headings, 3, frame, Words(text, title, credit), "panel", key)
    for index, name in enumerate(names):
        on_one_scale = names[:2] if index < 2 else [name]  # the two periods share theirs
        scale = scale_of(view.legend(name), [view[other] for other in on_one_scale])
        axes = frame.panel(sheet, index, view.grid, view[name], scale)
        if view.doubtful.any():
            add_hatching(axes, sheet, view.doubtful)
        scale.add_bar(sheet, index)
    axes = sheet.panel(len(names))
    left, bottom, width, height = axes.get_position().bounds
    axes.set_position((left + 0.2 * width, bottom, 0.8 * width, height))
    axes.tick_params(labelleft=True)
    draw_eras(axes, json.loads(attrs["roughness_by_year"]), "Year")
    return sheet.figure


def _change_layers(names: list[str]) -> list[str]:
    chi = next((name[: -len("_first")] for name in names if name.endswith("_first")), "chi_fitted")
    size = [name for name in ("mean_range_change", "range_change") if name in names][:1]
    return [f"{chi}_first", f"{chi}_second", f"{chi}_change", *size, "discovery"]
