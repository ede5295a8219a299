"""One record in thirty layouts that producers and users' tools write.

Each function writes its layout into a folder. Its `Expected` says how it must be read.
"""

import json
from dataclasses import dataclass, field

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import rasterio
import xarray as xr
from raster_samples import cube, save, save_tiff
from rasterio.enums import ColorInterp

STEPS = 24
CLEAN = cube(STEPS, 10, 12, south=10, west=70, step=0.5).assign_coords(
    time=pd.date_range("2015-01", periods=STEPS, freq="MS").as_unit("ns")
)
MONTHS = CLEAN.indexes["time"]
DAYS = (MONTHS - MONTHS[0]).days.to_numpy(float)
CONE = "+proj=lcc +lat_1=30 +lat_2=60 +lat_0=45 +lon_0=10 +R=6370000"
CONE_CF = {k: v for k, v in pyproj.CRS(CONE).to_cf().items() if k != "crs_wkt"}
ORBIT = 35_785_831.0
DISC = f"+proj=geos +h={ORBIT} +lon_0=140.7 +ellps=WGS84"
Y, X = 9000.0 * np.arange(10) + 4500, 9000.0 * np.arange(12) - 40_500


@dataclass
class Expected:
    """`crs` is that of Y and X, for a projected layout. `notice` must be heard, or else none."""

    options: dict = field(default_factory=dict)
    dates: object = field(default_factory=lambda: MONTHS)
    crs: str | None = None
    notice: str | None = None
    refusal: str | None = None


LAYOUTS = {}


def layout(**expected):
    def register(write):
        LAYOUTS[write.__name__] = write, Expected(**expected)
        return write

    return register


def every(step):
    return pd.date_range("2021-03-01", periods=STEPS, freq=step).as_unit("ns")


def tiff(path, values, names=None, west=69.75, **options):
    return save_tiff(path, np.asarray(values), 4326, west, 14.75, 0.5, names, **options)


def numbered(folder, numbers, name="time", **attrs):
    data = CLEAN.assign_coords(time=("time", numbers, attrs))
    return save(data.rename({"time": name} if name != "time" else {}), folder / "pm.nc")


def mapped(folder, y, x, units, mapping, names=("y", "x")):
    coords = {"time": MONTHS}
    coords |= {name: (name, v, {"units": units}) for name, v in zip(names, (y, x), strict=True)}
    pm = ("time", *names), CLEAN.values, {"grid_mapping": "where"}
    save(xr.Dataset({"pm": pm, "where": ((), 0, mapping)}, coords), folder / "pm.nc")


@layout(options={"var": "pm25"})
def species_as_bands(folder):
    for month, step in zip(MONTHS, CLEAN.values, strict=True):
        tiff(folder / f"air{month:%Y-%m}.tif", [step[::-1], step], ["pm10", "pm25"])


@layout(refusal="dimension layer of 2.*select=.layer=1")
def levels_beside_one_date(folder):
    for step in range(3):
        save(CLEAN[[step]].expand_dims(layer=[1, 2], axis=1), folder / f"run{step}.nc")


@layout()
def alpha_band(folder):
    for month, step in zip(MONTHS, CLEAN.values, strict=True):
        bands = np.array([np.nan_to_num(step), 255 * ~np.isnan(step)], "f4")
        with rasterio.open(tiff(folder / f"{month:%Y%m}.tif", bands, alpha="YES")) as file:
            assert file.colorinterp[-1] == ColorInterp.alpha


@layout(notice=f"{int((CLEAN > 87).sum())} values: .*above the valid range.*kept")
def stale_valid_range(folder):
    save(CLEAN.assign_attrs(valid_range=np.float32([0, 87])), folder / "pm.nc")


@layout(notice="144 values: 65535 is not declared")
def float_65535(folder):
    tiff(folder / "pm.tif", CLEAN.fillna(65535), list(MONTHS.strftime("%Y%m")))


@layout(notice="144 values: 65535 is not declared")
def default_fill_with_offset(folder):
    path = save(CLEAN.coords.to_dataset(), folder / "pm.nc")
    with netCDF4.Dataset(path, "a") as file:
        packed = file.createVariable("pm", "u2", CLEAN.dims)
        packed.scale_factor, packed.add_offset = 0.05, -20.0
        packed[:] = np.ma.array(CLEAN.fillna(0).values, mask=CLEAN.isnull().values)


@layout(crs=CONE)
def false_easting_in_km(folder):
    offsets = {"false_easting": 4321.0, "false_northing": 3210.0}
    mapped(folder, Y / 1000 + 3210, X / 1000 + 4321, "km", CONE_CF | offsets)


@layout(crs=DISC)
def scan_angles(folder):
    mapping = {k: v for k, v in pyproj.CRS(DISC).to_cf().items() if k != "crs_wkt"}
    mapped(folder, Y / ORBIT, X / ORBIT, "rad", mapping)


@layout()
def stamped_at_interval_end(folder):
    ends = DAYS + MONTHS.days_in_month.to_numpy()
    time = "time", ends, {"units": "days since 2015-01-01", "bounds": "edges"}
    edges = ("time", "two"), np.column_stack([DAYS, ends])
    save(CLEAN.assign_coords(time=time).to_dataset().assign(edges=edges), folder / "pm.nc")


@layout()
def local_midnight(folder):
    numbered(folder, 24 * DAYS, units="hours since 2015-01-01T00:00:00+05:30")


def one_per_month(folder, pattern):
    for month, step in zip(MONTHS, CLEAN.values, strict=True):
        tiff(folder / month.strftime(pattern), [step])


