"""As much of the GPU path as a CPU can check."""

import numpy as np
import pytest
import torch
from samples import assert_same_map, concentrations, spoiled

from pm25map import Recipe, get_process, map_dependence
from pm25map.errors import InputError
from pm25map.models.windows import sweep
from pm25map.models.windows.bootstrap import influence
from pm25map.models.windows.conditions import all_conditions, unevenness_size
from pm25map.models.windows.devices import choose_device
from pm25map.models.windows.network import Network, read_out
from pm25map.models.windows.windows import Windows


@pytest.mark.parametrize("prior", ["map", "wide"])
@pytest.mark.parametrize("architecture", ["pooled", "cnn", "warped"])
def test_no_tensor_is_left_on_the_cpu(architecture, prior):
    """Torch refuses to mix tensors of the "meta" device with the CPU's, as it does CUDA's."""
    metadata = Recipe(window=8, architecture=architecture).metadata(get_process("hw", prior))
    network = Network(metadata).to("meta")
    score, plain = (
        torch.empty(10, 11, 5, device="meta"),
        torch.empty(12, all_conditions(network.realistic), device="meta"),
    )
    with torch.no_grad():
        standardized = network.standardize_conditions(plain)
        places = torch.arange(60, device="meta")
        described = network.body.describe(score, Windows(score.shape, 8), places)
        terms = network.body.terms(described.unflatten(1, (12, 5)), standardized)
        sums = torch.cat(terms).sum(dim=-1).T
        summary = network.summary(sums, plain)
        outputs = read_out(
            network, metadata, summary, standardized, plain[:, : unevenness_size(network.realistic)]
        )
        outputs["resampled"] = influence(
            network.linearize(sums, plain, 1).slopes, terms, places.view(12, 5), 9
        )
    assert {value.device.type for value in outputs.values()} == {"meta"}
    assert {len(value) for value in outputs.values()} == {12}


def test_running_out_of_memory_shrinks_the_work(monkeypatch):
    raster, options = spoiled(concentrations()), {"min_land": 0.5, "bootstrap": 20}
    expected, sum_terms, sizes = map_dependence(raster, **options).compute(), sweep._sum_terms, []

    def small_device(network, tile, block, lines):
        sizes.append(np.prod(block.windows.shape))
        if sizes[-1] > 20:
            raise torch.OutOfMemoryError
        return sum_terms(network, tile, block, lines)

    monkeypatch.setattr(sweep, "_sum_terms", small_device)
    assert_same_map(map_dependence(raster, **options).compute(), expected)
    assert sizes[0] > 20 >= sizes[-1]


def test_a_device_too_small_for_one_window_is_named(monkeypatch):
    def full_device(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(sweep, "_sum_terms", full_device)
    with pytest.raises(InputError, match=r"device.+cpu"):
        map_dependence(concentrations(16, 16)).compute()


@pytest.mark.parametrize("name", ["gpu", "cuda:99", "meta"])
def test_unknown_devices_are_refused(name):
    with pytest.raises(InputError, match="cpu"):
        choose_device(name)
