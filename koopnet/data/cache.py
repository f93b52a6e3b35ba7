"""Descriptors on disk, keyed by the densities' content, the settings and the code."""

import contextlib
import json
import os
from pathlib import Path

from torch import Tensor

from koopnet.core.snapshot import Snapshot
from koopnet.descriptors import Composite
from koopnet.runtime.errors import KoopnetError, warn
from koopnet.storage.code import features_digest
from koopnet.storage.files import as_path, reading
from koopnet.storage.tensor_files import digest, load_tensors, save_tensors

_KIND = "cache entry"


def default_cache_folder() -> Path:
    if folder := os.environ.get("KOOPNET_CACHE"):
        return as_path(folder)
    return as_path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "koopnet"


class CacheEntry:
    """Entries are written atomically and never changed, so processes can share a folder."""

    def __init__(
        self, folder: Path, snapshot: Snapshot, descriptor: Composite, *method: str
    ) -> None:
        settings = json.dumps(descriptor.settings(), sort_keys=True)
        context = [text for part in descriptor.parts if (text := part.context(snapshot))]
        weights = descriptor.state_dict().values()
        key = digest(
            snapshot.fingerprint(), settings, features_digest(), *method, *context, *weights
        )
        self.path = folder / key[:2] / f"{key}.safetensors"

    def load(self) -> tuple[Tensor, list[str]] | None:
        """The features, and the warnings that came with them. Nothing if missing or damaged."""
        with contextlib.suppress(KoopnetError), reading(self.path, _KIND):
            header, tensors = load_tensors(self.path, _KIND)
            return tensors["features"], list(header["warnings"])
        return None

    def save(self, features: Tensor, warnings: list[str]) -> None:
        try:
            save_tensors(self.path, _KIND, {"warnings": warnings}, {"features": features})
        except KoopnetError as error:
            cause = str(error).rpartition(": ")[2]
            warn(
                f"cannot write to the cache in {self.path.parents[1]} ({cause}). "
                "Going on without it."
            )
