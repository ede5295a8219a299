"""Pages for page_in_browser.py, made of noise over South Asia and of awkward names."""

from pathlib import Path

import geopandas
import numpy as np
import shapely
import xarray as xr

import pm25map
from pm25map import Flag
from pm25map.io.results.maps import label_map
from pm25map.raster.crs import WGS84
from pm25map.raster.grid import Axis, Grid
from pm25map.report.geography import land_within
from pm25map.report.page.page import Report, make_page
from pm25map.report.summary import Column, Summary, Table

TITLE = 'दिल्ली 北京 </script><img src=x> & "$title"'
NAMES = [TITLE[10:30], "North   by  west", "Note: the hills", "=1+1", "Goa"]
"""Of the regions."""
DOUBTFUL_PLACE = "Nagpur"
GRID = Grid(Axis(6.25, 0.5, 60), Axis(68.25, 0.5, 52))
WORKFLOW = f"""format = 2
inputs = "air.nc"
output = "results"
[levels]
threshold = 100
[[footprint]]
at = [77.2, 28.6]
[[footprint]]
at = [77.2, 28.4]
[standard]
limit = 40
polygons = "regions.gpkg"
[episodes]
threshold = 110
[exposure]
threshold = 60
polygons = "regions.gpkg"
[page]
title = '{TITLE}'
"""


def _near(lon: float, lat: float, degrees: float) -> np.ndarray:
    return np.outer(abs(GRID.y - lat) < degrees, abs(GRID.x - lon) < degrees)


def _land() -> np.ndarray:
    return land_within("coasts", WGS84, GRID.bounds, GRID.shape)


def run_workflow(folder: Path) -> Path:
    """The values are about twice the latitude. They have a gap inland, and one at Chennai."""
    has_data = _land() & ~_near(79, 21, 1) & ~_near(80.25, 13.25, 0.1)
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(96, 1, 1)) + rng.normal(size=(96, *GRID.shape))
    values = np.where(has_data, 2 * GRID.y[:, None] * np.exp(0.2 * noise), np.nan)
    coords = {"time": xr.date_range("2010", periods=96, freq="MS"), "lat": GRID.y, "lon": GRID.x}
    air = xr.DataArray(values, coords, name="pm25", attrs={"units": "ug m-3"})
    air.to_netcdf(folder / "air.nc")
    corners = [(130, -25), (76, 24), (76, 27), (78, 30), (82, 24), (74, 15)]
    boxes = [shapely.box(x, y, x + 2, y + 2) for x, y in corners]
    columns = {"region": ["Oceania", *["Asia"] * len(NAMES)], "name": ["Australia", *NAMES]}
    geopandas.GeoDataFrame(columns, geometry=boxes, crs=4326).to_file(folder / "regions.gpkg")
    (folder / "workflow.toml").write_text(WORKFLOW, "utf-8")
    pm25map.run_workflow(folder / "workflow.toml", overwrite=True, say=len)
    return folder / "results"


def coastal_page(path: Path) -> None:
    """A map of dependence with no estimate around Jaffna, one layer missing at Colombo, and
    several causes of doubt."""
    flag = np.where(_land() & ~_near(80, 9.7, 1.6), 0, Flag.NOT_ENOUGH_LAND)
    flag[_near(79.1, 21.1, 1)] = Flag.MISFIT | Flag.OTHER_FAMILY
    flag[_near(76, 25, 1)] = Flag.MISFIT | Flag.AT_PRIOR_BOUND
    chi = np.where(flag == Flag.NOT_ENOUGH_LAND, np.nan, 0.2 + GRID.y[:, None] / 100)
    layers = {"chi_100km": chi, "chi_300km": np.where(_near(80, 7, 2), np.nan, chi), "flag": flag}
    result = label_map(layers, GRID, {"title": "Coast", "window": 8, "tau": 0.9})
    pm25map.explore(result).save(path, overwrite=True)


def monitors_page(folder: Path) -> None:
    rng = np.random.default_rng(0)
    coords = {"time": xr.date_range("2010", periods=400), "site": list("ABCDEF")}
    values = np.exp(rng.normal(size=(400, 1)) + rng.normal(size=(400, 6)))
    monitors = xr.DataArray(values, coords, name="pm25").assign_coords(
        lon=("site", [77, 77, 75.5, 76, 78, 79]), lat=("site", [28, 28, 27, 26, 25, 29])
    )
    result = pm25map.footprint(monitors, "A", output=folder / "monitors.nc", overwrite=True)
    pm25map.explore(result).save(folder / "monitors.html", overwrite=True)


def tables_page(path: Path) -> None:
    """A long table with missing values and a total, and a table of points."""
    columns = [
        Column("District"),
        Column("People", "amount"),
        Column("Mean", "number", "µg/m³", form=".1f", interval=True),
        Column("Above the limit", "share"),
    ]
    rows = [[name, None, None, 0.5] for name in NAMES]
    rows += [[f"District {n}", 1000 * n, [n / 8, -1, n / 4], 0.5] for n in range(1, 301)]
    districts = Table("Districts", columns, rows, total=["All", 45_150_001, None, 0.5])
    monitors = Table(
        "Monitors",
        [
            Column("Monitor"),
            Column("Bias", "number", "µg/m³", form=".1f"),
            Column("Doubt", warns=True),
        ],
        [["DL001", -3.5, "few values"], ["TN001", 2, None]],
        shapes=[{"type": "Point", "coordinates": xy} for xy in ([77.2, 28.6], [80.2, 13.1])],
    )
    reports = [
        Report(table.title.lower(), table.title, "", summary=Summary([table]))
        for table in (districts, monitors)
    ]
    make_page(reports, "Tables", None, "borders", (), grid=GRID).save(path, overwrite=True)
