"""`pm25map fit`, on files from `pm25map simulate` and on rasters made here."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from pm25map.cli import main
from pm25map.models.likelihood.fit import fit_likelihood

EXACT = Path(__file__).parents[2] / "workflows" / "estimators" / "gp.safetensors"
LIKELIHOOD = "--method likelihood --process gp --prior study"


def run(command, path, options=""):
    words = [str(EXACT) if word == "EXACT" else word for word in options.split()]
    return CliRunner().invoke(main, [*command.split(), str(path), *words])


def estimates(path, options, folder):
    output = folder / "fit.json"
    result = CliRunner().invoke(
        main, ["fit", str(path), *options.split(), "--overwrite", "-o", str(output)]
    )
    assert result.exit_code == 0, result.output
    return json.loads(output.read_text())["estimates"]


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "field.nc"
    options = "--process gp --isotropic --range 50 --smoothness 1 --size 18 20 --steps 200"
    assert run("simulate -o", path, options).exit_code == 0
    return path


def test_a_likelihood_recovers_an_ellipse_in_km_at_high_latitude(tmp_path):
    truth = {"range": 60, "smoothness": 0.8, "stretch": 2.5, "rotation": -0.5}
    given = " ".join(f"--{name} {value}" for name, value in truth.items())
    place = "--at 10 60 --resolution 0.25 --size 8 8 --steps 3000"
    run("simulate -o", tmp_path / "a.nc", f"--process gp {given} {place}")
    fitted = estimates(tmp_path / "a.nc", f"{LIKELIHOOD} --anisotropic --margins uniform", tmp_path)
    assert {name: fitted[name] for name in truth} == pytest.approx(truth, rel=0.12)


def test_the_window_is_the_one_asked_for_and_only_its_ranks_count(field, tmp_path):
    u = xr.load_dataset(field)["u"].drop_vars("spatial_ref", errors="ignore").drop_attrs(deep=False)
    (30 * u**2).isel(lat=slice(None, None, -1)).to_netcdf(tmp_path / "other.nc")
    cells = u.sel(lat=slice(-0.6, 0), lon=slice(0.2, 0.8)).values
    ranks = (cells.argsort(axis=0).argsort(axis=0) + 1) / 201
    expected = fit_likelihood(ranks, "gp", aspect=np.cos(np.radians(0.3)))
    fitted = estimates(tmp_path / "other.nc", f"{LIKELIHOOD} --at 0.5 -0.3 --window 6", tmp_path)
    assert fitted["range"] == pytest.approx(11.1195 * expected["range"].item(), rel=1e-3)
    assert fitted["smoothness"] == pytest.approx(expected["smoothness"].item(), rel=1e-3)


def test_a_neural_estimator_on_given_margins(field):
    result = run("fit", field, "--estimator EXACT --margins uniform --at 0 0")
    row = re.search(r"Range \S+ +(\S+) \((\S+) to (\S+)\) +km", result.stdout)
    centre, low, high = map(float, row.groups())
    assert low < centre < high and centre == pytest.approx(50, rel=0.25)


def test_the_shipped_estimator_on_ranks(tmp_path):
    run("simulate -o", tmp_path / "a.nc", "--isotropic --range 100 --smoothness 0.6 --delta 0.2")
    fitted = estimates(tmp_path / "a.nc", "", tmp_path)
    assert fitted["smoothness"] == pytest.approx(0.6, abs=0.2)
    assert fitted["range_lower"] < 100 < fitted["range_upper"] and fitted["prob_dependent"] < 0.1


def test_full_and_pairwise_likelihoods_have_different_names(field):
    pairwise = run("fit", field, f"{LIKELIHOOD} --window 3").stdout
    full = run(
        "fit", field, "--method likelihood --process r-pareto --prior study --window 2"
    ).stdout
    assert "Pairwise log-likelihood" in pairwise and "Full log-likelihood" in full


def test_ranks_ties_and_bounds_are_pointed_out(field, tmp_path):
    ds = xr.load_dataset(field)
    ds["u"].values = (-np.log1p(-ds["u"].values)).round(1)
    ds["u"][:] = ds["u"][:, :1, :1].values
    ds.to_netcdf(tmp_path / "tied.nc")
    notes = run("fit", tmp_path / "tied.nc", f"{LIKELIHOOD} --window 4").stderr
    assert "takes ranks for exact" in notes and "are tied" in notes and "Against a bound" in notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "18 x 20 cells"),
        ("--estimator EXACT --at 0 0", "trained on exact margins"),
        ("--estimator EXACT --window 8", "16 cells a side"),
        ("--estimator EXACT --window 16 --margins uniform --tau 0.8", "tau is 0.8"),
        ("--process gp", "--process does not apply"),
        ("--method likelihood --estimator EXACT", "--estimator does not apply"),
        (f"{LIKELIHOOD} --at 0 40", "No window is centred near 0 40"),
        (f"{LIKELIHOOD} --window 30", "No window of 30"),
        (f"{LIKELIHOOD} --tau 0.999", "No rank exceeds"),
        (f"{LIKELIHOOD} --margins uniform --tau 90", "tau is 90"),
    ],
)
def test_refusals_are_one_line(field, options, message):
    result = run("fit", field, options)
    assert result.exit_code == 1 and message in result.output and result.output.count("\n") == 1


@pytest.mark.parametrize("factor", [0.5, 40])
def test_values_that_are_not_uniform_are_refused(field, tmp_path, factor):
    ds = xr.load_dataset(field)
    ds["u"].values *= factor
    ds.to_netcdf(tmp_path / "scaled.nc")
    assert (
        "not uniform"
        in run("fit", tmp_path / "scaled.nc", f"{LIKELIHOOD} --margins uniform").output
    )


def test_an_infinite_cutoff_takes_all_pairs(field, tmp_path):
    infinite, beyond_all = (
        estimates(field, f"{LIKELIHOOD} --window 3 --cutoff {cutoff}", tmp_path)
        for cutoff in ("inf", 5)
    )
    assert infinite == pytest.approx(beyond_all)
