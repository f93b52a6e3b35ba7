"""Choosing a torch device, and the precision and the size of batch that suit it."""

import re

import torch

from koopnet.runtime.errors import KoopnetError, check_choice

_WORKING_COPIES = 32  # of a batch, which the intermediates of a descriptor stay well below
_AMPLE_BYTES = 2**29  # fill any GPU; a larger batch would only delay its start
_SHARED_BYTES = 2**32  # what a GPU may take of the memory that it shares with the host


def pick_device(name: str | torch.device = "auto") -> torch.device:
    """The device of that name.

    ``auto`` takes CUDA if it can, but never MPS, which would cost precision.
    """
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, colon, index = str(name).partition(":")
    check_choice("device", kind, ["auto", "cpu", "cuda", "mps"])
    count = {"cpu": 1, "cuda": torch.cuda.device_count(), "mps": torch.backends.mps.is_available()}
    malformed = colon and not re.fullmatch("0|[1-9][0-9]*", index)
    if malformed or int(index or 0) >= count.get(kind, 0):
        raise KoopnetError(f"device={name} is not available here. Use device=cpu or device=auto.")
    return torch.device(name)


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def in_widest_float(values: torch.Tensor, device: torch.device) -> torch.Tensor:
    return values.to(widest_float(device)).to(device)


def batch_size(
    item_bytes: float, device: torch.device, cpu_bytes: float, wanted_bytes: float | None = None
) -> int:
    """How many items to work on at once, unless the ``wanted_bytes`` of them are given.

    A CPU takes ``cpu_bytes``, which suit its cache. A GPU takes what its free memory allows.
    """
    if wanted_bytes is None and device.type != "cpu":
        wanted_bytes = min(_free_bytes(device) / _WORKING_COPIES, _AMPLE_BYTES)
    return max(1, int((wanted_bytes or cpu_bytes) / item_bytes))


def _free_bytes(device: torch.device) -> int:
    if device.type != "cuda":
        return _SHARED_BYTES
    unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + unused
