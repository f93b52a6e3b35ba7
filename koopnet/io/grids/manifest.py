"""``koopnet.yaml``: what a folder of grid files cannot say for itself."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from torch import Tensor

from koopnet.core.convention import Convention, functional_name
from koopnet.core.hamiltonian import KIHamiltonian
from koopnet.io.text import numbers, read_text
from koopnet.io.yaml_text import load_yaml
from koopnet.runtime.errors import KoopnetError, check_choice, did_you_mean
from koopnet.storage.files import reading

NAME = "koopnet.yaml"
_BOOLEANS = {"true": True, "yes": True, "false": False, "no": False, "1": True, "0": False}
_MISSING = ("", "~", "null", "none", "nan", ".nan")


@dataclass
class Manifest:
    """The keys of ``koopnet.yaml``, each of which ``docs/formats.md`` describes."""

    total_density: str | None = None
    orbitals: list[str] = field(default_factory=list)
    quantity: str = "auto"
    density_unit: str = "auto"
    occupied: list[bool] | None = None
    spin: list[int] | None = None
    alphas: list[float] | None = None
    hamiltonian: KIHamiltonian | None = None
    source: str = "unknown"
    computed: list[bool] | None = None
    eps_inf: float | None = None
    image_correction: bool = True
    periodic: bool = True
    length_unit: str = "auto"

    def convention(self) -> Convention:
        """A ``source`` such as ``kcp.x/PBEsol`` names the code, and then the functional."""
        code, functional, *_ = *self.source.split("/"), "pbe"
        image = self.periodic, self.image_correction, self.eps_inf
        return Convention(functional_name(functional), *image, code.lower().startswith("kcp"))


def find_manifest(folder: Path) -> Path | None:
    return next((p for p in folder.iterdir() if p.name.lower() in (NAME, "koopnet.yml")), None)


def read_manifest(folder: Path) -> Manifest:
    if (path := find_manifest(folder)) is None:
        return Manifest()
    with reading(path, "manifest"):
        # Every scalar stays a string, since YAML would take 1e-3 or 1D-3 for text anyway.
        entries = _mapping(load_yaml(path, yaml.BaseLoader), [f.name for f in fields(Manifest)])
        manifest = Manifest()
        for key, value in entries.items():
            is_list = key in ("orbitals", "occupied", "spin", "alphas", "hamiltonian", "computed")
            if not isinstance(value, list if is_list else str):
                raise KoopnetError(f"'{key}' must be {'a list' if is_list else 'one value'}")
            setattr(manifest, key, _convert(key, value, folder))
        check_choice("quantity", manifest.quantity, ["auto", "amplitude", "density"])
        check_choice("density_unit", manifest.density_unit, ["auto", "bohr", "angstrom"])
        check_choice("length_unit", manifest.length_unit, ["auto", "bohr", "angstrom"])
        return manifest


def _mapping(value: Any, keys: list[str]) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise KoopnetError(f"expected 'key: value' entries, with keys from {', '.join(keys)}")
    for key in value:
        if key.lower() not in keys:
            raise KoopnetError(f"unknown key '{key}'. {did_you_mean(key, keys)}")
    return {key.lower(): item for key, item in value.items()}


def _convert(key: str, value: Any, folder: Path) -> Any:
    match key:
        case "quantity" | "density_unit" | "length_unit":
            return value.lower()
        case "occupied" | "computed":
            return [_flag(key, word) for word in value]
        case "image_correction" | "periodic":
            return _flag(key, value)
        case "eps_inf":
            return numbers(value).item()
        case "spin":
            return [int(word) for word in value]
        case "alphas":
            return [np.nan if word.lower() in _MISSING else numbers(word).item() for word in value]
        case "hamiltonian":
            blocks = [_mapping(block, ["dft", "correction"]) for block in value]
            h, v = ([_matrix(b[k], folder) for b in blocks] for k in ("dft", "correction"))
            return KIHamiltonian(h, v)
    return value


def _flag(key: str, word: str) -> bool:
    check_choice(key, word.lower(), _BOOLEANS)
    return _BOOLEANS[word.lower()]


def _matrix(value: Any, folder: Path) -> Tensor:
    """A matrix from a list of rows, a list of diagonal elements, or the name of a ``_hr.dat``."""
    if isinstance(value, str):
        return _read_hr(folder / value)
    if all(isinstance(item, str) for item in value):
        return torch.tensor(numbers(" ".join(value))).diag()
    return torch.tensor(np.array([numbers(" ".join(row)) for row in value]))


def _read_hr(path: Path) -> Tensor:
    """The Hamiltonian at Γ, in eV: the sum over lattice vectors, each divided by its degeneracy."""
    with reading(path, "Wannier90 Hamiltonian"):
        data = numbers(read_text(path).lstrip("\n").partition("\n")[2])
        size, count = int(data[0]), int(data[1])
        degeneracies, rows = data[2 : 2 + count], data[2 + count :].reshape(count, size, size, 7)
        elements = (rows[..., 5] + 1j * rows[..., 6]) / degeneracies[:, None, None]
        return torch.tensor(elements.sum(0).T.copy())  # the row index runs fastest
