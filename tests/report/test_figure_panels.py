from itertools import combinations

import numpy as np
import pytest
from figure_samples import GRID, HW, colour_at, made_up, panels, pixels, titles, words
from matplotlib.colors import to_rgb

from pm25map import plot_intervals, plot_map, plot_windows, write_map
from pm25map.errors import InputError
from pm25map.io.results.legends import NO_VALUE
from pm25map.raster.grid import Axis, Grid
from pm25map.report.map_layers import map_layers, window_layers


@pytest.fixture(scope="module")
def figure():
    return plot_map(made_up(), title="A title", credit="A credit")


def test_default_panels_have_their_scales_and_units(figure):
    expected = ["Range", "Axis ratio", "azimuth", "Smoothness", "Tail dependence"]
    assert all(word in title for word, title in zip(expected, titles(figure), strict=True))
    azimuth, delta = (panels(figure)[i].images[0] for i in (2, 4))
    assert (delta.cmap.name, delta.norm(0.5), delta.get_clim()) == ("RdBu_r", 0.5, (0, 1))
    assert azimuth.get_clim() == (0, 180)
    assert azimuth.to_rgba(0.0) == pytest.approx(azimuth.to_rgba(180.0), abs=0.01)
    labels = [axes.get_xlabel() for axes in figure.axes[5:]]
    assert (labels[0], labels[2]) == ("km", "degrees clockwise from north")


def test_the_default_leads_with_chi_and_the_ellipse():
    names = list(made_up(parameters=HW | {"mean_range": 200, "chi_fitted": 0.3}))
    assert map_layers(None, names)[:4] == ["chi_fitted", "mean_range", "axis_ratio", "azimuth"]
    assert window_layers(None, names) == ["chi_fitted", "mean_range", "smoothness", "delta"]


def test_nothing_overlaps_or_leaves_the_page(figure):
    pixels(figure)
    boxes = [a.get_tightbbox() for a in [*figure.axes, *figure.legends, *figure.texts]]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
    assert figure.get_figwidth() <= 180 / 25.4


def test_each_value_is_drawn_at_its_windows_centre():
    result = made_up()
    result["range"][:] *= np.random.default_rng(0).uniform(0.5, 2, GRID.shape)
    figure = plot_map(result, "range", hatch=False, outlines="none")
    figure.axes[0].artists[0].set_visible(False)  # the scale bar
    image, axes = pixels(figure), figure.axes[0]
    for (row, column), value in np.ndenumerate(result["range"].values):
        meant = to_rgb(NO_VALUE) if np.isnan(value) else axes.images[0].to_rgba(value)[:3]
        for off in (-0.07, 0.07):
            found = colour_at(image, axes, GRID.x[column] + off, GRID.y[row] + off)
            assert np.abs(found - meant).max() < 0.01


def test_hatching_covers_the_doubtful_windows_alone_and_thinly():
    hatched, plain = (plot_map(made_up(), "range", hatch=h, outlines="none") for h in (True, False))
    assert "Doubtful" in words(hatched) and "Doubtful" not in words(plain)
    before, axes = pixels(hatched), hatched.axes[0]
    for strokes in axes.collections:
        strokes.set_visible(False)
    change = np.abs(before - pixels(hatched)).max(axis=-1)
    places = axes.transData.inverted().transform(np.argwhere(change > 0.02)[:, ::-1] + 0.5)
    assert places.min(axis=0) == pytest.approx([73.875, 17.875], abs=0.03)
    assert places.max(axis=0) == pytest.approx([77.875, 20.875], abs=0.03)
    assert 0.05 < (change > 0.1).sum() / (axes.bbox.width * axes.bbox.height / 4) < 0.35


def test_intervals_share_one_scale_per_parameter():
    result = made_up()
    images = [axes.images[0] for axes in panels(plot_intervals(result, ["range", "delta"]))]
    for image, name in zip(images, ["range", "range_lower", "range_upper"], strict=False):
        np.testing.assert_array_equal(image.get_array().filled(np.nan), result[name])
        assert image.get_clim() == images[0].get_clim()
    assert images[0].get_clim() == plot_map(result, "range").axes[0].images[0].get_clim()
    assert images[3].get_clim() == (0, 1)


