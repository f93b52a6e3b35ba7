"""The error that the basis leaves in the gap, against all plane waves below the cutoff."""

import torch
from torch import Tensor

from koopnet.engine.basis.truncated_rows import TruncatedRows
from koopnet.engine.scf.eigensolver import Levels

_REFINEMENTS = 6
_EMPTY = 3  # states refined beside the highest occupied one
_NEAR = 64  # virtuals that are kept whole while they are


def basis_error(levels: Levels, potential: Tensor, n: int) -> float:
    """How far the gap above ``n`` levels moves, in hartree, once its edges may use all plane waves.

    It is Davidson's method at the converged potential, started from the whole basis.
    """
    waves, basis, size = levels.waves, levels.basis, len(levels.basis)
    kinetic, generator = waves.kinetic.float(), torch.Generator().manual_seed(0)
    # Smooth noise finds a level that the basis misses altogether, whatever its symmetry.
    trials = torch.randn(2, len(waves), generator=generator) * torch.exp(-3 * kinetic)
    if waves.mirrored and not waves.real:
        trials = torch.complex(trials + trials.flip(1), trials - trials.flip(1))
    start = levels.vectors
    extra, border = trials[:0].to(basis.dtype), start.new_zeros(size, 0)
    edge = torch.eye(size, min(size, n + _EMPTY), dtype=start.dtype)[:, n - 1 :]

    for _ in range(_REFINEMENTS):
        states = basis.combine((start @ edge[:size]).T) + edge[size:].T.to(extra) @ extra
        images = levels.hamiltonian(states, potential)
        residuals = images - (images * states.conj()).sum(1, keepdim=True) * states
        new = torch.cat([residuals / (kinetic + 1), trials])
        for _ in range(2):
            # Rounding adds i times a real function, which no real overlap would take out again.
            new = waves.real_part(new / new.norm(dim=1, keepdim=True))
            new = new - basis.combine(basis.project(new).T) - new @ extra.mH @ extra
            TruncatedRows(waves, [waves.cutoff], [new]).orthonormalize()
        extra, trials = torch.cat([extra, new]), trials[:0]
        images = levels.hamiltonian(new, potential)
        column = [start.mH @ basis.project(images).to(start), waves.inner(extra, images).to(start)]
        border = _bordered(border, torch.cat(column))
        energies, vectors = _lower_levels(levels.energies, border, n)
        # Follow the state itself: its unrefined partners would hide how far it has come down.
        weights = vectors[n - 1, :n].conj() / vectors[n - 1, :n].norm()
        edge = torch.column_stack([vectors[:, :n] @ weights, vectors[:, n : n + _EMPTY]])
    before = levels.energies[n] - levels.energies[n - 1]
    return float(energies[n] - weights.abs() ** 2 @ energies[:n] - before)


def _bordered(border: Tensor, columns: Tensor) -> Tensor:
    """The last columns of a Hermitian matrix, once it has these further ones."""
    below = columns[len(border) - border.shape[1] : len(border)].mH
    return torch.cat([torch.cat([border, below]), columns], dim=1)


def _lower_levels(diagonal: Tensor, border: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """The eigenpairs near the gap, of a diagonal matrix with a border (states + m, m).

    Of the far virtuals, it needs only the combinations that the border mixes into the band edges.
    """
    near, size = min(n + _NEAR, len(diagonal)), len(diagonal)
    mixed = [border[near:size] / (diagonal[near:, None] - diagonal[i] + 0.01) for i in (n - 1, n)]
    far = torch.linalg.qr(torch.cat(mixed, dim=1)).Q
    inner = torch.block_diag(diagonal[:near].diag(), (far.mH * diagonal[near:]) @ far)
    border = torch.cat([border[:near], far.mH @ border[near:size], border[size:]])
    matrix = torch.cat([torch.cat([inner, border[: len(inner)].mH]), border], dim=1)
    energies, vectors = torch.linalg.eigh(matrix)
    low, high, own = vectors.split([near, far.shape[1], border.shape[1]])
    return energies, torch.cat([low, far @ high, own])
