"""Open ten million hourly rows: python workflows/benchmark/monitor_rows.py FOLDER

It writes them in the EPA's hourly layout (2.4 GB), as one Parquet file, and as one OpenAQ file for
each site, and also 3,000 files of one day each. Then it opens each set in a new process, and prints
its CPU time and its peak memory.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet

SITES, HOURS = 381, pd.date_range("2020", periods=26_280, freq="h")


def epa_rows():
    times = {}
    for zone, hours in (("Local", HOURS), ("GMT", HOURS + pd.Timedelta("6h"))):
        times |= {
            f"Date {zone}": hours.strftime("%Y-%m-%d"),
            f"Time {zone}": hours.strftime("%H:%M"),
        }
    for site in range(SITES):
        values = np.random.default_rng(site).gamma(2, 5, len(HOURS)).round(1)
        row = {"State Code": "06", "County Code": "037", "Site Num": f"{site:04}"}
        row |= {"Parameter Code": 88101, "POC": 3, "Latitude": 30 + site / 100, "Longitude": -100.5}
        row |= {"Datum": "WGS84", "Parameter Name": "PM2.5 - Local Conditions", **times}
        row |= {"Sample Measurement": values, "Units of Measure": "Micrograms/cubic meter (LC)"}
        row |= {"MDL": 2, "Uncertainty": "", "Qualifier": "", "Method Type": "FEM"}
        row |= {"Method Code": 170, "Method Name": "Met One BAM-1020 Mass Monitor w/VSCC - Beta"}
        row |= {"State Name": "Texas", "County Name": "Kent", "Date of Last Change": "2023-05-01"}
        yield pa.Table.from_pandas(pd.DataFrame(row))


def write(folder):
    for name in ("openaq", "small files"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    schema, ends = next(epa_rows()).schema, HOURS.shift(1).strftime("%Y-%m-%dT%H:%M:%S-06:00")
    with (
        csv.CSVWriter(folder / "epa.csv", schema) as text,
        parquet.ParquetWriter(folder / "epa.parquet", schema) as binary,
    ):
        for site, table in enumerate(epa_rows()):
            text.write(table)
            binary.write(table)
            row = {"location_id": site, "sensors_id": site, "datetime": ends, "lat": 30, "lon": 9}
            row |= {"parameter": "pm25", "units": "µg/m³", "value": table["Sample Measurement"]}
            hours = pa.table(pd.DataFrame(row))
            csv.write_csv(hours, folder / "openaq" / f"{site}.csv")
            for day in range(300 if site < 10 else 0):
                csv.write_csv(
                    hours.slice(24 * day, 24), folder / "small files" / f"{site}-{day}.csv"
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    if not (folder / "openaq").exists():
        write(folder)
    for name in ("epa.csv", "epa.parquet", "openaq", "small files"):
        program = "import sys, pm25map; print(dict(pm25map.open_monitors(sys.argv[1]).sizes))"
        used = os.wait4(subprocess.Popen([sys.executable, "-c", program, folder / name]).pid, 0)[2]
        print(
            f"{name}: {used.ru_utime + used.ru_stime:.1f} s, {used.ru_maxrss / 1e6:.2f} GB",
            flush=True,
        )
