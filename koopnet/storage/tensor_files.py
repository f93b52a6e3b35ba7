"""Safetensors files with a versioned JSON header and a checksum."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
import xxhash
from torch import Tensor

from koopnet.runtime.errors import KoopnetError
from koopnet.storage.files import write_atomically
from koopnet.storage.formats import check_stamp, migrate, stamp


def digest(*items: Tensor | str) -> str:
    """A 128-bit hash of the items' content."""
    state = xxhash.xxh3_128()
    for item in items:
        if isinstance(item, str):
            state.update(item.encode() + b"\0")
        else:
            state.update(f"{item.dtype}{tuple(item.shape)}".encode())
            state.update(item.detach().cpu().contiguous().numpy().reshape(-1).view("u1").data)
    return state.hexdigest()


def save_tensors(
    path: Path, kind: str, header: Mapping[str, Any], tensors: Mapping[str, Tensor]
) -> None:
    tensors = {
        key: value.detach().cpu().clone(memory_format=torch.contiguous_format)
        for key, value in tensors.items()
    }
    text = json.dumps({**stamp(kind), **header, "checksum": _checksum(tensors)})
    write_atomically(path, safetensors.torch.save(tensors, metadata={"koopnet": text}))


def load_tensors(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The header and the tensors, in the newest layout. Call it under :func:`reading`."""
    with safetensors.safe_open(path, framework="pt") as file:
        header = json.loads((file.metadata() or {}).get("koopnet", "{}"))
        check_stamp(kind, header)
        tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
    if header["checksum"] != _checksum(tensors):
        raise KoopnetError("damaged: the numbers in it do not match its checksum")
    migrate(kind, header, tensors)
    return header, tensors


def _checksum(tensors: Mapping[str, Tensor]) -> str:
    return digest(*(tensors[key] for key in sorted(tensors)))
