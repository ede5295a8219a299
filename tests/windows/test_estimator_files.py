import hashlib
import json
import pickle

import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

from pm25map import load_estimator
from pm25map.errors import EstimatorError
from pm25map.io.estimator_files import read_estimator
from pm25map.models.sites.band_network import SHIPPED
from pm25map.models.windows.estimator import WEIGHTS, shipped

SIZES = (4, 8, 16, 24, 32)


def changed(tmp_path, change):
    weights = load_file(shipped(16))
    with safe_open(shipped(16), "numpy") as file:
        metadata = json.loads(file.metadata()["pm25map"])
    change(metadata, weights)
    save_file(weights, tmp_path / "e.safetensors", {"pm25map": json.dumps(metadata)})
    return tmp_path / "e.safetensors"


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("prior", ["wide", "map"])
def test_shipped_estimators_say_what_they_serve(size, prior):
    about = load_estimator(size, prior=prior).metadata
    assert (about.process, about.window, about.margins) == ("hw", size, "ranks")
    assert about.support.steps == (60, 1200)
    assert (about.support.tau, about.support.aspect) == ((0.8, 0.95), (0.25, 1.5))
    assert about.test["parameters"].keys() == about.targets.keys()


def test_shipped_estimators_are_small():
    sizes = [file.stat().st_size for file in WEIGHTS.rglob("*.safetensors")]
    assert max(sizes) < 2e6
    assert sum(sizes) < 10e6


def test_another_window_gets_the_command_that_trains_it():
    with pytest.raises(EstimatorError, match=r"pm25map train --window 12 -o hw-12\.safetensors"):
        load_estimator(12)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda m, w: m.update(format=5), "upgrade pm25map"),
        (lambda m, w: m.update(window=10**9), "the window is"),
        (lambda m, w: m["architecture"].update(head=10**9), "head width"),
        (lambda m, w: m["architecture"].update(head=100), "do not fit"),
        (lambda m, w: m["support"].update(tau=[0.9]), "not a usable"),
        (lambda m, w: m["prior"][0].__setitem__(0, "../range"), "plain name"),
        (lambda m, w: m.pop("prior"), "lacks 'prior'"),
        (lambda m, w: w.pop("widen"), "do not fit"),
        (lambda m, w: w.update(widen=w["widen"] * np.nan), "finite"),
    ],
)
def test_damaged_content_is_refused(tmp_path, change, cause):
    with pytest.raises(EstimatorError, match=cause):
        load_estimator(changed(tmp_path, change))


@pytest.mark.parametrize("kind", ["empty", "truncated", "pickle", "absent", "foreign"])
def test_other_files_are_refused_by_name(tmp_path, kind):
    path, whole = tmp_path / "other.safetensors", shipped(16).read_bytes()
    contents = {"empty": b"", "truncated": whole[:-99], "pickle": pickle.dumps({"a": 1})}
    if kind in contents:
        path.write_bytes(contents[kind])
    elif kind == "foreign":
        save_file({"a": np.zeros(1)}, path)
    with pytest.raises(EstimatorError, match=r"other\.safetensors"):
        load_estimator(path)


def test_one_reader_opens_both_kinds_of_estimator_and_tells_them_apart():
    for_monitors = read_estimator(SHIPPED, "monitors")
    assert for_monitors.description["recipe"]["sets"] == 200_000
    assert for_monitors.checksum == hashlib.sha256(SHIPPED.read_bytes()).hexdigest()
    with pytest.raises(EstimatorError, match="trained for monitors, and not for windows"):
        load_estimator(SHIPPED)
    with pytest.raises(EstimatorError, match="trained for windows, and not for monitors"):
        read_estimator(shipped(16), "monitors")
