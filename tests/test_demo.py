import numpy as np
import pytest
import rasterio
import shapely
import xarray as xr
from click.testing import CliRunner
from matplotlib.image import imread

from pm25map import Flag, open_map
from pm25map.cli import main
from pm25map.processes.geometry import distance
from pm25map.synthetic import islands
from pm25map.workflow.demo import windows_within


@pytest.fixture(scope="module")
def demo(tmp_path_factory, coarse_figures):
    folder = tmp_path_factory.mktemp("demo")
    run = CliRunner().invoke(main, ["demo", "-o", str(folder)])
    assert run.exit_code == 0, run.output
    with open_map(folder / "map.nc") as result:
        return folder, run.output, result.load()


@pytest.mark.parametrize("region", islands.REGIONS)
def test_estimates_are_near_the_truth(demo, region):
    found, truth = windows_within(demo[2], region).median(), islands.true_values(region)
    for name, share in (("mean_range", 0.5), ("smoothness", 0.25), ("axis_ratio", 0.25)):
        assert found[name].item() == pytest.approx(truth[name], rel=share)
    assert found["delta"].item() == pytest.approx(truth["delta"], abs=0.15)
    assert found["azimuth"].item() == pytest.approx(truth["azimuth"], abs=10)


@pytest.mark.parametrize("region", islands.REGIONS)
def test_the_true_ellipse_is_the_models(region):
    truth, azimuths = islands.true_values(region), np.arange(0, 180, 0.1)
    east, north = np.sin(np.radians(azimuths)), np.cos(np.radians(azimuths))
    far = distance(east, north, truth["stretch"], truth["rotation"])
    assert azimuths[far.argmin()] == pytest.approx(truth["azimuth"], abs=0.1)
    assert far.max() / far.min() == pytest.approx(truth["axis_ratio"], rel=1e-4)


def test_the_sea_has_no_estimate_and_the_seams_are_flagged(demo):
    result = demo[2]
    assert result["range"].sel(lat=0).isnull().all()
    seam = result.sel(lon=-130).dropna("lat", subset=["range"])
    assert (seam["flag"] & Flag.MISFIT != 0).mean() > 0.8


def test_the_map_reaches_the_coast(demo):
    result = demo[2]
    on_land = shapely.contains_xy(islands.coast().union_all(), *np.meshgrid(result.lon, result.lat))
    assert result["range"].notnull().values[on_land].mean() > 0.95


def test_outputs_say_that_they_are_simulated(demo):
    folder, output, result = demo
    assert "simulated, not observed" in output
    with xr.open_dataset(folder / "simulated.nc") as data:
        assert data.attrs["title"].startswith("Simulated data")
    assert "simulated" in result.attrs["title"]
    with rasterio.open(folder / "geotiff" / "azimuth.tif") as file:
        assert next(file.sample([(-132, 2.2)]))[0] == pytest.approx(135, abs=10)
    for name in ("truth.png", "ellipses.png"):
        assert np.ptp(imread(folder / name)[..., :3], axis=-1).mean() > 0.03  # has colour


def test_nothing_is_overwritten_unasked(demo):
    again = CliRunner().invoke(main, ["demo", "-o", str(demo[0])])
    assert again.exit_code == 1 and "--overwrite" in again.output
