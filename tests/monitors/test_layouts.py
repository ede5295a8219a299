"""Every layout, in every container, gives the means that numpy takes of the same hours."""

import csv
import gzip
import zipfile
from dataclasses import replace

import agency_files as files
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from agency_files import DOWNLOADS, HOURS, LAT, LON, Truth
from samples import run

from pm25map import InputError, Pm25mapWarning, open_monitors
from pm25map.monitors import tables
from pm25map.monitors.layouts import NETWORKS

pytestmark = pytest.mark.filterwarnings("ignore::pm25map.Pm25mapWarning")
TRUTH = Truth()
every_layout = pytest.mark.parametrize("write", DOWNLOADS, ids=lambda write: write.__name__)


def assert_days(monitors, truth=TRUTH):
    assert monitors.dims == ("time", "site")
    assert [*monitors["lon"].values, *monitors["lat"].values] == LON + LAT
    np.testing.assert_array_equal(monitors["time"], HOURS[::24])
    np.testing.assert_allclose(monitors, truth.days, rtol=3e-7)  # single precision


def test_every_network_has_a_download_here():
    assert {layout.name for layout in NETWORKS} <= {write(TRUTH).layout for write in DOWNLOADS}


@every_layout
def test_a_random_record_is_read_back_from_each_container(write, tmp_path):
    for seed, container in enumerate(["csv", "xlsx", "parquet", "frame"], DOWNLOADS.index(write)):
        download = write(truth := Truth(seed))
        if container in ("csv", "xlsx") or not download.title:
            monitors = open_monitors(*download.saved(tmp_path, container))
            assert_days(monitors, truth)
            assert monitors["site"].values.tolist() == download.ids
            assert monitors.layout.partition(";")[0] == download.layout
            assert monitors.name == ("concentration" if write is files.wide else "pm25")


@every_layout
def test_rows_that_collide_are_refused_and_copies_count_once(write, tmp_path):
    download = write(TRUTH)
    column = [*download.table].index(download.value)
    row = download.table[2:3] if write is not files.openaq else download.table[-1:]
    row = download.table[72:73] if write is files.cnemc else row
    row = download.table[:1] if write is files.epa_summary else row
    copied = pd.concat([row, download.table])
    assert_days(open_monitors(*replace(download, table=copied).saved(tmp_path)))
    copied.iloc[0, column] += 3
    with pytest.raises(
        InputError, match=r"different values for 2021-01-1\d .* in download.csv and"
    ):
        open_monitors(*replace(download, table=copied).saved(tmp_path))


@pytest.mark.parametrize("role", ["pollutant", "site", "instrument"])
@pytest.mark.parametrize("seed", range(2))
def test_a_column_of_unknown_meaning_is_never_averaged_over(role, seed, tmp_path):
    """Under a usual heading it gives the right values, as it does after the refusal's remedy."""
    truth, labels = Truth(seed), ["88101", "81102"] if role == "pollutant" else ["A", "B"]
    r = truth.rows(labels).sample(frac=1, random_state=seed)
    table = pd.DataFrame({"site": "A", "date": r.time, "Kennung": r.id, "value": r.value})
    table = table.drop(columns="site") if role == "site" else table
    places = files.stations(["A", "B"])
    expected = {"site": truth.days, "pollutant": truth.days[:, :1]}
    expected["instrument"] = np.nanmean(truth.days, axis=1, keepdims=True)
    with pytest.raises(InputError, match=r"\(Kennung\) with column=|have no coordinates"):
        open_monitors(table, places)
    for monitors in (
        open_monitors(table, places, column={role: "Kennung"}),
        open_monitors(table.rename(columns={"Kennung": role}), places),
    ):
        np.testing.assert_allclose(monitors, expected[role], rtol=3e-7)


