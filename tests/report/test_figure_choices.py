"""A user's own axes, colours, scripts and kinds of map."""

import cartopy.crs as ccrs
import numpy as np
import pytest
from figure_samples import GRID, HW, colour_at, made_up, panels, pixels, titles, words
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager

from pm25map import plot_ellipses, plot_intervals, plot_map, plot_windows
from pm25map.errors import InputError, Pm25mapWarning
from pm25map.io.results.maps import label_map


@pytest.mark.parametrize(("projection", "shift"), [(None, 0), (ccrs.PlateCarree(100), 100)])
def test_own_axes_colours_and_limits(projection, shift):
    figure, result = Figure(), made_up()
    axes = figure.add_subplot(projection=projection)
    options = {"ax": axes, "cmap": "magma", "vmin": 0, "vmax": 500, "outlines": "none"}
    assert plot_map(result, "range", **options) is figure
    value = result["range"].sel(lon=75, lat=17).item()
    found = colour_at(pixels(figure), axes, 75 - shift, 17)
    assert found == pytest.approx(colormaps["magma"](value / 500)[:3], abs=0.01)
    assert axes.child_axes[0].get_ylabel() == "Range λ (km)" and "Doubtful" in words(figure)


def test_one_limit_leaves_the_other():
    result = made_up()
    usual, own = (plot_map(result, "range", vmin=v, outlines="none") for v in (None, 0))
    assert own.axes[0].images[0].get_clim() == (0, usual.axes[0].images[0].get_clim()[1])


def difference():
    """Range rises everywhere, smoothness and delta fall, and the axis turns from 5 to 175."""
    return made_up(GRID, HW | {"range": 400, "smoothness": 0.5, "delta": 0.1}, 175) - made_up(
        azimuth=5
    )


def test_a_difference_is_even_about_zero():
    figure = plot_map(difference(), ["range", "delta", "azimuth"], outlines="none")
    reach, delta, azimuth = (axes.images[0] for axes in panels(figure))
    for image in (reach, delta):
        assert (image.cmap.name, image.norm(0)) == ("RdBu_r", 0.5)
    assert 180 < reach.norm.vmax < 200 and 0.18 < delta.norm.vmax < 0.2
    assert azimuth.get_array().max() == azimuth.get_array().min() == -10
    assert all(title.endswith("difference") for title in titles(figure))
    limited = plot_map(difference(), "range", vmax=50, outlines="none")
    assert limited.axes[0].images[0].get_clim() == (-50, 50)


def test_another_kind_of_map_is_described_by_its_own_attributes():
    values = np.arange(np.prod(GRID.shape), dtype=float).reshape(GRID.shape)
    result = label_map({"high": values, "gain": values - 100}, GRID, {"pm25map_kind": "levels"})
    result["high"].attrs |= {"long_name": "10-year level", "units": "ug m-3"}
    figure = plot_map(result, outlines="none")
    assert titles(figure) == ["(a) 10-year level", "(b) gain"]
    assert figure.axes[2].get_xlabel() == "µg/m³" and figure.axes[1].images[0].norm(0) == 0.5


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda m, o: plot_map(m, ax=Figure().subplots(), **o), "ax must hold 5"),
        (
            lambda m, o: plot_map(
                m, "range", ax=Figure().add_subplot(projection=ccrs.Mollweide()), **o
            ),
            "another projection",
        ),
        (lambda m, o: plot_map(m, cmap="virdis", **o), "cmap is 'virdis'"),
        (lambda m, o: plot_map(m, "range", vmin=9000, **o), "vmin below vmax"),
        (lambda m, o: plot_map(m, vmax=1, **o), "different units"),
        (lambda m, o: plot_intervals(difference(), **o), "range_lower means nothing"),
        (lambda m, o: plot_ellipses(difference(), **o), "no ellipses"),
        (lambda m, o: plot_windows([m, difference()], "range", **o), "no one scale"),
    ],
)
def test_refusals(draw, message):
    with pytest.raises(InputError, match=message):
        draw(made_up(), {"outlines": "none"})


@pytest.mark.filterwarnings("error")  # matplotlib warns of every letter that it draws as a box
def test_a_letter_that_the_usual_font_lacks_comes_from_another():
    figure = plot_map(made_up(), "range", title="\N{SCRIPT CAPITAL H}\u2aaf\u29c9", outlines="none")
    pixels(figure)
    assert len(figure.texts[-1].get_fontfamily()) > 1


@pytest.mark.parametrize("title", ["दिल्ली", "北京"])
def test_without_a_font_the_remedy_is_named(monkeypatch, title):
    fonts = [font for font in fontManager.ttflist if font.name.startswith(("DejaVu", "Last"))]
    monkeypatch.setattr(fontManager, "ttflist", fonts)
    with pytest.warns(Pm25mapWarning, match=f"letter {min(title)}.*install Noto Sans"):
        plot_map(made_up(), "range", title=title, outlines="none")
