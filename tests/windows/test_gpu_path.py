"""Whole maps on a stand-in for a GPU, and the choice among GPUs."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from samples import assert_refused, assert_same_map, concentrations, run, spoiled, uniform
from stand_in_gpu import OnGpu, install

from pm25map import Recipe, get_process, load_estimator, map_dependence, train
from pm25map.cli.tools import doctor as command
from pm25map.engine import cluster, staging
from pm25map.errors import InputError, Pm25mapError, Pm25mapWarning
from pm25map.models.mapping import plan_map
from pm25map.models.windows import sweep as sweeping
from pm25map.models.windows.devices import (
    choose_device,
    exclusive_use,
    largest_difference,
    one_thread,
)
from pm25map.models.windows.estimator import network_of, shipped
from pm25map.models.windows.network import Network
from pm25map.models.windows.options import MapOptions
from pm25map.models.windows.sweep import Sweep
from pm25map.record.ranks import censor_exact
from pm25map.record.record import Record
from pm25map.training import finishing, simulation
from pm25map.training.trainer import RotatedAdam, _follow_bases
from pm25map.workflow import diagnosis as doctor

NO_KERNELS = "CUDA error: no kernel image is available for execution on the device\nSome advice"


@pytest.fixture(scope="module")
def raster():
    return spoiled(concentrations(16, 18, 60))


def mapped(raster, **options):
    return map_dependence(raster, window=8, min_land=0.5, **options).compute()


def swept(device, columns=9, sweep=None):
    """The outputs for one row of windows of 8 x 8 cells."""
    if sweep is None:
        estimator = load_estimator(8)
        sweep = Sweep(network_of(estimator), estimator.metadata, 1)
    data = censor_exact(uniform(8, columns, 60).transpose(1, 2, 0).copy(), 0.9)
    wanted = np.ones((1, columns - 7), bool)
    return replace(sweep, device=device)(data, np.ones(wanted.shape), wanted)


def failing(error, when=lambda name, tensors: True):
    def before(name, tensors):
        if when(name, tensors):
            raise error

    return before


@pytest.mark.parametrize("bootstrap", [0, 20])
@pytest.mark.parametrize("kind", ["complete", "coast", "gaps"])
def test_a_gpu_gives_the_cpus_map(monkeypatch, raster, kind, bootstrap):
    complete = concentrations(16, 18, 60)
    rasters = {"complete": complete, "coast": complete.where(raster.notnull().any("time"))}
    raster = rasters.get(kind, raster)
    expected, gpus = mapped(raster, bootstrap=bootstrap, device="cpu"), install(monkeypatch, 1)
    assert_same_map(mapped(raster, bootstrap=bootstrap), expected)
    assert gpus.used == {"cuda:0"}


def test_a_tile_leaves_the_gpu_once(monkeypatch, raster):
    copies, cpu = [], OnGpu.cpu
    install(monkeypatch, 1)
    choose_device("cuda")  # which tries the card
    monkeypatch.setattr(OnGpu, "cpu", lambda self: copies.append(self.shape) or cpu(self))
    mapped(raster, bootstrap=20)
    assert len(copies) == 1


def test_a_card_without_kernels_is_passed_over_or_refused(monkeypatch, raster):
    expected = mapped(raster, device="cpu")
    install(monkeypatch, 1).before = failing(RuntimeError(NO_KERNELS))
    with pytest.warns(Pm25mapWarning, match=r"no kernel image.*device\), so the CPU"):
        assert_same_map(mapped(raster), expected, tolerance=0)
    with pytest.raises(InputError, match=r"no kernel image.*device.+cpu"):
        choose_device("cuda")


def test_a_gpu_that_is_silently_wrong_gives_no_map(monkeypatch, raster):
    def spoil_the_last_window(name, tensors):
        if name == "silu" and tensors[0].ndim == 3:  # windows, steps and hidden units
            tensors[0][-1] = 0

    install(monkeypatch, 1).before = spoil_the_last_window
    with pytest.raises(Pm25mapError, match=r"and the CPU differ.*device.+cpu"):
        mapped(raster)


def test_threads_take_turns_on_a_gpu(monkeypatch):
    install(monkeypatch, 1)
    outputs, both, met = Sweep._outputs, threading.Barrier(2), []

    def meeting(self, network, *others):
        if network.device.type == "cuda":
            with suppress(threading.BrokenBarrierError):
                met.append(both.wait(timeout=0.5))
        return outputs(self, network, *others)

    monkeypatch.setattr(Sweep, "_outputs", meeting)
    with one_thread(), ThreadPoolExecutor(2) as pool:
        list(pool.map(swept, ["cuda"] * 2))
    assert both.broken and not met


def test_a_gpu_gets_wider_blocks_than_the_cpu(monkeypatch):
    install(monkeypatch, 1)
    sum_terms, widest = sweeping._sum_terms, {}

    def noting(network, tile, block, lines):
        widest.setdefault(network.device.type, block.windows.shape[1])
        return sum_terms(network, tile, block, lines)

    monkeypatch.setattr(sweeping, "_sum_terms", noting)
    swept("cpu", 50), swept("cuda", 50)
    assert widest == {"cpu": 22, "cuda": 43}


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError(),
        RuntimeError("CUDA error: out of memory"),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED"),
    ],
)
def test_a_gpu_with_no_room_for_the_weights_is_named(monkeypatch, error):
    install(monkeypatch, 1).before = failing(error)
    with pytest.raises(InputError, match=r"memory of cuda: use .*cpu"):
        swept("cuda")


def test_other_errors_are_not_taken_for_a_lack_of_memory(monkeypatch):
    install(monkeypatch, 1).before = failing(RuntimeError("an illegal instruction"))
    with pytest.raises(RuntimeError, match="illegal"):
        swept("cuda")


def test_convolutions_keep_full_precision_and_the_setting_is_put_back(monkeypatch):
    def reduced():
        cudnn = torch.backends.cudnn
        return cudnn.conv.fp32_precision == "tf32" if hasattr(cudnn, "conv") else cudnn.allow_tf32

    metadata, seen = Recipe(window=8, architecture="cnn").metadata(get_process("hw", "map")), set()
    install(monkeypatch, 1).before = lambda name, _: name == "conv2d" and seen.add(reduced())
    swept("cuda", sweep=Sweep(Network(metadata).requires_grad_(False), metadata, 1))
    assert seen == {False}
    assert reduced()


def test_products_keep_full_precision_whatever_the_caller_allows():
    products = torch.backends.cuda.matmul
    new = hasattr(torch.backends.cudnn, "conv")
    setting, reduced = ("fp32_precision", "tf32") if new else ("allow_tf32", True)
    before = getattr(products, setting)
    setattr(products, setting, reduced)
    try:
        with exclusive_use(torch.device("cuda")):
            assert getattr(products, setting) in ("ieee", False)
        assert getattr(products, setting) == reduced
    finally:
        setattr(products, setting, before)


def test_local_workers_take_the_cards_in_turn(monkeypatch):
    install(monkeypatch, 2)
    monkeypatch.setattr(cluster, "_worker", None)
    monkeypatch.setattr(cluster, "reuse_freed_memory", lambda: None)
    chosen = []
    for number in range(3):
        cluster._set_up_worker(SimpleNamespace(name=number))
        chosen.append([choose_device(name) for name in (None, "cuda", "cuda:0")])
    assert chosen == [[card, card, "cuda:0"] for card in ("cuda:0", "cuda:1", "cuda:0")]


def test_a_named_gpu_is_looked_for_where_the_tiles_run(raster):
    job = plan_map(Record.of(raster), MapOptions(device="cuda:99")).job
    with pytest.raises(InputError, match=r"^Torch finds no GPU"):
        cluster.check_machines(job, None)
    cluster.check_machines(job, SimpleNamespace(run=lambda *_: {"has one": None}))
    with pytest.raises(InputError, match="On the worker w: Torch finds no GPU"):
        cluster.check_machines(job, SimpleNamespace(run=lambda ask, *given: {"w": ask(*given)}))


def test_a_map_names_a_gpu_with_no_room_for_the_weights(monkeypatch, raster):
    install(monkeypatch, 1).before = failing(
        torch.OutOfMemoryError(), lambda _, tensors: tensors[0].numel() > 16
    )
    with pytest.raises(InputError, match="memory of cuda"):
        mapped(raster)


@pytest.mark.parametrize("device", ["mps", "tpu"])
def test_a_missing_device_is_refused_before_the_tiles(monkeypatch, raster, tmp_path, device):
    install(monkeypatch)
    monkeypatch.setattr(staging, "gather", None)  # through which every value passes
    raster.to_netcdf(tmp_path / "in.nc")
    result = run("map", tmp_path / "in.nc", "-o", tmp_path / "m.nc", "-q", "--device", device)
    assert_refused(result, device, "cpu")
    with pytest.raises(InputError, match=device):
        map_dependence(raster, device=device)


def test_a_gpu_gets_larger_tiles_and_its_own_finished_ones(raster):
    def plan(**options):
        return plan_map(wide, MapOptions(**options))

    wide = Record.of(raster.reindex(lon=70 + 0.1 * np.arange(200)))
    assert [plan(device=name).chunks[1][0] for name in ("cpu", "cuda")] == [64, 128]
    assert plan(device="cpu", tile=9).facts != plan(device="cuda", tile=9).facts


def test_the_optimizer_keeps_its_bases_on_the_gpu(monkeypatch):
    install(monkeypatch, 1)
    found = []
    for device in ("cpu", "cuda"):
        gradient = torch.arange(6.0).reshape(2, 3).sin().to(device)
        state = {"square": gradient.square()}
        _follow_bases(gradient, state, turn=True)
        assert {value.device.type for value in state.values()} == {device}
        found.append({name: value.cpu() for name, value in state.items()})
    assert all(value.equal(found[1][name]) for name, value in found[0].items())


def test_only_real_differences_count():
    names = ("mean_range", "rotation", "azimuth", "axis_ratio")
    one = dict(zip(names, np.array([[50, np.nan], [0, 0], [0.01, 0], [2, 2]]), strict=True))
    turned = one | {"rotation": np.full(2, -1.57), "azimuth": np.array([179.99, 0])}
    assert largest_difference(turned, one)[0] < 1e-3
    assert largest_difference(one | {"azimuth": np.array([90.0, 0])}, one)[0] > 1
    longer = one | {"mean_range": np.array([55, np.nan])}
    assert largest_difference(longer, one) == (pytest.approx(0.1), "mean_range")
    assert largest_difference(one | {"mean_range": np.full(2, 50.0)}, one)[0] == np.inf


@pytest.fixture
def small_doctor(monkeypatch):
    for name, value in {"_CELLS": 17, "_SIMULATED": 16, "_STEPS": 60, "_RESAMPLES": 8}.items():
        monkeypatch.setattr(doctor, name, value)


def test_the_doctor_without_a_gpu(monkeypatch, small_doctor):
    install(monkeypatch)
    result = CliRunner().invoke(command, catch_exceptions=False)
    assert result.exit_code == 0
    assert torch.__version__ in result.output
    assert "12 windows of 60 steps" in result.output and "finds no GPU" in result.output


def test_the_doctor_names_a_missing_package(monkeypatch):
    monkeypatch.setattr(doctor, "_LIBRARIES", ("numpy", "no-such-package"))
    versions = doctor.versions()
    assert (versions["numpy"], versions["no-such-package"]) == (np.__version__, "not installed")


def test_the_doctor_tells_a_sound_gpu_from_a_broken_one(monkeypatch, small_doctor):
    gpus = install(monkeypatch, 2)
    gpus.before = failing(RuntimeError(NO_KERNELS), lambda *_: gpus.device.index == 1)
    result = CliRunner().invoke(command)
    assert "cuda:0    Stand-in agrees with the CPU" in result.output
    assert "cuda:1    Stand-in FAILS" in result.output and "no kernel image" in result.output
    assert "Do not map on cuda:1:" in str(result.exception)


def test_the_doctor_compares_every_window(monkeypatch):
    expected = {"smoothness": np.ones((3, 4, 4))}
    found = {"smoothness": np.ones((3, 4, 4))}
    found["smoothness"][1, 2, 2] = 1.02
    install(monkeypatch, 1)
    monkeypatch.setattr(doctor, "_rasters", list)
    answers = {"cpu": (expected, 2.0), "cuda:0": (found, 1.0)}
    monkeypatch.setattr(doctor, "_timed_maps", lambda _, device: answers[device])
    finding = doctor.examine_devices()[1]
    assert not finding.sound
    assert "DIFFERS" in finding.text and "2.0e-02, in smoothness" in finding.text


@pytest.mark.usefixtures("brief_finishing")
def test_every_stage_of_training_keeps_its_tensors_on_the_gpu(monkeypatch, tmp_path):
    monkeypatch.setattr(finishing, "_FEWEST_TO_CALIBRATE", 16)
    monkeypatch.setattr(simulation, "_FEWEST_TO_MIX", 16)
    recipe = Recipe(window=4, steps=(60, 80), sets=48, validation_sets=16, test_sets=8, epochs=1)
    how = {"teacher": shipped(4), "device": "cuda"}
    gpus, direction = install(monkeypatch, 1), RotatedAdam._direction

    def on_gpu(self, gradient, weights):  # autograd drops the stand-in's class
        return direction(self, gradient.as_subclass(OnGpu), weights)

    monkeypatch.setattr(RotatedAdam, "_direction", on_gpu)
    estimator = train(get_process("hw", "wide"), recipe, tmp_path / "e", **how)
    assert gpus.used == {"cuda:0"}
    assert estimator.metadata.test["parameters"]["chi_fitted"]["mae"] < 0.15
