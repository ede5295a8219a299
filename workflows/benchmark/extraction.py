"""Time and memory of `extract` for many regions and places in India, for Linux:
python workflows/benchmark/extraction.py DATA
"""

import sys
import tempfile
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
from commands import PM25MAP, measure

INDIA = (68, 6, 98, 37)
POPULATION = "people/gpw_v4_population_density_rev11_2020_15_min.tif"
REGIONS, PLACES = 5000, 100_000

if __name__ == "__main__":
    data, rng = Path(sys.argv[1]).resolve(), np.random.default_rng(0)
    lon, lat = rng.uniform(INDIA[:2], INDIA[2:], (PLACES, 2)).T
    cells = shapely.voronoi_polygons(shapely.multipoints(np.c_[lon, lat][:REGIONS])).geoms
    shapes = shapely.segmentize(shapely.intersection(list(cells), shapely.box(*INDIA)), 0.02)
    people = "--population", data / POPULATION, "--population-kind", "density"
    runs = {
        "Regions": ("--polygons", "regions.gpkg", "-o", "a.csv"),
        "Regions, by people": ("--polygons", "regions.gpkg", *people, "-o", "b.csv"),
        "Places, as CSV": ("--points", "places.csv", "-o", "c.csv"),
        "Places, as Parquet": ("--points", "places.csv", "-o", "d.parquet"),
    }
    with tempfile.TemporaryDirectory() as folder:
        geopandas.GeoDataFrame(geometry=shapes, crs=4326).to_file(f"{folder}/regions.gpkg")
        pd.DataFrame({"lon": lon, "lat": lat}).to_csv(f"{folder}/places.csv", index=False)
        for label, words in runs.items():
            command = ["extract", data / "acag-asia", "--bbox", *INDIA, *words, "--quiet"]
            print(f"{label}: {measure([*PM25MAP, *map(str, command)], folder)}", flush=True)
