"""The README's pictures: python workflows/readme_figure.py FOLDER

FOLDER holds the monthly ACAG V5 Asia files. It draws parameters.png and india.png. It also prints
the figures of the latter's caption, each with a plain count in brackets.
"""

import argparse
from pathlib import Path

import numpy as np
from accuracy import header, row
from held_out import ANOMALIES, RINGS, TAU, plain_window
from scipy import special

import pm25map
from pm25map.raster.grid import Grid
from pm25map.record.options import Preparation
from pm25map.record.places import nearest_window
from pm25map.record.record import Record

PLACES = {
    "Lahore": (74.3, 31.5),
    "Delhi": (77.2, 28.6),
    "The Deccan": (77.0, 17.5),
    "The Thar desert": (70.0, 26.5),
    "Tibet": (87.0, 33.5),
}
CREDIT = "Data: ACAG V5.GL.04, Washington University in St. Louis (van Donkelaar et al. 2021)."
LADDER = np.geomspace(11, 600, 24)  # km

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("-o", "--output", type=Path, default="docs/figures", help="a folder")
    given = parser.parse_args()
    record = Record(pm25map.open_raster(given.folder, bbox=(66, 6, 98, 37)).compute())
    result = pm25map.map_dependence(record.data, min_land=0.5, **ANOMALIES).compute()
    title = "The Huser-Wadsworth model of extreme monthly PM2.5, fitted in every window"
    figure = pm25map.plot_parameters(result, title=title, credit=CREDIT)
    pm25map.save_figure(figure, given.output / "parameters.png", dpi=150, overwrite=True)
    title = "When one place has an unusually bad month of PM2.5, how far away do others have one?"
    figure = pm25map.plot_map(result, ["half_distance", "chi_300km"], title=title, credit=CREDIT)
    pm25map.save_figure(figure, given.output / "india.png", dpi=150, overwrite=True)

    z = special.ndtri(record.ranks(Preparation(**ANOMALIES)).u)
    header("", "half_distance", *(f"chi_{km}km" for km in RINGS), "mean_range_pooled")
    for name, place in PLACES.items():
        corner = nearest_window(Grid.of(result), place)
        ours = result.isel(lat=corner[0], lon=corner[1])
        counts = plain_window(z, *corner, record.grid, [*RINGS, *LADDER])[1:, 0]
        falling = np.minimum.accumulate(counts[len(RINGS) :])
        half = f"{ours['half_distance']:.0f} ({np.interp(TAU / 2 - 1, -falling, LADDER):.0f})"
        rings = (
            f"{ours[f'chi_{km}km']:.2f} ({n:.2f})" for km, n in zip(RINGS, counts, strict=False)
        )
        row(name, half, *rings, f"{ours['mean_range_pooled']:.0f}")
