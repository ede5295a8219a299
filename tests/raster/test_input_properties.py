"""Seeded searches for a wrong answer: random layouts, random names, and random text as units."""

import random

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from raster_samples import assert_same, cube, read, save, save_tiff

from pm25map.errors import InputError
from pm25map.raster.coordinates import check_degrees, metres_in
from pm25map.raster.dates import regular_dates
from pm25map.raster.names import period_in, periods_in, sort_bands
from pm25map.raster.time_variables import find_stamps
from pm25map.raster.variables import Variable

MONTH_FORMATS = ["%Y%m", "%Y-%m", "%m_%Y", "%b_%Y", "%Y%b", "%B %Y", "y%Ym%m", "{0.year}_{0.month}"]
DAY_FORMATS = [
    "%Y%m%d",
    "%Y.%m.%d",
    "A%Y%j",
    "%d%b%Y",
    "%b_%d_%Y",
    "%d-%m-%Y",
    "%m_%d_%Y",
    "%d%m%Y",
]
DAY_FORMATS += ["{0.year}-{0.month}-{0.day}"]
BEFORE = ["", "pm25_", "PM2.5_", "pm10.", "V5GL04_0p10_", "v20230921_pm_", "run_2000m_"]
AFTER = ["", "_1km", "_V.2.1", "_pm25", "_10km", ".v4", "_made20240102"]


def random_dates(rng, count):
    step = rng.choice(["MS", "D"])
    start = pd.Timestamp(rng.randint(1998, 2022), rng.randint(1, 12), rng.randint(1, 28))
    return pd.date_range(start, periods=count, freq=step).as_unit("ns"), step


def random_names(rng, dates, step, bare=False):
    pattern = rng.choice(DAY_FORMATS + MONTH_FORMATS * (step == "MS"))
    before, after = ("", "") if bare else (rng.choice(BEFORE), rng.choice(AFTER))
    return [before + date.strftime(pattern).format(date) + after for date in dates]


def with_random_time(rng, data, step):
    """A dataset with the dates in one of the ways that coordinates hold them."""
    dates, extra = data.indexes["time"], {}
    days = (dates - dates[0]).days.to_numpy()
    origin = f"since {dates[0]:%Y-%m-%d} 00:00{rng.choice(['', ':00Z', ' +09:00', ' -0330'])}"
    ends = (dates.shift(1, step) - dates[0]).days.to_numpy()
    ways = [
        (days, {"units": f"days {origin}"}),
        (np.int16(days), {"units": f"hours {origin}", "scale_factor": 24.0}),
        (ends, {"units": f"days {origin}", "bounds": "edges"}),
        (24.0 * days, {"units": "hours", "long_name": f"ANALYSIS time from {dates[0]:%Y%m%d}"}),
        (dates.strftime("%Y%m%d").astype(float), {"units": "day as %Y%m%d.%f"}),
        (np.array(random_names(rng, dates, step), rng.choice("SU")), {}),
    ]
    if step == "MS":
        ways.append((dates.year + (dates.month - rng.choice([1, 0.5])) / 12, {"units": "year"}))
    values, attrs = rng.choice(ways)
    if "bounds" in attrs:
        extra["edges"] = ("time", "two"), np.column_stack([days, ends])
    whole = data.assign_coords(time=("time", np.asarray(values), attrs)).to_dataset().assign(extra)
    return whole.rename({"time": rng.choice(["Time", "t", "valid_time", "date"])})


def write_netcdf(rng, folder, clean, step):
    data, options = clean.fillna(rng.choice([np.nan, -999, 65535, 9999, 1e20])), {}
    if rng.random() < 0.3:
        data.attrs["valid_max"] = np.float32(rng.choice([70, 500]))
    if rng.random() < 0.3:
        data = xr.concat([data + 1, data], "lev").assign_coords(lev=[2, 1])
        options |= {"select": "lev=1"} if rng.random() < 0.8 else {}
    data = data.isel({dim: slice(None, None, rng.choice([1, -1])) for dim in ("lat", "lon")})
    data = data.assign_coords(lon=(data["lon"] - (low := rng.choice([0, -180]))) % 360 + low)
    data = data.transpose(*rng.sample(data.dims, data.ndim))
    if rng.random() < 0.3:
        planes = xr.broadcast(data["lat"], data["lon"])
        data = data.assign_coords({p.name.upper(): (p.dims, p.values) for p in planes})
        data = data.drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
    group = rng.choice([None, None, "Grid"])
    if rng.random() < 0.3:
        for i, name in enumerate(random_names(rng, clean.indexes["time"], step)):
            save(data.isel(time=i, drop=True), folder / f"{name}.nc", group=group)
        return folder, options
    whole = with_random_time(rng, data, step)
    if "edges" not in whole and rng.random() < 0.4:
        return whole["pm"], options
    return save(whole, folder / "a.nc", group=group), options


