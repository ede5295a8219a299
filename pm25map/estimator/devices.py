"""Where the network runs."""

import torch

from pm25map.errors import InputError


def choose_device(name: str | None) -> str:
    """The named device, or this machine's GPU if it has one."""
    if name in (None, "auto"):
        return "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise InputError(f"There is no device {name!r}: use cpu, cuda or, say, cuda:1.")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(f"Torch finds no GPU {name!r} on this machine: use --device cpu.")
    return str(device)
