"""Empirical against fitted chi, by distance, direction and level, in one window."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pm25map.argument_types import Place
from pm25map.errors import InputError, notice
from pm25map.io.results.maps import MapLike
from pm25map.layers import DOUBTFUL, ENDS, flag_words, layer, period_of
from pm25map.models.windows.chi import empirical_chi, half_window_lags
from pm25map.models.windows.model import resample_counts, support_of
from pm25map.models.windows.windows import Ground, Lag, Windows, along
from pm25map.processes.brown_resnick import MaxStableLaw
from pm25map.raster.arrays import RasterLike, standardize
from pm25map.raster.dates import dates_of
from pm25map.record.calendar import Calendar
from pm25map.record.options import Preparation
from pm25map.record.places import OTHER_DATA, records_of, window_at
from pm25map.record.preparation import prepare
from pm25map.record.ranks import Exceedances
from pm25map.record.timeline import Timeline
from pm25map.report.geography import name_place
from pm25map.report.layout import AxesLike, Words, sheet_for, styled
from pm25map.report.map_layers import caption, facts, require
from pm25map.synthetic.fitted_window import FittedWindow

_DIRECTIONS = {"North-south": (1, 0), "NE-SW": (1, 1), "East-west": (0, 1), "NW-SE": (1, -1)}
_RESAMPLES = 400
_COMMONEST_LEVEL, _COUNTED_LEVELS, _FEWEST_EXTREMES = 0.2, 8, 3
_NOTABLE, _IMPOSSIBLE = 0.002, 0.05  # differences between the data's chi and the map's
_DATA: dict[str, Any] = {"label": "Data", "color": "#0072b2", "ls": "", "marker": "o", "ms": 2.2}
_BAND: dict[str, Any] = {"label": "95% bootstrap interval", "color": "#0072b230", "lw": 0}
_MODEL: dict[str, Any] = {"label": "Fitted model", "color": "#d55e00", "lw": 1.2, "zorder": 1.5}
_ANOMALIES: dict[str, Any] = _DATA | {"label": "Data's anomalies", "mfc": "w", "mew": 0.5}
_RETURN_LEVEL: dict[str, Any] = {"color": "k", "ls": "", "marker": "s", "ms": 2.5, "lw": 0.8}
_OTHER_FAMILIES: dict[str, tuple[MaxStableLaw, dict[str, Any]]] = {
    "prob_max_stable": (MaxStableLaw(inverted=False), {"color": "#009e73", "lw": 1, "ls": "--"}),
    "prob_inverted": (MaxStableLaw(inverted=True), {"color": "#cc79a7", "lw": 1, "ls": "-."}),
}
_CHANCE: dict[str, Any] = {"label": "Independence", "color": "0.4", "lw": 0.6, "ls": ":"}


@styled
def plot_chi(
    source: MapLike,
    raster: RasterLike,
    at: Place,
    *,
    title: str | None = None,
    credit: str | None = None,
    ax: AxesLike = None,
) -> Figure:
    """Draw how often two cells exceed together, in the data and in the fitted model.

    Four panels give chi against distance, with the curve of the map's parameters. The fifth gives
    it against the level, half a window apart, with a curve for each family.

    Parameters
    ----------
    source
        A map, or its file.
    raster
        The data that the map was made from.
    at
        Picks the nearest window: (longitude, latitude), (x, y) on a projected grid, or a point.
    ax
        Matplotlib axes to draw in: one per direction, and perhaps a fifth for the levels.
    title, credit
        As for `plot_map`.

    Returns
    -------
    Figure
        A matplotlib figure, which a notebook shows and `save_figure` writes.

    Examples
    --------
    >>> figure = pm25map.plot_chi(result, raster, at=(-131.8, 2.2))
    """
    raster, window = standardize(raster), FittedWindow.of_map(source, at)
    require(["chi_empirical"], list(window.estimates))
    attrs, grid = window.attrs, window.grid
    cells = records_of(window_at(raster, grid.windows(attrs["window"]), 0, 0, attrs["window"]))
    preparation, timeline = _preparation(raster, attrs)
    censor = partial(prepare, cells, timeline=timeline, limits=support_of(attrs))
    data, anomalies = censor(preparation), None
    _check_same(data, window.estimates["chi_empirical"])
    if window.caveat and preparation.removed != timeline.anomalies.removed:
        season, trend = timeline.anomalies.removed
        anomalies = censor(replace(preparation, deseasonalize=season, detrend=trend))

    with_levels = np.size(np.array(ax, object)) != len(_DIRECTIONS)
    headings = [name.replace("-", "\N{EN DASH}") for name in _DIRECTIONS]
    headings += [f"{attrs['window'] // 2} cells apart"] if with_levels else []
    words = Words(_caption(window), title, credit)
    key = _key(window, anomalies is not None, with_levels)
    sheet = sheet_for(ax, headings, len(headings), 1.4, words, bars=None, key=key, axis_labels=True)
    resamples = resample_counts(len(raster), _RESAMPLES, attrs["block"], attrs["seed"])
    for index, direction in enumerate(_DIRECTIONS.values()):
        axes = sheet.panel(index)
        _draw_distances(axes, window, direction, data, anomalies, resamples)
        axes.set_ylabel("χ" if sheet.is_left(index) else "")
    if with_levels:
        axes = sheet.panel(len(_DIRECTIONS))
        _draw_levels(axes, window, lambda tau: censor(replace(preparation, tau=tau)), resamples)
        _draw_return_levels(axes, window, raster)
    return sheet.figure


def _draw_distances(
    axes: Axes,
    window: FittedWindow,
    direction: Lag,
    data: Exceedances,
    anomalies: Exceedances | None,
    resamples: np.ndarray,
) -> None:
    ground, (north, east) = Ground.at_centre(window.grid), direction
    height, width = ground.height.item(), (ground.height * ground.aspect).item()
    km, lags = np.hypot(north * height, east * width), np.arange(1, len(data.land))

    def counted(exceedances: Exceedances) -> np.ndarray:
        pairs = ([(north * lag, east * lag)] for lag in lags.tolist())
        return np.transpose([_counted_chi(exceedances, at_lag, resamples) for at_lag in pairs])

    observed, lower, upper = counted(data)
    axes.plot(km * lags, observed, **_DATA)
    axes.fill_between(km * lags, lower, upper, **_BAND)
    if model := window.predictor:
        dense = np.linspace(0, lags[-1], 200)
        axes.plot(km * dense, model.chi((dense * north, dense * east), data.tau).ravel(), **_MODEL)
    if anomalies is not None:
        axes.plot(km * lags, counted(anomalies)[0], **_ANOMALIES)
    axes.set(xlim=(0, 1.04 * np.hypot(height, width) * lags[-1]), ylim=(0, 1.02))
    axes.set_xlabel("Distance (km)", labelpad=2)
    axes.axhline(1 - data.tau, **_CHANCE)


def _draw_levels(
    axes: Axes,
    window: FittedWindow,
    censor_at: Callable[[float], Exceedances],
    resamples: np.ndarray,
) -> None:
    """Chi half a window apart, against the return period of the level, in steps."""
    steps, tau = window.attrs["steps"], window.attrs["tau"]
    lags = half_window_lags(window.attrs["window"])
    extremes = np.geomspace(_FEWEST_EXTREMES, max(_COMMONEST_LEVEL * steps, 3), _COUNTED_LEVELS)
    rarities = np.unique(np.append((extremes.round() + 0.5) / (steps + 1), 1 - tau))
    counts = [_counted_chi(censor_at(1 - rarity), lags, resamples) for rarity in rarities]
    observed, lower, upper = np.transpose(counts)
    axes.plot(1 / rarities, observed, **_DATA)
    axes.fill_between(1 / rarities, lower, upper, **_BAND)
    rarities = np.geomspace(rarities[-1], min(1e-3, 0.3 / steps), 14)
    if model := window.predictor:
        axes.plot(1 / rarities, [model.half_a_window(1 - r).item() for r in rarities], **_MODEL)
        at_tau = np.ravel([model.chi(lag, tau) for lag in lags])[:, None]
        for name, (law, style) in _OTHER_FAMILIES.items():
            if name in window.estimates:
                chi = law.chi(law.coefficient(at_tau, tau), 1 - rarities).mean(axis=0)
                axes.plot(1 / rarities, chi, **style, label=layer(name).heading)
    axes.plot(1 / rarities, rarities, **_CHANCE)
    axes.set(xscale="log", ylim=(0, 1.02))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.xaxis.set_minor_formatter("")
    axes.set_xlabel("Level (one step in …)", labelpad=2)


def _draw_return_levels(axes: Axes, window: FittedWindow, raster: xr.DataArray) -> None:
    """The map's chi at return periods, with its intervals."""
    for name, chi in window.estimates.items():
        if (years := period_of(name)) and (dates := dates_of(raster)):
            steps = years * Calendar.of_all(dates).steps_a_year
            lower, upper = (window.estimates.get(name + end, chi) for end in ENDS)
            axes.plot(steps, chi, **_RETURN_LEVEL)
            axes.vlines(steps, lower, upper, color=_RETURN_LEVEL["color"], lw=_RETURN_LEVEL["lw"])


