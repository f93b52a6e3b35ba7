"""Spin-orbit coupling, between orbitals that were made without it.

The term is Σ_c i A_c σ_c, with Pauli's matrices σ. Each A is real and antisymmetric between real
orbitals. It is in hartree, and its three components come first.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import torch
from pyscf import gto
from torch import Tensor

from koopnet.engine.basis.expansion import in_waves
from koopnet.engine.basis.gaussians import to_pyscf
from koopnet.engine.basis.plane_waves import PlaneWaves
from koopnet.engine.pseudo.cutoff import pseudo_at_cutoff
from koopnet.engine.pseudo.gth import Array, load_pseudo
from koopnet.engine.system.system import System
from koopnet.engine.terms.projectors import Channels, couplings_of, projectors_in_waves


def spin_orbit_in_waves(
    system: System, waves: PlaneWaves, overlaps: Callable[[Tensor], Tensor]
) -> Tensor:
    """A as (3, n, n), between orbitals that have those ``overlaps`` (n, f) with rows (f, waves)."""
    channels = {
        s: pseudo_at_cutoff(system.pseudo, s, waves.cutoff).spin_orbit for s in system.basis
    }
    return _between(system, channels, overlaps(projectors_in_waves(system, channels, waves)).mH)


def spin_orbit_in_basis(system: System, coefficients: Tensor, k: Tensor | None) -> Tensor:
    """The spin-orbit term between orbitals (basis, n) at one k-point, or in a molecule."""
    if system.cutoff is not None:
        waves, rows = in_waves(system, coefficients, k)
        return spin_orbit_in_waves(system, waves, lambda functions: rows.conj() @ functions.T)
    channels = {s: load_pseudo(system.pseudo, s).spin_orbit for s in system.basis}
    mol, overlaps = to_pyscf(system), [np.zeros((0, len(coefficients)))]
    for symbol, position in zip(system.atoms.symbols, mol.atom_coords(), strict=True):
        for shell in (s for channel in channels[symbol].values() for s in channel.contractions()):
            projector = gto.M(atom=[("He", position)], basis=[shell], unit="bohr")
            overlaps.append(gto.intor_cross("int1e_ovlp", projector, mol))
    return _between(
        system, channels, torch.tensor(np.concatenate(overlaps)) @ coefficients.double()
    )


def _between(system: System, channels: Channels, projections: Tensor) -> Tensor:
    """The term between orbitals, from their ``projections`` ⟨projector|orbital⟩."""
    parts = [couplings_of(system, channels, partial(_angular_momentum, axis)) for axis in range(3)]
    projections = projections.to(torch.promote_types(projections.dtype, torch.float64))
    return projections.mH @ torch.stack(parts).to(projections) @ projections / 2


@cache
def _angular_momentum(axis: int, l: int) -> Array:
    """L/i, which is −r × ∇, between PySCF's real harmonics."""
    return -gto.M(atom="He", basis=[[l, [1.0, 1.0]]]).intor("int1e_cg_irxp")[axis]
