"""No command or function replaces a file that it reads, under any of the file's names."""

import os
import pickle
import shutil
from pathlib import Path

import geopandas
import pytest
import shapely
import xarray as xr
from samples import assert_refused, concentrations, run

import pm25map
from pm25map import OutputError, map_dependence, open_raster, write_map
from pm25map.io.files import check_outputs
from pm25map.models.windows.estimator import shipped


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder, raster = tmp_path_factory.mktemp("inputs"), concentrations(17, 18, 60)
    raster.to_netcdf(folder / "a.nc")
    raster.to_dataset().to_zarr(folder / "a.zarr", zarr_format=2)
    (raster[0] > 0).astype("i1").drop_vars("time").to_netcdf(folder / "mask.nc")
    write_map(map_dependence(raster), folder / "map.nc")
    states = geopandas.GeoDataFrame(geometry=[shapely.box(60, 10, 80, 30)], crs=4326)
    for name in ("polygons.gpkg", "states.shp"):
        states.to_file(folder / name)
    states.to_file(folder / "states.json", driver="GeoJSON")
    shutil.copy(shipped(16), folder / "net")
    return folder


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def here(originals, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(originals, tmp_path / "here"))


def refused(*command):
    before = contents()
    assert_refused(run(*command, "--overwrite"), "the input")
    assert contents() == before


@pytest.mark.parametrize(
    "command",
    [
        "map a.nc -o a.nc",
        "map a.zarr -o a.zarr",
        "map a.zarr -o a.zarr/lat/0",
        "map a.nc --mask mask.nc -o mask.nc",
        "map a.nc --region states.shp -o states.dbf",
        "map a.nc --estimator net -o net",
        "fit a.nc --window 16 -o a.nc",
        "fit a.nc --window 16 --mask states.json -o states.json",
        "fit a.nc --window 16 --estimator net -o net",
        "train --start-from net -o net",
        "export map.nc -o . --polygons polygons.gpkg",
    ],
)
def test_commands(command):
    refused(*command.split())


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize(
    ("target", "name", "command"),
    [
        ("a.nc", "b.nc", "map b.nc -o a.nc"),
        ("a.nc", "b.nc", "map a.nc -o b.nc"),
        ("map.nc", "b.png", "plot map.nc -o b.png"),
        ("a.nc", "b.png", "plot map.nc --kind field --data a.nc -o b.png"),
        ("states.json", "b.svg", "plot map.nc --outlines states.json -o b.svg"),
        ("map.nc", "range.tif", "export map.nc -o ."),
        ("net", "b.png", "assess --estimator net -o b.png"),
    ],
)
def test_links(link, target, name, command):
    link(target, name)
    refused(*command.split())


def test_a_store_or_a_work_folder_that_holds_an_input():
    shutil.copy("a.nc", "a.zarr/b.nc")
    refused("map", "a.zarr/b.nc", "-o", "a.zarr")
    Path("m.nc.work/run-1").mkdir(parents=True)
    refused("map", shutil.copy("a.nc", "m.nc.work/run-1"), "-o", "m.nc")


@pytest.mark.parametrize(
    ("source", "copy", "text"),
    [
        ("a.nc", "map-16.nc", 'inputs = "map-16.nc"'),
        ("mask.nc", "map-16.nc", 'inputs = "a.nc"\n[map]\nmask = "map-16.nc"'),
        (
            "net",
            "map.png",
            'inputs = "a.nc"\n[map]\nestimator = "map.png"\n'
            '[[plot]]\nkind="field"\noutput="map.png"',
        ),
        (
            "polygons.gpkg",
            "geotiff-16/polygons.gpkg",
            'inputs = "a.nc"\n[map]\nregion = "geotiff-16/polygons.gpkg"\n'
            '[export]\npolygons = "states.shp"',
        ),
    ],
)
def test_workflows(source, copy, text):
    Path(copy).parent.mkdir(exist_ok=True)
    shutil.copy(source, copy)
    Path("w.toml").write_text(f'format = 1\noutput = "."\n{text}')
    refused("run", "w.toml")


def test_an_input_that_a_glob_names():
    Path("episodes.csv").touch()
    with pytest.raises(OutputError, match="the input episodes"):
        check_outputs([Path("episodes.csv")], overwrite=True, reads=["*.csv"])


@pytest.mark.parametrize(
    "write",
    [
        lambda: pm25map.map_to_file(open_raster("a.nc"), "a.nc", overwrite=True),
        lambda: write_map(map_dependence(open_raster("a.nc")), "a.nc", overwrite=True),
        lambda: write_map(map_dependence(xr.open_dataarray("a.nc")), "a.nc", overwrite=True),
        lambda: write_map(
            map_dependence(open_raster("a.nc", mask="mask.nc")[:, 1:]).compute().where(True),
            "mask.nc",
            overwrite=True,
        ),
        lambda: write_map(
            map_dependence(open_raster("a.nc"), estimator="net"), "net", overwrite=True
        ),
        lambda: write_map(pm25map.open_map("map.nc")[["range"]], "map.nc", overwrite=True),
        lambda: pm25map.write_table(
            pm25map.polygon_table("map.nc", "polygons.gpkg").round(2),
            "polygons.gpkg",
            overwrite=True,
        ),
    ],
)
def test_functions(write):
    before = contents()
    with pytest.raises(OutputError, match="the input"):
        write()
    assert contents() == before


def test_a_map_in_memory_may_replace_its_own_file_which_keeps_no_paths(tmp_path):
    write_map(map_dependence(open_raster("a.nc")), "new.nc")
    with pm25map.open_map("new.nc") as stored:
        edited = stored.load().assign_attrs(title="Edited")
    write_map(edited, "new.nc", overwrite=True)
    assert xr.load_dataset("new.nc").attrs["title"] == "Edited"
    assert tmp_path.name.encode() not in Path("new.nc").read_bytes()


@pytest.mark.parametrize(
    "command",
    [
        "map a.nc -o x.tif",
        "map a.nc -o x.PNG",
        "simulate -o x.zarr",
        "fit a.nc -o x.nc",
        "train -o x.nc",
    ],
)
def test_no_file_is_written_under_another_formats_name(command):
    assert_refused(run(*command.split()), "is named as", "end the name in")
    assert not list(Path().glob("x.*"))


def test_outputs_are_not_made_in_an_owner_only_folder():
    """On Windows a file would inherit that folder's rights, and keep them when it is moved."""
    from pm25map.io.files import atomic

    Path("usual").mkdir()
    with atomic("x", overwrite=False) as temporary:
        temporary.touch()
        assert temporary.parent.stat().st_mode == Path("usual").stat().st_mode


def test_xarray_stores_and_pickles_what_remembers_its_files():
    raster = open_raster("a.nc")
    result = pickle.loads(pickle.dumps(map_dependence(raster).compute()))
    for number, data in enumerate((raster.to_dataset(), result)):
        data.to_netcdf(f"{number}.nc")
        data.to_zarr(f"{number}.zarr", zarr_format=2)
    assert xr.load_dataset("1.nc").attrs["inputs"] == "a.nc"
    with pytest.raises(OutputError, match="the input"):
        write_map(result, "a.nc", overwrite=True)
