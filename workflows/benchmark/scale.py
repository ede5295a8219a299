"""The large runs of docs/speed.md: python workflows/benchmark/scale.py FOLDER

FOLDER holds the monthly ACAG V5 Asia files. Larger records are made from their fields, repeated,
and kept in --work: about 3 GB. Run it on Linux, with nothing else running.
"""

import argparse
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import xarray as xr
from commands import PM25MAP, ROOT, compile_package, in_turns, measure

from pm25map import open_raster
from pm25map.raster.crs import WGS84
from pm25map.report.geography import land_within

INLAND, INDIA = (72, 24, 112, 44), (68, 8, 90, 30)
MAP = ["map", "--bootstrap", "200"]
LEVELS = ["levels", "--threshold", "60"]


def months(count):
    return xr.date_range("1998-01", periods=count, freq="MS", unit="s")


def write(folder, fields, dates, south, west, per_file):
    """Fields of 0.1 degree, rounded and compressed as ACAG's are. A finished folder is kept."""
    if folder.exists():
        return folder
    (unfinished := folder.with_suffix(".part")).mkdir(parents=True, exist_ok=True)
    for start in range(0, len(dates), per_file):
        time = dates[start : start + per_file]
        values = np.float32([next(fields) for _ in time]).round(1)
        lat, lon = (
            edge + (np.arange(count) + 0.5) / 10
            for edge, count in zip((south, west), values.shape[1:], strict=True)
        )
        coords = {"time": time, "lat": lat, "lon": lon}
        stored = {"zlib": True, "complevel": 1, "chunksizes": (1, *values.shape[1:])}
        xr.DataArray(values, coords, name="pm25", attrs={"units": "ug m-3"}).to_netcdf(
            unfinished / f"{start:05}.nc", encoding={"pm25": stored}
        )
    return unfinished.rename(folder)


def spread_over(field, shape):
    """Cut to this shape, or mirrored again and again to fill it."""
    short = [(0, max(need - have, 0)) for need, have in zip(shape, field.shape, strict=True)]
    return np.pad(field, short, "symmetric")[: shape[0], : shape[1]]


def drawn(record, dates):
    """For each date, its calendar month from any year, times a factor that breaks the ties."""
    rng = np.random.default_rng(0)
    for date in dates:
        yield record[12 * rng.integers(len(record) // 12) + date.month - 1] * rng.lognormal(0, 0.1)


class Scale:
    def __init__(self, data, work):
        self.data, self.work = data, work

    @cached_property
    def inland(self):
        return open_raster(self.data, bbox=INLAND).values

    def run(self, command, data):
        return measure([*PM25MAP, *command, data, "-o", self.work / "out.nc", "--overwrite", "-q"])

    def square(self, side, steps):
        dates = months(steps)

        def fields():
            yield from (spread_over(field, (side, side)) for field in drawn(self.inland, dates))

        return write(self.work / f"{side}-{steps}", fields(), dates, 0, 70, 12)

    def tenfold(self):
        sizes = {"128 x 128 x 300": (128, 300), "The cells": (405, 300), "The steps": (128, 3000)}
        for command in (MAP, LEVELS):
            print(*command)
            runs = {k: partial(self.run, command, self.square(*size)) for k, size in sizes.items()}
            base, *larger = in_turns(runs, 3).values()
            for t in larger:
                time, memory = t.seconds / base.seconds, t.gigabytes / base.gigabytes
                print(f"  {time:.1f} times as long, {memory:.2f} times the memory")

    def once(self, name, data):
        print(name)
        for command in (LEVELS, MAP):
            timing = self.run(command, data)
            with xr.open_dataset(self.work / "out.nc") as result:
                pixels = int(next(v for v in result.values() if v.ndim == 2).count())
            print(f"  {command[0]}: {timing}, {pixels:,} pixels", flush=True)

    def asia(self):
        self.once("Asia", self.data)

    def globe(self):
        def fields():
            land = land_within("coasts", WGS84, (-180, -90, 180, 90), (1800, 3600))
            land[:300] = False  # as in products of PM2.5, Antarctica has no values
            yield from (np.where(land, spread_over(f, land.shape), np.nan) for f in self.inland)

        self.once("The globe", write(self.work / "globe", fields(), months(300), -90, -180, 1))

    def days(self):
        dates = xr.date_range("2001-01-01", "2020-12-31")

        def fields():
            yield from drawn(open_raster(self.data, bbox=INDIA).values, dates)

        self.once("India's days", write(self.work / "days", fields(), dates, 8, 68, 365))


PARTS = ("tenfold", "asia", "globe", "days")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--work", type=Path, default="results/scale")
    given = parser.parse_args()
    compile_package(ROOT)
    scale = Scale(given.folder, given.work)
    for part in given.only:
        getattr(scale, part)()
