"""Time every command, and its function in Python: python workflows/benchmark/interfaces.py DATA

DATA holds the folders acag-asia, monitors and people of docs/data.md. It prints a table of
docs/speed.md. Commands are timed whole. A function is timed in a process that has already imported
torch and xarray, from the files to the result in memory, without a figure.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from commands import PM25MAP, ROOT, compile_package, measure

BOXES = {"small": (104, 28, 108, 32), "large": (96, 20, 126, 45)}  # 40 x 40 and 250 x 300 cells
NETWORKS = {"small": "india", "large": "us"}
PLACE, PERIODS = (106, 30), ("1998", "2010", "2011", "2022")
TIMED = """
import time, warnings, torch, xarray, pm25map
warnings.simplefilter("ignore")
start = time.perf_counter()
{}
print(time.perf_counter() - start)
"""


def cases(data, size):
    """For each row: the command's words, and the same in Python."""
    asia, box = str(data / "acag-asia"), BOXES[size]
    regions = str(data / "people/ne_50m_admin_1_states_provinces.geojson")
    folder = data / "monitors" / NETWORKS[size]
    table, stations = str(folder / "daily.csv"), str(folder / "stations.csv")
    india = [str(data / "monitors/india" / name) for name in ("daily.csv", "stations.csv")]
    selection, raster = [asia, "--bbox", *box], f"pm25map.open_raster({asia!r}, bbox={box})"

    def analysis(name, output, words=(), arguments="", function=None):
        call = f"pm25map.{function or name}({raster}, {arguments})"
        return [name, *selection, *words, "-o", output, "--overwrite", "--quiet"], call

    around_india = {"small": (75, 26, 79, 30), "large": (68, 6, 98, 37)}[size]
    monitors = ["--monitors", india[0], "--sites", india[1]]
    return {
        "map": analysis("map", "map.nc", (), "progress=True", "map_dependence"),
        "compare": analysis(
            "compare", "c.nc", ["--periods", *PERIODS], f"{PERIODS[:2], PERIODS[2:]}"
        ),
        "fit": analysis("fit", "f.json", ["--at", *PLACE], f"at={PLACE}", "fit_window"),
        "validate": analysis("validate", "v.json"),
        "footprint": analysis("footprint", "p.nc", ["--at", *PLACE], f"at={PLACE}"),
        "levels": analysis("levels", "l.nc"),
        "exposure": analysis(
            "exposure",
            "x.csv",
            ["--threshold", 60, "--polygons", regions],
            f"threshold=60, polygons={regions!r}",
        ),
        "standard": analysis("standard", "s.nc", ["--limit", 35], "limit=35"),
        "episodes": analysis("episodes", "e.csv"),
        "airsheds": analysis("airsheds", "a.nc"),
        "extract": analysis("extract", "t.csv", ["--polygons", regions], f"polygons={regions!r}"),
        "evaluate": (
            ["evaluate", asia, "--bbox", *around_india, *monitors, "-o", "ev.json", "--quiet"],
            f"pm25map.evaluate(pm25map.open_raster({asia!r}, bbox={around_india}), "
            f"pm25map.open_monitors(*{india}))",
        ),
        "inspect, open_raster": (["inspect", *selection], f"{raster}.load()"),
        "inspect, open_monitors": (
            ["inspect", table, "--sites", stations],
            f"pm25map.open_monitors({table!r}, {stations!r})",
        ),
        "export": (["export", "map.nc", "-o", "gis"], "pm25map.write_geotiffs('map.nc', 'tiffs')"),
        "explore": (
            ["explore", "map.nc", "-o", "a.html"],
            "pm25map.explore('map.nc').save('b.html')",
        ),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=lambda path: Path(path).resolve())
    parser.add_argument("--only", nargs="+", help="rows; export and explore need map")
    given = parser.parse_args()
    compile_package(ROOT)
    print("| | Small: command | Python | Large: command | Python |\n" + "| --- " * 5 + "|")
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
        for name in given.only or cases(given.data, "small"):
            cells = []
            for size, folder in zip(BOXES, (small, large), strict=True):
                words, call = cases(given.data, size)[name]
                timing = measure([*PM25MAP, *map(str, words)], folder)
                program = [sys.executable, "-c", TIMED.format(call)]
                run = subprocess.run(program, cwd=folder, capture_output=True, check=True)
                cells += [timing, f"{float(run.stdout.split()[-1]):.1f} s"]
            print(f"| `{name.replace(', ', '`, `')}` |", *(f"{c} |" for c in cells), flush=True)