def test_bootstrap_intervals_are_drawn_and_named():
    result = made_up(bootstrap=1000, block=12)
    result = result.assign(
        range_boot_lower=result["range"] - 1, range_boot_upper=result["range"] + 1
    )
    figure = plot_intervals(result, "range", interval="bootstrap")
    assert figure.axes[2].images[0].get_array().max() == result["range"].max() + 1
    assert "bootstrap percentiles of 1,000 resamples in blocks of 12" in words(figure)


def test_window_sizes_are_sorted_and_share_scale_and_extent():
    small, large = made_up(window=4), made_up(GRID.windows(9), {"range": 900}, window=12)
    figure = plot_windows([large, small], "range")
    first, second = panels(figure)
    assert [title.split()[1] for title in titles(figure)] == ["4", "12"]
    assert first.get_xlim() == second.get_xlim() == (69.875, 77.875)
    assert second.images[0].get_extent()[0] == 70.875
    assert first.images[0].get_clim() == second.images[0].get_clim()


def test_flags_are_drawn_by_cause():
    drawn = plot_map(made_up(), "flag").axes[0].images[0].get_array()
    assert (drawn[-1, 0], drawn[-1, -1], drawn.mask[0, 0]) == (0, 3, True)


def test_a_process_of_ones_own_and_text_that_stays_text():
    text = r"$\frac{ 5$ & <b>"
    figure = plot_map(made_up(parameters={"range": 9, "$x_^$": 2}), title=text, credit=text)
    pixels(figure)  # as mathtext, these would not parse
    assert titles(figure) == ["(a) Range λ", "(b) $x_^$"]
    assert words(figure).count(text) == 2


def test_a_large_map_is_thinned_in_place():
    wide = made_up(Grid(Axis(15.0, 0.25, 24), Axis(70.0, 0.01, 2002)), {"range": 300})
    image = plot_map(wide, "range", outlines="none").axes[0].images[0]
    assert image.get_array().shape == (12, 1001)
    assert list(image.get_extent()) == pytest.approx([69.99, 90.01, 14.75, 20.75])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda m: plot_map(m, "rang"), "no layer 'rang': choose from range, smoothness"),
        (lambda m: plot_map(m["range"]), "pass the whole map"),
        (lambda m: plot_intervals(m, interval="bootstrap"), "make it with `bootstrap`"),
        (lambda m: plot_intervals(m, "azimuth"), "azimuth has no interval"),
        (lambda m: plot_windows(m), "list of maps"),
        (lambda m: plot_map(m, outlines="coast"), "or borders, coasts, none"),
    ],
)
def test_refusals(draw, message):
    with pytest.raises(InputError, match=message):
        draw(made_up())


def test_every_panel_of_several_maps_has_a_name(tmp_path):
    paths = [write_map(made_up(), tmp_path / name) for name in ("early.nc", "late.nc")]
    for maps, expected in (
        (paths, ["(a) early.nc", "(b) late.nc"]),
        ([made_up(), made_up()], ["(a) Map 1", "(b) Map 2"]),
        (paths[:1], ["Range λ"]),
    ):
        assert titles(plot_windows(maps, "range", outlines="none")) == expected


def test_chi_at_different_distances_is_said_to_be():
    maps = [
        made_up(GRID, {"chi_fitted": 0.3}, window=g, chi_distance_cells=g // 2) for g in (16, 8)
    ]
    assert "from left to right, 4, 8 apart" in words(plot_windows(maps, outlines="none"))


@pytest.mark.parametrize("west", [70.125, -104.875])  # round ticks fall on both edges
def test_tick_labels_keep_clear_of_the_next_panels(west):
    grid = Grid(Axis(15.125, 0.25, 40), Axis(west, 0.25, 40))
    figure = plot_intervals(made_up(grid), ["range", "delta"], outlines="none")
    pixels(figure)
    labels = [t for axes in panels(figure) for t in axes.get_xticklabels() + axes.get_yticklabels()]
    boxes = [label.get_window_extent().padded(1) for label in labels if label.get_text()]
    assert len(boxes) >= 10 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))