def _preparation(raster: xr.DataArray, attrs: Mapping[str, Any]) -> tuple[Preparation, Timeline]:
    """How the map ranked and censored these data."""
    if len(raster) != attrs["steps"]:
        raise InputError(OTHER_DATA.format(f"{len(raster)} steps, not {attrs['steps']}"))
    preparation, timeline = Preparation.of(attrs), Timeline.of(raster)
    if preparation.deseasonalize and timeline.phase is None:
        raise InputError(OTHER_DATA.format("they have no dates"))
    return preparation, timeline


def _check_same(data: Exceedances, stored: float) -> None:
    """Refuse data that do not give the map's empirical chi."""
    size = len(data.land)
    counted = empirical_chi(data, Windows((size, size), size)).item()
    finding = f"their chi in this window is {counted:.3f}, and the map's {stored:.3f}"
    if np.isfinite(stored) and not abs(counted - stored) <= _IMPOSSIBLE:
        raise InputError(OTHER_DATA.format(finding))
    if abs(counted - stored) > _NOTABLE:
        notice(f"Check that these are the map's data and mask: {finding}.")


def _counted_chi(data: Exceedances, lags: Sequence[Lag], resamples: np.ndarray) -> np.ndarray:
    """Empirical chi over the pairs at these lags, then the ends of its 95% bootstrap interval."""
    both, either = np.zeros((2, resamples.shape[1]))
    for lag in lags:
        (a, b), (a_valid, b_valid) = along(data.above, lag), along(data.valid, lag)
        both += 2 * (a & b).sum(axis=(0, 1))
        either += (a & b_valid).sum(axis=(0, 1)) + (b & a_valid).sum(axis=(0, 1))
    if not either.any():
        return np.full(3, np.nan)
    resampled = resamples @ both / np.maximum(resamples @ either, 1)
    return np.array([both.sum() / either.sum(), *np.percentile(resampled, [2.5, 97.5])])


