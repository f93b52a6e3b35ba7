"""Checks of a ground state that do not rest on the choices it was made with."""

from collections.abc import Iterator

import numpy as np
import torch
from ase.geometry import minkowski_reduce
from torch import Tensor

from koopnet.core.errors import KoopnetError, warn
from koopnet.core.grid import shortest_vector
from koopnet.core.units import BOHR, HARTREE
from koopnet.engine.banded import BandedRows, orthonormalize
from koopnet.engine.kohn_sham import KohnSham
from koopnet.engine.levels import Levels
from koopnet.engine.localization import spread_wavevectors
from koopnet.engine.periodic import PeriodicSCF
from koopnet.engine.states import GroundState

_CONFINED = 0.55  # 0.6 to 0.8 in cubic cells of insulators, and 0 to 0.4 in those of metals
_WIDE_GAP, _LARGE_CELL = 2.0 / HARTREE, 7.0 / BOHR
_TOUCHING = 0.1 / HARTREE  # more than at Γ, since the search only samples the zone
_MISSED = 1.0 / HARTREE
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
            orthonormalize(new, waves.mirrored)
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


def check_band_overlap(ground: GroundState, converged: bool = True) -> None:
    """Refuse a metal whose bands happen to leave a gap at Γ, as sodium's do in a small cell."""
    scf = ground.solver
    top, bottom = scf.edges()
    gap, shortest = bottom - top, shortest_vector(scf.system.cell)
    # The search costs several SCFs. Orbitals that localize well need it only in a small cell.
    if (gap > _WIDE_GAP or shortest > _LARGE_CELL) and _confinement(ground) > _CONFINED:
        return
    for highest, lowest in _band_edges(scf):
        top, bottom = max(top, highest), min(bottom, lowest)
        if bottom - top < _TOUCHING:
            raise KoopnetError(
                f"this is a metal, at least in this cell: its DFT gap is {HARTREE * gap:.2f} eV at "
                "Γ, but closes elsewhere in the Brillouin zone. Screening needs an insulator. "
                "If the material is one, Γ alone is too little for this cell: use a supercell."
            )
    if converged and gap - (bottom - top) > _MISSED:
        warn(
            f"Γ of this cell misses the band edges: the DFT gap is {HARTREE * gap:.1f} eV there, "
            f"and {HARTREE * (bottom - top):.1f} over the whole zone. Use a supercell."
        )


def _confinement(ground: GroundState) -> float:
    """From 0 to 1: how much of the loosest occupied state stays occupied after the least kick.

    An insulator's approaches 1 as the cell grows. A kick lifts a metal's off the Fermi surface.
    """
    kicks = torch.complex(*ground.positions.chunk(2))
    weights = spread_wavevectors(ground.system.cell)[1]
    return float((torch.linalg.svdvals(kicks).amin(1) / weights.sqrt()).min())


def _band_edges(scf: PeriodicSCF) -> Iterator[tuple[float, float]]:
    """The highest occupied and lowest empty level at points of the Brillouin zone other than Γ."""
    system, n = scf.system, scf.n_occupied
    # A loose tolerance, since the lattice only suggests where to look.
    special = system.atoms.cell.bandpath(npoints=0, eps=0.02).special_points.values()
    # The thirds are where graphite's bands touch, in a cell of right angles.
    thirds = np.linalg.inv(minkowski_reduce(system.cell.numpy())[1]).T / 3
    for point in (*special, *thirds):
        if np.abs(k := point - point.round()).max() > 1e-3:
            hamiltonian = KohnSham(system, system.waves(torch.tensor(k)), scf.local.shape)
            yield _edges(hamiltonian, system.in_waves(hamiltonian.waves)[0], scf.potential, n)


def _edges(
    hamiltonian: KohnSham, basis: BandedRows, potential: Tensor, n: int
) -> tuple[float, float]:
    # Single precision will do here, with a bolder cut of the dependent combinations.
    matrix = hamiltonian.local_matrix(basis, potential) + hamiltonian.nonlocal_matrix(basis)
    weights, vectors = torch.linalg.eigh(basis.overlap(torch.float32).to(matrix))
    kept = (vectors / weights.abs().sqrt())[:, weights > 1e-4]
    levels = torch.linalg.eigvalsh(kept.mH @ matrix @ kept)
    return float(levels[n - 1]), float(levels[n])