def write_geotiffs(rng, folder, clean, step):
    stacked, options = rng.random() < 0.5, {}
    names = random_names(rng, clean.indexes["time"], step, bare=stacked)
    fill = rng.choice([np.nan, -1, 65535])
    values, species = clean.fillna(fill).values, rng.choice([[""], ["pm25"], ["no2", "pm25"]])
    if len(species) > 1 and rng.random() < 0.8:
        options["var"] = "pm25"
    cuts = rng.choice([[(0, 8)], [(0, 3), (3, 8)]])
    files = {name: [i] for i, name in enumerate(names)}
    files = {"stack": rng.sample(range(len(names)), len(names))} if stacked else files
    for name, steps in files.items():
        bands = np.array([values[i] + (kind == "no2") for i in steps for kind in species])
        labels = [f"{names[i]} " * stacked + kind for i in steps for kind in species]
        for left, right in cuts:
            path = folder / f"{name}{f'-0000000000-{left:010}' * (len(cuts) > 1)}.tif"
            west, nodata = float(clean["lon"][left]) - 0.05, fill if fill == -1 else None
            save_tiff(path, bands[..., left:right], 4326, west, 20.6, 0.1, labels, nodata=nodata)
    return folder, options


def round_trip(seed, folder):
    """Whether the record was read. Anything but it, or a refusal with good cause, is a failure."""
    rng = random.Random(seed)
    dates, step = random_dates(rng, 4)
    clean = cube(west=rng.choice([70.05, -0.35, 179.65])).assign_coords(time=dates)
    inputs, options = rng.choice([write_netcdf, write_geotiffs])(rng, folder, clean, step)
    try:
        actual, _ = read(inputs, **options)
    except InputError as error:
        assert any(flag in str(error) for flag in ('select="lev', "with `var`", "`date_format` %"))
        return False
    assert_same(actual, clean)
    return True


def test_a_record_in_random_layouts_comes_back(tmp_path_factory):
    outcomes = [round_trip(seed, tmp_path_factory.mktemp("layout")) for seed in range(40)]
    assert sum(outcomes) >= 30


def test_random_names_give_their_dates_or_are_ambiguous():
    rng, refused = random.Random(0), 0
    for _ in range(400):
        dates, step = random_dates(rng, rng.choice([3, 14]))
        names = random_names(rng, dates, step)
        try:
            starts = [str(period.start) for period in periods_in(names)]
        except InputError:
            assert dates.day.max() <= 12, names
            refused += 1
        else:
            assert starts == list(map(str, dates)), names
    assert refused < 100


PIECES = [*"0123456789-_./:+ T%*\n\0é٣²", "2020", "1999", "12", "31", "00", "9" * 30, "1e99", "Jan"]
PIECES += ["days", "months", "year", " since ", " as ", "%Y", "%m", "%d", "%j", "%b", "km", "rad"]
NUMBERS = [0, 1, -1, 0.5, 2020, 2020.99, 202013, 20200230, 2020366, 1e18, -1e300, np.nan, np.inf]


def fuzz(seed):
    """Give each parser random text. It answers, or refuses in one line."""
    rng = random.Random(seed)

    def text():
        return "".join(rng.choices(PIECES, k=rng.choice([1, 2, 3, 5, 8, 2000])))

    units = rng.choice([text(), f"days since {text()}", f"{text()} since 2000-1-1", "", "year"])
    values = rng.choices(NUMBERS, k=2)
    attrs = {"units": units, "calendar": rng.choice(["", "360", "julian", text()])}
    coordinate = Variable.holding(("time",), values, **attrs)
    calls = [
        lambda: find_stamps({"time": coordinate}, {"time": 2}, ("time",)),
        lambda: periods_in([text(), text()], rng.choice([None, text(), f"%Y*{text()}"])),
        lambda: period_in(text()),
        lambda: sort_bands([text(), text(), text()]),
        lambda: regular_dates(rng.choice(["2020", text()]), rng.choice(["999999d", text()]), 9),
        lambda: metres_in(coordinate, 3e7),
        lambda: check_degrees(coordinate),
    ]
    messages = []
    for call in calls:
        try:
            call()
        except InputError as error:
            messages.append(str(error))
    return messages


@pytest.mark.filterwarnings("error")
def test_parsers_survive_any_text():
    messages = [message for seed in range(250) for message in fuzz(seed)]
    assert len(messages) > 250
    assert all("\n" not in message and len(message) < 400 for message in messages)
