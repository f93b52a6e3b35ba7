"""Choosing a torch device and the precision that it supports."""

import torch

from koopnet.core.errors import KoopnetError, check_choice


def pick_device(name: str | torch.device = "auto") -> torch.device:
    """``auto`` takes CUDA where there is one. It never takes MPS, which would cost precision."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, _, index = str(name).partition(":")
    check_choice("device", kind, ["auto", "cpu", "cuda", "mps"])
    count = {"cpu": 1, "cuda": torch.cuda.device_count(), "mps": torch.backends.mps.is_available()}
    if not (index or "0").isdigit() or int(index or 0) >= count.get(kind, 0):
        raise KoopnetError(f"device={name} is not available here. Use device=cpu or device=auto.")
    return torch.device(name)


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64
