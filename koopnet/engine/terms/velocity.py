"""The velocity ∂H/∂k, to which the kinetic and the nonlocal term contribute."""

import torch
from torch import Tensor

from koopnet.engine.basis.plane_waves import PlaneWaves
from koopnet.engine.system.system import System
from koopnet.engine.terms.kohn_sham import KohnSham

_STEP = 2e-3  # bohr⁻¹, of the finite difference in k


def velocity(system: System, hamiltonian: KohnSham, rows: Tensor, axis: int) -> Tensor:
    """−i ∂H/∂k along a Cartesian axis, applied to ``rows`` (n, waves). It keeps real ones real."""
    waves = hamiltonian.waves
    if waves.real:  # from cos + sin to exponentials, and back
        complex_waves = PlaneWaves(system.cell, waves.cutoff, torch.zeros(3, dtype=torch.float64))
        same = KohnSham(system, complex_waves, hamiltonian.shape)
        result = velocity(system, same, ((1 - 1j) * rows + (1 + 1j) * rows.flip(1)) / 2, axis)
        return result.real - result.imag
    moved = KohnSham(system, waves.moved(_STEP * torch.eye(3)[axis]), hamiltonian.shape)
    start = hamiltonian.add_fixed(rows, torch.zeros_like(rows))
    return moved.add_fixed(rows, start.neg_()).mul_(-1j / _STEP)
