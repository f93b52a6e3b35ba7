"""The velocity ∂H/∂k, to which the kinetic and the nonlocal term contribute."""

from collections.abc import Iterator

import torch
from torch import Tensor

from koopnet.engine.basis.plane_waves import PlaneWaves
from koopnet.engine.system.system import System
from koopnet.engine.terms.kohn_sham import KohnSham

_STEP = 2e-3  # bohr⁻¹, of the finite difference in k


def velocities(system: System, hamiltonian: KohnSham, rows: Tensor) -> Iterator[Tensor]:
    """−i ∂H/∂k along x, y and z in turn, applied to ``rows`` (n, waves). Real ones stay real."""
    waves = hamiltonian.waves
    if waves.real:  # from cos + sin to exponentials, and back
        complex_waves = PlaneWaves(system.cell, waves.cutoff, torch.zeros(3, dtype=torch.float64))
        same = KohnSham.of(system, complex_waves, hamiltonian.shape)
        for result in velocities(system, same, ((1 - 1j) * rows + (1 + 1j) * rows.flip(1)) / 2):
            yield waves.from_exponentials(result)
        return
    start = hamiltonian.add_fixed(rows, torch.zeros_like(rows))
    for step in _STEP * torch.eye(3):
        moved = KohnSham.of(system, waves.moved(step), hamiltonian.shape)
        yield moved.add_fixed(rows, -start).mul_(-1j / _STEP)
