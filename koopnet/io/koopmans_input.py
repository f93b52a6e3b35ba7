"""The JSON input of a ``koopmans`` run: what it says about α, and new inputs made from it."""

import copy
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from koopnet.core.snapshot import Snapshot
from koopnet.io.text import read_text

_LARGEST = 10**7  # bytes; the summaries that koopmans writes are larger, and no inputs
# Each would change which orbitals are computed, or from which α.
_STEERING = (
    *("orbital_groups", "orbital_groups_self_hartree_tol", "orbital_groups_spread_tol"),
    *("alpha_from_file", "calculate_alpha"),
)


def find_input(folder: Path) -> dict[str, Any] | None:
    """The input in or beside a snapshot's folder. Of several, they must agree in what matters."""
    for parent in (folder.absolute(), folder.absolute().parent):
        try:
            paths = sorted(parent.glob("[!.]*.json"))
        except OSError:
            return None
        if found := [(path, content) for path in paths if (content := _load(path))]:
            keys = ("eps_inf", "mp_correction", "functional")
            stated = [[content["workflow"].get(key) for key in keys] for _, content in found]
            return _anchored(*found[0]) if all(values == stated[0] for values in stated) else None
    return None


def labelling_input(
    base: dict[str, Any], snapshot: Snapshot, orbitals: Sequence[int]
) -> dict[str, Any]:
    """One snapshot's input, which computes these orbitals and :func:`always_computed`."""
    result, cells, lists = _single_point(base, snapshot.atoms), math.prod(_k_points(base)), []
    chosen = torch.zeros_like(snapshot.spin)
    chosen[list(orbitals)] = 1
    for spin in snapshot.spin.unique().tolist():
        # The input lists one cell's orbitals, and the supercell repeats those of each filling.
        blocks = [chosen[(snapshot.spin == spin) & (snapshot.occupied == f)] for f in (True, False)]
        own = torch.cat([block.view(cells, -1).amax(0) for block in blocks if len(block)])
        lists.append((spin * (len(own) + 1) + own * torch.arange(1, len(own) + 1)).tolist())
        # A group of their own would cost the rest one more calculation.
        last = len(blocks[0]) // cells - 1
        lists[-1] = [
            group if keep else lists[-1][last] for group, keep in zip(lists[-1], own, strict=True)
        ]
    groups = lists if len(lists) > 1 else lists[0]
    result["workflow"] |= {"orbital_groups": groups, "calculate_bands": False}
    return result


def always_computed(snapshot: Snapshot) -> list[int]:
    """koopmans computes the last occupied orbital of each group, and so that of each spin."""
    filled = [snapshot.occupied & (snapshot.spin == spin) for spin in (0, 1)]
    return [int(mask.nonzero()[-1]) for mask in filled if mask.any()]


def final_input(base: dict[str, Any], snapshot: Snapshot, alphas: Tensor) -> dict[str, Any]:
    """One snapshot's input for the final calculation alone, with these α."""
    result = _single_point(base, snapshot.atoms)
    # kcp.x always has two channels.
    guess = [alphas[snapshot.spin == spin].tolist() for spin in (0, snapshot.spin.max())]
    result["workflow"] |= {"calculate_alpha": False, "alpha_guess": guess}
    return result


def _k_points(content: dict[str, Any]) -> list[int]:
    block = content.get("kpoints", {})
    return [1, 1, 1] if block.get("gamma_only") else list(map(int, block.get("grid", [1, 1, 1])))


def _primitive(supercell: Atoms, grid: list[int]) -> Atoms:
    """The first copy of each atom."""
    fractions = supercell.get_scaled_positions(wrap=False) * grid
    offsets = abs((fractions[:, None] - fractions + 0.5) % 1 - 0.5).max(2)
    return supercell[~np.tril(offsets < 1e-4, -1).any(1)]


def _single_point(base: dict[str, Any], atoms: Atoms) -> dict[str, Any]:
    result = copy.deepcopy(base)
    result.pop("ml", None)
    workflow = {key: value for key, value in result["workflow"].items() if key not in _STEERING}
    result["workflow"] = workflow | {"task": "singlepoint"}
    if workflow.get("functional") == "all":
        result["workflow"]["functional"] = "ki"
    block = result["atoms"]
    if "snapshots" in block.get("atomic_positions", {}):
        atoms = _primitive(atoms, _k_points(base))
        sites = [[s, *p] for s, p in zip(atoms.symbols, atoms.positions.tolist(), strict=True)]
        block["atomic_positions"] = {"units": "angstrom", "positions": sites}
    return result


def _anchored(path: Path, content: dict[str, Any]) -> dict[str, Any]:
    """With its paths absolute, so that it can run in another folder."""
    if folder := content["workflow"].get("pseudo_directory"):
        content["workflow"]["pseudo_directory"] = str(path.parent / str(folder))
    return content


def _load(path: Path) -> dict[str, Any] | None:
    try:
        content = json.loads(read_text(path)) if path.stat().st_size < _LARGEST else None
    except (OSError, ValueError):
        return None
    blocks = (
        [content.get(key) for key in ("workflow", "atoms")] if isinstance(content, dict) else [0]
    )
    return content if all(isinstance(block, dict) for block in blocks) else None