def _key(window: FittedWindow, with_anomalies: bool, with_levels: bool) -> list[Artist]:
    def of_family(name: str) -> dict[str, str]:
        return {"label": f"{layer(name).heading}, probability {window.estimates[name]:.2f}"}

    lines = [_ANOMALIES] if with_anomalies else []
    if window.predictor:
        lines.append(_MODEL | of_family("prob_hw") if "prob_hw" in window.estimates else _MODEL)
    if with_levels and window.predictor:
        lines += [
            style | of_family(n)
            for n, (_, style) in _OTHER_FAMILIES.items()
            if n in window.estimates
        ]
    if with_levels and any(map(period_of, window.estimates)):
        lines.append(_RETURN_LEVEL | {"label": "The map's χ, pooled with nearby windows"})
    return [
        Line2D([], [], **_DATA),
        Patch(**_BAND),
        *(Line2D([], [], **line) for line in [*lines, _CHANCE]),
    ]


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _caption(window: FittedWindow) -> str:
    grid, nugget = window.grid, {"nugget": window.nugget} if window.nugget else {}
    values = ", ".join(
        f"{name} {_rounded(value)} {layer(name).units}".removesuffix(" 1")
        for name, value in (window.parameters | nugget).items()
    )
    place = name_place(grid, grid.x.mean(), grid.y.mean())
    sentences = [caption(facts(window.attrs)), f"Window at {place}: {values}.", window.caveat]
    if doubts := flag_words(window.flag & DOUBTFUL):
        sentences.append(f"Flagged: {', '.join(doubts)}.")
    if window.predictor is None:
        sentences.append("This process has no formula for χ, so only the data are shown.")
    elif "prob_hw" in window.estimates:
        sentences.append(
            f"The families have the same χ at the {window.attrs['tau']:g} quantile. Chi that is "
            "counted from only a few extremes is too low on average."
        )
    if not grid.geographic:
        sentences.append("Directions are those of the grid.")
    return " ".join(filter(None, sentences))
