"""Nothing changes the extremes unseen: fill values, valid ranges, plateaus, and their counts."""

import pickle

import netCDF4
import numpy as np
import pytest
import xarray as xr
from raster_samples import assert_reads, cube, read, save, save_tiff

from pm25map.raster import assembly as chunks
from pm25map.raster.arrays import describe_input, standardize
from pm25map.raster.reading import open_raster
from pm25map.raster.sources import Reader

CLEAN = cube(12)


@pytest.fixture(params=["file", "array", "lazy array"])
def given(request, tmp_path):
    """Hands an array over in one of the ways that users do."""

    def hand_over(data):
        if request.param == "file":
            return save(data, tmp_path / "a.nc")
        return data.chunk(time=4) if request.param == "lazy array" else data

    return hand_over


@pytest.mark.parametrize("fill", [999.9, 9999, 32767, 65535, 6553.5, -32768, 6548.5, 1e10])
def test_undeclared_fill_is_masked_and_counted(given, fill):
    assert_reads(CLEAN, given(CLEAN.fillna(fill)), "72 values: .* is not declared")


def test_two_fill_values(given):
    data = CLEAN.fillna(9999)
    data[:, 0, 0] = 999
    assert_reads(CLEAN, given(data), "12 values: 999 is not.*\n.*60 values: 9999 is not")


def test_a_step_that_is_all_fill(given):
    expected = CLEAN.where(CLEAN["time"] != CLEAN["time"][5])
    data = CLEAN.copy()
    data[5] = 9999
    assert_reads(expected, given(data), "48 values: 9999")


@pytest.mark.parametrize("top", [200.0, 255.0])
def test_a_doubtful_plateau_is_kept_and_told(given, top):
    data = (CLEAN * np.float32(2.5 if top == 255 else 1)).fillna(top)
    assert_reads(data, given(data), f"72 values: {top:g} is repeated above all other values")


def test_true_spikes_and_classes_are_data(given):
    spiked = CLEAN.copy()
    spiked[3, 4, 4], spiked[7, 3, 3] = 999, 4321
    assert_reads(spiked, given(spiked))
    classes = (CLEAN > 80).astype("f4") * 50
    assert_reads(classes, given(classes))


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "f4"])
def test_default_fill_beside_a_missing_value(tmp_path, dtype):
    expected = CLEAN.round()
    path = save(CLEAN.coords.to_dataset(), tmp_path / "a.nc")
    with netCDF4.Dataset(path, "a") as file:
        data = file.createVariable("pm", dtype, CLEAN.dims)
        data.add_offset, data.missing_value = -3.0, np.array(1, dtype)
        data[:, 2:], data[:, :2, 3:] = (
            expected[:, 2:],
            expected[:, :2, 3:],
        )  # the sea is not written
    actual, notices = read(path)
    np.testing.assert_array_equal(actual, expected)
    assert "72 values" in notices


def test_codes_beyond_the_valid_range_are_missing(given):
    raw = cube(1).copy(data=np.resize(np.array([100, 200, 251, 255], "u1"), (1, 6, 8)).view("i1"))
    raw.attrs = {"_Unsigned": "true", "valid_range": np.array([0, -6], "i1")}
    actual, notices = read(given(raw))
    np.testing.assert_array_equal(actual[0, 0, :4], [100, 200, np.nan, np.nan])
    assert "24 values: whatever lies above the valid range, which ends at 250, was read" in notices


@pytest.mark.parametrize("scale", [0.1, -0.1])
def test_codes_are_missing_after_xarray_has_unpacked_them(tmp_path, scale):
    raw = cube(1).copy(data=np.resize(np.array([100, 250, 251, 255], "i2"), (1, 6, 8)))
    raw.attrs = {"scale_factor": np.float32(scale), "valid_range": np.array([100, 250], "i2")}
    actual, notices = read(xr.load_dataarray(save(raw, tmp_path / "a.nc")))
    np.testing.assert_allclose(actual[0, 0, :4] / scale, [100, 250, np.nan, np.nan], rtol=1e-6)
    assert "24 values" in notices


@pytest.mark.parametrize(("code", "limit"), [(101, {"valid_max": 100}), (-1, {"valid_min": 0})])
def test_a_code_just_beyond_the_range_of_floats(given, code, limit):
    assert_reads(CLEAN, given(CLEAN.fillna(code).assign_attrs(limit)), "72 values.*as missing")


def test_limits_in_unpacked_units_that_would_cut_data(tmp_path):
    packed = {"pm": {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -1}}
    path = save(CLEAN.assign_attrs(valid_range=[10.0, 50.0]), tmp_path / "a.nc", encoding=packed)
    assert_reads(CLEAN, path, f"{int((CLEAN > 50).sum())} values.*ends at 50, was kept")


def test_a_rare_extreme_beyond_the_range_is_kept(given):
    data = CLEAN.copy()
    data[7, 4, 4] = 140  # a step that no sample sees
    assert_reads(data, given(data.assign_attrs(valid_max=100.0)), "1 value: .*was kept")


@pytest.fixture
def holed(tmp_path):
    """A raster with values missing for four causes, and kept despite a fifth."""
    data = cube(20, sea=False)
    data[:, 0, 0], data[:3, 1, 1], data[4, 2, 2:4], data[9, 3, 3] = np.nan, -5, -999, 120
    data.attrs = {"missing_value": np.float32(-5), "valid_max": 100.0}
    path = save(data.coords.to_dataset(), tmp_path / "a.nc")
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("pm", "f4", data.dims)[:] = data.values
        file["pm"].setncatts(data.attrs)
    land = np.ones((1, 6, 8), "u1")
    land[..., -1] = 0
    return open_raster(path, mask=save_tiff(tmp_path / "m.tif", land, 4326, 70, 20.6, 0.1))


@pytest.mark.filterwarnings("ignore::pm25map.errors.Pm25mapWarning")
@pytest.mark.parametrize("before", ["nothing", "a pass", "pickling"])
def test_inspect_counts_each_cause_in_one_pass(request, monkeypatch, before):
    monkeypatch.setattr(chunks, "BLOCK_BYTES", 1000)
    raster = request.getfixturevalue("holed")
    sizes, plain = [], Reader.read

    def counted(reader, index, dtype):
        sizes.append(np.prod([len(i) for i in index]) * (reader.name == "pm"))
        return plain(reader, index, dtype)

    monkeypatch.setattr(Reader, "read", counted)
    if before == "a pass":
        assert raster.isnull().sum() == 145
    lines = describe_input(pickle.loads(pickle.dumps(raster)) if before == "pickling" else raster)
    assert lines["Missing"] == (
        "145 of 960 values: 20 stored as NaN; 3 as the declared fill value -5; "
        "2 as the undeclared fill value -999; 120 outside `mask`"
    )
    assert lines["Kept"] == "1 above the valid range, which ends at 100"
    assert lines["Dated by"] == "the coordinate time"
    assert "from the coordinates" in lines["CRS"]
    assert sum(sizes) == 960


@pytest.mark.filterwarnings("ignore::pm25map.errors.Pm25mapWarning")
def test_inspect_of_arrays_and_of_parts(holed, tmp_path):
    for data in (CLEAN.fillna(-999), CLEAN.fillna(-999).chunk(3)):
        missing = describe_input(standardize(data))["Missing"]
        assert missing == "72 of 576 values: 72 as the undeclared fill value -999"
    assert describe_input(holed[:1])["Missing"] == "8 of 48 values are NaN"
    xr.testing.assert_equal(
        xr.load_dataset(save(holed, tmp_path / "b.nc"))["pm"].variable, holed.variable
    )