@layout()
def month_before_year(folder):
    one_per_month(folder, "CHELSA_pm25_%m_%Y_V.2.1.tif")


@layout()
def month_in_words(folder):
    one_per_month(folder, "PM25_%b_%Y.tif")


@layout()
def unpadded_band_names(folder):
    tiff(folder / "pm.tif", CLEAN, [f"{date.year}_{date.month}_pm25" for date in MONTHS])


@layout()
def decimal_years(folder):
    numbered(folder, (MONTHS.year + (MONTHS.month - 0.5) / 12).round(3), units="year A.D.")


@layout(dates=every("8h"))
def cdo_absolute_hours(folder):
    numbered(folder, 20210301 + np.arange(STEPS) / 3, units="day as %Y%m%d.%f")


@layout(notice="joined as 2 tiles")
def earth_engine_tiles(folder):
    names = list(MONTHS.strftime("%Y%m%d_b1"))
    tiff(folder / "pm-0000000000-0000000000.tif", CLEAN[..., :8], names)
    tiff(folder / "pm-0000000000-0000000008.tif", CLEAN[..., 8:], names, west=73.75)


@layout(dates=None, notice="dimension z is, and it is taken as time")
def raster_z_dimension(folder):
    numbered(folder, np.arange(STEPS) + 1, "z", units="unknown")


@layout()
def year_and_month_dimensions(folder):
    parts = {part: ("time", getattr(MONTHS, part)) for part in ("year", "month")}
    save(CLEAN.assign_coords(parts).set_index(time=[*parts]).unstack(), folder / "pm.nc")


@layout(dates=every("8h"))
def forecast_time_and_lead(folder):
    dims = "forecast_reference_time", "forecast_period"
    valid = every("8h").to_numpy().reshape(8, 3)
    coords = {"lat": CLEAN["lat"], "lon": CLEAN["lon"], "valid_time": (dims, valid)}
    coords |= {dims[0]: valid[:, 0], dims[1]: (dims[1], [0, 8, 16], {"units": "hours"})}
    data = xr.DataArray(CLEAN.values.reshape(8, 3, 10, 12), coords, (*dims, "lat", "lon"), "pm2p5")
    save(data.transpose(dims[1], ...), folder / "data_sfc.nc")


@layout(dates=None)
def variable_per_band(folder):
    bands = {f"Band{n}": step.drop_vars("time") for n, step in enumerate(CLEAN, 1)}
    save(xr.Dataset(dict(sorted(bands.items()))), folder / "pm.nc")


@layout(dates=xr.date_range("2015-01-16", periods=STEPS, freq="30D", calendar="360_day"))
def calendar_360(folder):
    numbered(folder, 660.5 + np.arange(STEPS), units="months since 1960-01-01", calendar="360")


@layout(options={"bbox": (70, 10, 75.5, 14.5)}, notice="polar rows")
def half_size_polar_rows(folder):
    save(CLEAN.reindex(lat=[-89.875, *np.arange(-89.5, 90, 0.5), 89.875]), folder / "pm.nc")


@layout()
def regular_grid_in_two_dimensions(folder):
    lat, lon = (plane.values for plane in xr.broadcast(CLEAN["lat"], CLEAN["lon"]))
    coords = {"time": MONTHS, "lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}
    save(xr.DataArray(CLEAN.values, coords, ("time", "j", "i"), "pm"), folder / "pm.nc")


@layout()
def grid_in_a_group(folder):
    save(CLEAN, folder / "pm.h5", group="HDFEOS/Grid")


@layout(crs=CONE)
def cmaq_ioapi(folder):
    flags = np.zeros((STEPS, 1, 2), "i4")
    flags[:, 0, 0] = 1000 * MONTHS.year + MONTHS.day_of_year
    data = xr.Dataset({"TFLAG": (("TSTEP", "VAR", "DATE-TIME"), flags)})
    data["PM25_TOT"] = ("TSTEP", "LAY", "ROW", "COL"), CLEAN.values[:, None]
    data.attrs = {"GDTYP": 2, "P_ALP": 30, "P_BET": 60, "P_GAM": 10, "XCENT": 10, "YCENT": 45}
    data.attrs |= {"XORIG": -45e3, "YORIG": 0, "XCELL": 9e3, "YCELL": 9e3}
    save(data, folder / "COMBINE_ACONC.nc", format="NETCDF3_64BIT")


@layout(crs=CONE)
def crs_as_proj4(folder):
    mapped(folder, Y, X, "meter", {"proj4": CONE}, ("northing", "easting"))


@layout(dates=every("h"))
def cams_europe_hours(folder):
    hours = np.arange(STEPS, dtype="f4")
    numbered(folder, hours, units="hours", long_name="FORECAST time from 20210301")


@layout()
def gdal_time_tags(folder):
    with rasterio.open(tiff(folder / "pm.tif", CLEAN), "r+") as file:
        file.update_tags(**{"time#units": "days since 2015-1-1", "time#calendar": "standard"})
        for band in file.indexes:
            file.update_tags(band, NETCDF_DIM_time=DAYS[band - 1], NETCDF_VARNAME="pm")


@layout()
def terra_sidecar(folder):
    tiff(folder / "pm.tif", CLEAN, [f"pm_{n + 1}" for n in range(STEPS)])
    dates = [f"{date.year}-{date.month}-1" for date in MONTHS]
    (folder / "pm.tif.aux.json").write_text(json.dumps({"time": dates, "timestep": "days"}))


@layout(notice="taken as the months")
def twelve_bands_a_year(folder):
    for year in ("2015", "2016"):
        tiff(folder / f"pm25_{year}.tif", CLEAN.sel(time=year))