@pytest.mark.parametrize("write", [files.long, files.cpcb, files.uk_air])
def test_a_file_that_is_read_in_parts_gives_the_same(write, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_PIECE", 350)
    monkeypatch.setattr(tables, "_PIECES_AT_ONCE", 2)
    monkeypatch.setattr(tables, "HEADER_WITHIN", 16)
    assert_days(open_monitors(*write(TRUTH).saved(tmp_path)))


def test_parquet_is_read_some_row_groups_at_a_time(tmp_path, monkeypatch):
    """The last part has one row, in which a column that numbers the rows would pass for sites."""
    monkeypatch.setattr(tables, "_ROWS_AT_ONCE", 12)
    r = TRUTH.rows(["A", "B"]).rename(columns={"id": "station_name"})
    r.assign(id=range(len(r))).to_parquet(tmp_path / "a.parquet", row_group_size=13)
    assert_days(open_monitors(tmp_path / "a.parquet"))


def test_the_epa_may_list_a_day_with_and_without_events_or_for_two_methods():
    table = files.epa_summary(TRUTH).table.assign(**{"Method Code": 170})
    blocks = table[table["Sample Duration"] != "1 HOUR"]
    partial = blocks.assign(**{"Arithmetic Mean": 99, "Observation Percent": 25, "Method Code": 1})
    without = blocks.assign(**{"Arithmetic Mean": 1, "Event Type": "None"})
    assert_days(open_monitors(files.stacked(partial, without, table)))


def test_an_hour_in_two_layouts_counts_once_and_must_agree(tmp_path):
    """The embassies' older files mark the starts of the hours whose ends the newer ones mark."""
    newer, older = files.embassy(TRUTH), files.older_embassy(TRUTH).table
    older["Site"] = newer.table["Site"]
    newer.saved(tmp_path)
    older.to_csv(tmp_path / "older.csv", index=False)
    assert_days(open_monitors(tmp_path, newer.stations))
    older.assign(Value=older["Value"] + 1).to_csv(tmp_path / "older.csv", index=False)
    with pytest.raises(InputError, match=r"in download.csv and .* in older.csv"):
        open_monitors(tmp_path, newer.stations)


def test_a_workbook_may_have_a_cover_and_a_sheet_for_each_pollutant(tmp_path):
    wide = files.wide(TRUTH)
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        wide.stations.to_excel(book, sheet_name="About", index=False)
        wide.table.assign(End=99).to_excel(book, sheet_name="PM10", index=False)
        wide.table.to_excel(book, sheet_name="PM2.5", index=False)
    with pytest.warns(Pm25mapWarning, match="'About' of book.xlsx has no dates"):
        assert_days(open_monitors(tmp_path / "book.xlsx", wide.stations))


@every_layout
@pytest.mark.parametrize("separator, encoding", [(";", "utf-8-sig"), ("\t", "utf-16")])
def test_a_download_as_people_save_it_again(write, separator, encoding, tmp_path):
    path, stations = (download := write(TRUTH)).saved(tmp_path)
    lines = [*csv.reader(path.read_text("utf-8").splitlines())]
    header = len(download.title)
    lines = [[*map(str.upper, line)] if line[0] == lines[header][0] else line for line in lines]
    lines[header + 2 : header + 2] = [[], [""] * len(lines[header])]
    with path.open("w", newline="", encoding=encoding) as file:
        csv.writer(file, delimiter=separator).writerows([["My export"], [], *lines])
    assert_days(open_monitors(path, stations))


def test_archives_and_folders(tmp_path):
    with zipfile.ZipFile(tmp_path / "hourly.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(files.epa_hourly(TRUTH).saved(tmp_path)[0], "hourly_88101_2021.csv")
    assert_days(open_monitors(tmp_path / "hourly.zip"))
    table = files.openaq(TRUTH).table
    for (site, day), rows in table.groupby(["location_id", table["datetime"].str[:10]]):
        (folder := tmp_path / "records" / f"locationid={site}").mkdir(0o777, True, True)
        (folder / f"{day}.csv.gz").write_bytes(gzip.compress(rows.to_csv(index=False).encode()))
    assert_days(open_monitors(tmp_path / "records"))


def test_file_names_give_the_site_and_the_pollutant(tmp_path):
    quarters = pd.date_range(HOURS[0], periods=4 * len(HOURS), freq="15min")
    for site, values in enumerate(TRUTH.hours.T):
        for pollutant, factor in (("PM25", 1), ("PM10", 3)):
            table = pd.DataFrame({"Timestamp": quarters, "value": factor * values.repeat(4)})
            table.to_csv(tmp_path / f"{pollutant}_2021_site_10{site}_Delhi.csv", index=False)
    table.assign(value=1).to_csv(tmp_path / "2021CO_site_100.csv", index=False)
    places = files.stations(["site_100", "site_101"])
    assert_days(open_monitors(tmp_path, places))
    assert_days(open_monitors(tmp_path, places, var="PM10") / 3)


@pytest.mark.parametrize("form", ["table", "contiguous", "indexed"])
def test_cf_time_series(form, tmp_path):
    with pytest.warns(Pm25mapWarning, match="midnight UTC: for local days give `timezone`"):
        monitors = open_monitors(files.netcdf(TRUTH, form, tmp_path / "series.nc"))
    assert_days(monitors)
    assert monitors["site"].values.tolist() == ["A", "B"]


def test_cf_flags_and_the_valid_range_are_applied(tmp_path):
    meanings = {"flag_values": [0, 1, 2], "flag_meanings": "good no_error probably_bad"}
    about = {"ancillary_variables": "qc", "valid_range": [0.0, 1000.0]}
    variables = {
        "pm25": (("station", "time"), [[5.0, 6, 900, 5000]], about),
        "qc": (("station", "time"), [[0, 1, 2, 0]], meanings),
        "time": pd.date_range("2021", periods=4),
    }
    places = {"lon": ("station", [8.0]), "lat": ("station", [50.0])}
    xr.Dataset(variables | places).to_netcdf(tmp_path / "a.nc")
    monitors = open_monitors(tmp_path / "a.nc")
    np.testing.assert_array_equal(monitors[:, 0], [5, 6, np.nan, np.nan])
    assert "1 values are missing above the valid range" in monitors.comment


def test_what_is_dropped_is_counted(tmp_path):
    with pytest.warns(Pm25mapWarning, match="8 values of other pollutants") as messages:
        comment = open_monitors(*files.openaq(TRUTH).saved(tmp_path)).comment
    assert "13 codes for a missing" in comment and "1 days that cover less than" in comment
    assert comment in str(messages[-1].message)
    assert (
        "13 values that are flagged" in open_monitors(*files.embassy(TRUTH).saved(tmp_path)).comment
    )
    assert "5 values are means of" in open_monitors(*files.epa_daily(TRUTH).saved(tmp_path)).comment


def test_the_record_keeps_what_legal_rules_need(tmp_path):
    hourly = open_monitors(files.epa_hourly(TRUTH).table)
    assert hourly["hours"].values.tolist() == [[24, 24], [17, 24], [24, 18]]
    assert hourly["short_day_mean"].count() == 1 and "reference" not in hourly.coords
    assert hourly["short_day_mean"][1, 0] == pytest.approx(np.nanmean(TRUTH.hours[24:48, 0]))
    table = files.epa_daily(TRUTH).table
    daily = open_monitors(table[(table["Date"] != "01/11/2021") | (table["POC"] == 3)])
    np.testing.assert_allclose(daily, TRUTH.days + np.array([[9], [0], [0]]), rtol=3e-7)
    assert daily["reference"][:, 1].values.tolist() == [False, True, True]
    assert daily["instruments"].values.tolist() == [2, 2]
    daily.to_netcdf(tmp_path / "saved.nc")
    assert open_monitors(tmp_path / "saved.nc")["reference"].equals(
        daily["reference"].drop_vars("instruments")
    )


def test_steps_and_zones(tmp_path):
    hours = open_monitors(files.openaq(TRUTH).table, step="hour", timezone="Asia/Kolkata")
    np.testing.assert_array_equal(hours["time"], HOURS)
    np.testing.assert_array_equal(hours, TRUTH.hours)
    for table in (files.epa_hourly(TRUTH).table, files.airnow(TRUTH).table):
        assert open_monitors(table, step="hour")["time"][0] == HOURS[8]  # in UTC at all sites
        assert_days(open_monitors(table, timezone="-08:00"))
    eea = files.eea(TRUTH).saved(tmp_path)
    london = open_monitors(*eea, timezone="Europe/London", min_coverage=0).sel(time="2021-01-13")
    assert london.values == pytest.approx([TRUTH.hours[49:, 0].mean(), TRUTH.days[2, 1]])


def test_selections(tmp_path):
    table = files.openaq(TRUTH).table
    part = open_monitors(table, bbox=(10, 50, 11, 53), time=("2021-01-12", None), season="Dec-Feb")
    np.testing.assert_allclose(part, TRUTH.days[1:, 1:], rtol=3e-7)
    assert open_monitors(table, var="o3", min_coverage=0).units == "ppm"
    assert (open_monitors(*files.air_korea(TRUTH).saved(tmp_path), var="PM10") == 99).all()
    other = open_monitors(files.epa_daily(TRUTH).table, var="88502")
    np.testing.assert_allclose(other, TRUTH.days + 9, rtol=3e-7)
    assert_days(open_monitors(*files.wide(TRUTH).saved(tmp_path), units="mg/m3") / 1e3)


def test_inspect_gives_each_columns_role_before_there_are_coordinates(tmp_path):
    messages = run("inspect", files.embassy(TRUTH).saved(tmp_path)[0]).output
    lines = [line.strip() for line in messages.splitlines()]
    assert "Layout     US embassies" in lines and "Sites      2, without coordinates" in lines
    assert {"value: Raw Conc.", "flag: QC Name", "site: Site", "clock: Hour"} <= {*lines}
    assert "not used: Date (LT), Duration, NowCast Conc., AQI" in lines


@pytest.mark.parametrize("container", ["xlsx", "parquet", "nc"])
def test_a_truncated_download_is_named(container, tmp_path):
    path = tmp_path / f"download.{container}"
    if container == "nc":
        files.netcdf(TRUTH, "table", path)
    else:
        files.long(TRUTH).saved(tmp_path, container)
    path.write_bytes((whole := path.read_bytes())[:500])
    with pytest.raises(InputError, match=f"{path.name} cannot be read"):
        open_monitors(path)
    path.write_bytes(whole)
    assert_days(open_monitors(path))


def test_a_netcdf_file_of_several_variables_asks_for_one(tmp_path):
    series = xr.load_dataset(files.netcdf(TRUTH, "table", tmp_path / "a.nc"))
    series.assign(fine=series["fine"].drop_attrs().assign_attrs(units="kg m-3")).to_netcdf(
        tmp_path / "b.nc"
    )
    with pytest.raises(InputError, match="holds fine, ozone: choose one with `var`"):
        open_monitors(tmp_path / "b.nc")
    assert_days(open_monitors(tmp_path / "b.nc", var="fine"))
