"""One new file in `analyses`, and the colours of its layers, are all that a new question takes."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr
from samples import concentrations

import pm25map

SCRIPT = """
import runpy, sys
import xarray as xr
import pm25map.accessor
from pm25map.cli import main

for words in (
    "toy in.nc -o toy.nc --cut-off 40 --title Often",
    "export toy.nc -o gis",
    "explore toy.nc -o page.html --outlines none",
    "run study.toml",
    "--help",
):
    main(words.split(), standalone_mode=False)
found = xr.load_dataset("in.nc")["pm25"].pm25.toy(cut_off=20, output="method.nc")
print(found.pm25.describe_map(), found.pm25.plot_map().axes[0].images[0].cmap.name)
print(runpy.run_path(sys.argv[1])["entries"]())
"""
LAYERS = """
TOY_LAYERS = {"often": Layer("How often it is high", colours="Greens", limits=(0, 2))}
_LAYERS_OF_KINDS["toy"] = TOY_LAYERS
"""
WORKFLOW = (
    "format = 1\ninputs = 'in.nc'\noutput = 'out'\n[toy]\ncut-off = 35\nfigure = false\n[export]"
)


def test_it_gets_its_command_table_method_export_page_and_reference_entry(tmp_path):
    source, raster = Path(pm25map.__file__).parent, concentrations(6, 6, 40)
    shutil.copytree(source, tmp_path / "pm25map", ignore=shutil.ignore_patterns("weights"))
    shutil.copy(Path(__file__).with_name("toy.py"), tmp_path / "pm25map" / "analyses")
    with (tmp_path / "pm25map" / "layers.py").open("a") as catalogue:
        catalogue.write(LAYERS)
    raster.to_netcdf(tmp_path / "in.nc")
    (tmp_path / "study.toml").write_text(WORKFLOW)
    command = [sys.executable, "-c", SCRIPT, source.parent / "docs" / "reference.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

    for file, limit in (("toy.nc", 40), ("out/toy.nc", 35), ("method.nc", 20)):
        stored = xr.load_dataset(tmp_path / file)
        np.testing.assert_allclose(stored["often"], (raster > limit).mean("time"), rtol=1e-6)
        assert (stored.cut_off, stored["often"].long_name) == (limit, "How often it is high")
    assert "Wrote toy.nc and toy.png" in done.stdout and "Map how often values" in done.stdout
    assert f"High at {(raster > 20).mean().item():.0%} of steps. Greens" in done.stdout
    assert "- `--cut-off X` (30): Count the steps above this." in done.stdout
    for folder in ("gis", "out/geotiff-toy"):
        with rasterio.open(tmp_path / folder / "often.tif") as file:
            assert file.tags(1)["long_name"] == "How often it is high"
    darkest = "#00441b"  # of Greens
    style, page = ((tmp_path / name).read_text() for name in ("gis/often.qml", "page.html"))
    assert darkest in style and 'classificationMax="2"' in style
    assert darkest in page and "How often it is high" in page
