"""A crystal's optical dielectric tensor, which needs more k-points than its screening does."""

import math
from functools import reduce

import torch
from torch import Tensor

from koopnet.core.progress import progress
from koopnet.core.units import HARTREE
from koopnet.engine import lda
from koopnet.engine.coulomb import Coulomb
from koopnet.engine.crystal.cell import supercell_of_width
from koopnet.engine.crystal.ground_state import CrystalState, check_gap
from koopnet.engine.dielectric import field_response
from koopnet.engine.kohn_sham import KohnSham
from koopnet.engine.levels import Levels

_STEP = 2e-3  # bohr⁻¹, of the finite difference in k
_WIDTH = 9.0  # Å, of the mesh for the widest gaps


def crystal_dielectric(ground: CrystalState, gap: float) -> Tensor:
    """(3, 3), with local fields. A narrow DFT ``gap``, in eV, gets a finer mesh."""
    system, symmetry = ground.system, ground.symmetry
    mesh = supercell_of_width(symmetry, _WIDTH * (1 + max(gap, 0.5) ** -0.5))
    # Half a step off Γ, whose low transitions would count for far too much.
    chi = _Uniform(ground, mesh.k_points + 0.5 / torch.tensor(mesh.repeats))
    coulomb = Coulomb(system, dtype=torch.float32)
    local = torch.add(*lda.kernels(chi.total)).float() / 2

    def kernel(densities: Tensor) -> Tensor:
        return chi.symmetric(coulomb(densities) + local * densities)

    return symmetry.tensor(field_response(chi, kernel, chi.dipoles, system))


class _Uniform:
    """The response to three periodic potentials that turn like x, y and z."""

    def __init__(self, ground: CrystalState, points: Tensor) -> None:
        system, n = ground.system, ground.n_occupied
        self.symmetry, self.shape, self.voxel = ground.symmetry, system.shape, system.voxel
        self.states: list[tuple[Tensor, Tensor]] = []
        gaps, dipoles, total = [], [], torch.zeros(math.prod(system.shape))
        for k, weight in progress(ground.symmetry.irreducible(points), "ε∞"):
            levels = ground.levels(k)
            rows, energies = levels.lowest(), levels.energies.float()
            check_gap(HARTREE * float(energies[n] - energies[n - 1]))
            gaps.append(energies[n:] - energies[:n, None])
            dipoles.append(-1j * weight**0.5 * _velocities(ground, levels, rows) / gaps[-1])
            values = levels.waves.to_grid(rows, system.shape)
            self.states.append((weight**0.5 * values[:n], values[n:]))
            total += 2 * weight * values[:n].abs().square().sum(0)
        self.total = self.symmetry.scalar(total.view(self.shape)).flatten().double() / self.voxel
        self.gaps = torch.cat(gaps, dim=1).repeat_interleave(2, dim=1)[:, None]
        self.dipoles = _as_elements(dipoles)

    def symmetric(self, values: Tensor) -> Tensor:
        return self.symmetry.vector(values.unflatten(1, self.shape)).flatten(1)

    def matrix_elements(self, potentials: Tensor) -> Tensor:
        return _as_elements([(potentials[:, None] * j) @ a.mH for j, a in self.states])

    def densities(self, elements: Tensor) -> Tensor:
        amplitudes = (elements * (4 / self.voxel / self.gaps)).transpose(0, 1).contiguous()
        blocks = torch.view_as_complex(amplitudes.unflatten(2, (-1, 2)))
        parts = zip(blocks.split([len(a) for _, a in self.states], dim=2), self.states, strict=True)
        terms = ((x @ a * j.conj()).real.sum(1) for x, (j, a) in parts)
        return self.symmetric(reduce(torch.add, terms))


def _velocities(ground: CrystalState, levels: Levels, rows: Tensor) -> Tensor:
    """⟨a|∂H/∂k|j⟩ as (3, occupied, virtual)."""
    occupied, virtual = rows[: ground.n_occupied], rows[ground.n_occupied :]
    start = levels.hamiltonian.add_fixed(occupied, torch.zeros_like(occupied))
    moved = [
        KohnSham(ground.system, levels.waves.moved(step), levels.hamiltonian.shape)
        for step in _STEP * torch.eye(3)
    ]
    return torch.stack([h.add_fixed(occupied, -start) for h in moved]) @ virtual.mH / _STEP


def _as_elements(blocks: list[Tensor]) -> Tensor:
    """From (3, occupied, virtual) at each k-point to real numbers (occupied, 3, many)."""
    return torch.view_as_real(torch.cat(blocks, dim=2)).flatten(2).transpose(0, 1)
