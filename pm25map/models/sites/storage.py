"""The file of the estimator for sites: safetensors, with a version and how it was trained."""

import hashlib
import json
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from safetensors import safe_open
from safetensors.torch import load, save

from pm25map.errors import EstimatorError
from pm25map.io.files import atomic
from pm25map.models.sites.network import SiteNetwork

SHIPPED = Path(__file__).with_name("hw-sites.safetensors")
_KEY, _FORMAT = "pm25map_sites_format", "1"


def write_network(network: SiteNetwork, path: Path, training: Mapping[str, object]) -> None:
    with atomic(path, overwrite=True) as temporary:
        about = {_KEY: _FORMAT, "training": json.dumps(training)}
        temporary.write_bytes(save(network.state_dict(), about))


@cache
def read_network(path: Path = SHIPPED) -> tuple[SiteNetwork, str]:
    """The network, and its file's SHA-256."""
    with safe_open(path, "pt") as opened:
        if (opened.metadata() or {}).get(_KEY) != _FORMAT:
            raise EstimatorError(f"{path} is not of this version: install pm25map again.")
    network, content = SiteNetwork(), path.read_bytes()
    network.load_state_dict(load(content))
    return network.requires_grad_(False), hashlib.sha256(content).hexdigest()
