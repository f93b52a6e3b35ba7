"""A system's basis functions as sums of plane waves, and its orbitals on the grid."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from koopnet.engine.basis.plane_waves import PlaneWaves
from koopnet.engine.basis.real_space import sample
from koopnet.engine.basis.truncated_rows import TruncatedRows
from koopnet.engine.pseudo.cutoff import DENSITY_RATIO, default_cutoff
from koopnet.engine.pseudo.transforms import GaussianTransforms
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.system import System

_FREE = {"small": 0.7, "standard": 0.7, "large": 1.2}  # hartree
_DILUTE = 40.0  # Å³ an atom, beyond which more vacuum brings no more plane waves
_FEW_ATOMS = 25  # cells with fewer atoms may have as many plane waves as this number would
_TAIL = 1e-5  # of a Gaussian's weight, in a cell of more atoms than that
_HARD = 30.0  # hartree
_SHELLS = (0.3, 0.42, 0.56, 0.72, 0.86, 1.0)  # of the largest wavenumber


def with_plane_waves(system: System, settings: EngineSettings) -> System:
    cutoff = default_cutoff(system.basis, system.pseudo, settings.basis_size)
    room = _DILUTE * max(len(system.atoms), _FEW_ATOMS) / system.atoms.get_volume()
    free = _FREE[settings.basis_size] * min(1, room) ** (2 / 3)
    return replace(
        system,
        cutoff=max(cutoff, (settings.ke_cutoff or 0) / DENSITY_RATIO),
        free=free if settings.diffuse is None else 0.0,
        tail=_TAIL if len(system.atoms) > _FEW_ATOMS else 0.0,
    )


def tail_of_crystal(system: System) -> float:
    """Cutting the smooth functions short pays in all but the smallest and softest crystals."""
    return _TAIL if (system.cutoff or 0) > _HARD or len(system.atoms) > 3 else 0.0


def plane_waves(system: System, k: Tensor | None = None) -> PlaneWaves:
    assert system.cutoff is not None
    return PlaneWaves(system.cell, system.cutoff, k)


def expand(system: System, waves: PlaneWaves) -> tuple[TruncatedRows, Tensor]:
    """The basis as rows of ``waves``, and each row's index among the basis functions."""
    cutoffs, functions, reach = _plan(system, waves.cutoff)
    slow = torch.zeros(int((waves.nominal < system.free).sum()), dtype=torch.long)
    last = torch.cat([*(reach[symbol] for symbol in system.atoms.symbols), slow])

    blocks = []
    for shell, members in enumerate(waves.shells(cutoffs)):
        part = waves.only(members)
        vectors = part.vectors.numpy()
        transforms = {s: torch.from_numpy(own(vectors)) for s, own in functions[shell].items()}
        rows = part.place(transforms, system.atoms, system.free)
        blocks.append(rows[_sharpest_first(last[last >= shell])] if system.tail else rows)
    return TruncatedRows(waves, cutoffs, blocks), _sharpest_first(last)


def evaluate(system: System, coefficients: Tensor, k: Tensor | None = None) -> Tensor:
    """Orbitals (n, points) at one k-point from coefficients (basis, n), as rows of norm ≈ 1."""
    if system.cutoff is None:
        return sample(system, coefficients)
    waves, rows = in_waves(system, coefficients, k)
    return waves.orbitals(rows, system.shape)


def in_waves(system: System, coefficients: Tensor, k: Tensor | None) -> tuple[PlaneWaves, Tensor]:
    """The orbitals as (n, waves), with those waves."""
    basis, order = expand(system, waves := plane_waves(system, k))
    return waves, basis.combine(coefficients[order].T)


@lru_cache(maxsize=4)
def _plan(
    system: System, cutoff: float
) -> tuple[list[float], list[dict[str, GaussianTransforms]], dict[str, Tensor]]:
    """The shells' cutoffs, the functions that reach each, and each function's last, at any k."""
    cutoffs = [cutoff * step**2 for step in (_SHELLS if system.tail else (1,))]
    cutoffs = [inner for inner in cutoffs[:-1] if inner > system.free] + cutoffs[-1:]
    atoms = {symbol: GaussianTransforms(shells) for symbol, shells in system.basis.items()}
    last = {symbol: _last_shell(atom, cutoffs, system.tail) for symbol, atom in atoms.items()}
    functions = [{s: atoms[s].only(last[s] >= i) for s in atoms} for i in range(len(cutoffs))]
    return cutoffs, functions, {s: torch.from_numpy(last[s].repeat(atoms[s].sizes)) for s in atoms}


def _sharpest_first(last_shells: Tensor) -> Tensor:
    return last_shells.argsort(descending=True, stable=True)


def _last_shell(atom: GaussianTransforms, cutoffs: Sequence[float], tail: float) -> np.ndarray:
    """The last shell of waves that each of an atom's radial functions reaches."""
    g = np.linspace(0, math.sqrt(2 * cutoffs[-1]), 400)
    weights = np.abs(atom(np.outer(g, [0, 0, 1])) * g).T ** 2
    weights = np.add.reduceat(weights, atom.sizes.cumsum() - atom.sizes, axis=1)
    beyond = np.array([weights[g**2 > 2 * cutoff].sum(0) for cutoff in cutoffs[:-1]])
    # The atom's own orbitals hold the electrons, and single Gaussians only correct them.
    allowed = np.where(atom.contracted, tail / 100, tail)
    return (beyond.reshape(-1, len(allowed)) > allowed * weights.sum(0)).sum(0)
