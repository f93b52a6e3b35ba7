"""Checks of a ground state that do not rest on the choices it was made with."""

from collections.abc import Iterator

import numpy as np
import torch
from ase.geometry import minkowski_reduce
from torch import Tensor

from koopnet.core.errors import KoopnetError, warn
from koopnet.core.grid import shortest_vector
from koopnet.core.units import BOHR, HARTREE
from koopnet.engine.kohn_sham import KohnSham
from koopnet.engine.levels import Levels, orthonormalize
from koopnet.engine.localization import spread_wavevectors
from koopnet.engine.periodic import PeriodicSCF

_CONFINED = 0.55  # 0.6 to 0.8 in cubic cells of insulators, and 0 to 0.4 in those of metals
_WIDE_GAP, _LARGE_CELL = 2.0 / HARTREE, 7.0 / BOHR
_TOUCHING = 0.1 / HARTREE  # more than at Γ, since the search only samples the zone
_MISSED = 1.0 / HARTREE
_REFINEMENTS = 6
_EMPTY = 3  # states refined beside the highest occupied one


def basis_error(levels: Levels, potential: Tensor, n: int) -> float:
    """How far the gap above ``n`` levels moves, in hartree, once its edges may use all plane waves.

    It is Davidson's method at the converged potential, started from the whole basis.
    """
    waves, basis, size = levels.waves, levels.basis, len(levels.basis)
    kinetic, generator = waves.kinetic.float(), torch.Generator().manual_seed(0)
    # Smooth noise finds a level that the basis misses altogether, whatever its symmetry.
    trials = torch.randn(2, len(waves), generator=generator) * torch.exp(-3 * kinetic)
    wide = torch.promote_types(basis.dtype, torch.float64)
    extra, matrix, start = basis[:0], levels.matrix.to(wide), levels.vectors.to(wide)
    vectors, top = start, start[:, n - 1]

    for _ in range(_REFINEMENTS):
        edge = torch.cat([top[:, None], vectors[:, n : n + _EMPTY]], dim=1).T.to(basis.dtype)
        states = edge[:, :size] @ basis + edge[:, size:] @ extra
        images = levels.hamiltonian(states, potential)
        residuals = images - (images * states.conj()).sum(1, keepdim=True) * states
        new = torch.cat([residuals / (kinetic + 1), trials])
        for _ in range(2):
            new /= new.norm(dim=1, keepdim=True)
            new = new - new @ basis.mH @ basis - new @ extra.mH @ extra
            orthonormalize(new, waves.real)
        extra, trials = torch.cat([extra, new]), trials[:0]
        images = levels.hamiltonian(new, potential)
        column = torch.cat([images @ basis.mH, images @ extra.mH], dim=1).T.to(wide)
        matrix = torch.cat([torch.cat([matrix, column[: len(matrix)].mH]), column], dim=1)
        energies, vectors = torch.linalg.eigh(matrix)
        # Follow the state itself: its unrefined partners would hide how far it has come down.
        weights = vectors[:size, :n].mH @ start[:, n - 1]
        weights /= weights.norm()
        top = vectors[:, :n] @ weights
    before = levels.energies[n] - levels.energies[n - 1]
    return float(energies[n] - weights.abs() ** 2 @ energies[:n] - before)


def check_band_overlap(scf: PeriodicSCF, converged: bool = True) -> None:
    """Refuse a metal whose bands happen to leave a gap at Γ, as sodium's do in a small cell."""
    top, bottom = scf.edges()
    gap, shortest = bottom - top, shortest_vector(scf.system.cell)
    # The search costs several SCFs. Orbitals that localize well need it only in a small cell.
    if (gap > _WIDE_GAP or shortest > _LARGE_CELL) and _confinement(scf) > _CONFINED:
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


def _confinement(scf: PeriodicSCF) -> float:
    """From 0 to 1: how much of the loosest occupied state stays occupied after the least kick.

    An insulator's approaches 1 as the cell grows. A kick lifts a metal's off the Fermi surface.
    """
    system, (levels,) = scf.system, scf.levels
    orbitals = levels.waves.to_grid(levels.lowest(scf.n_occupied), system.shape)
    kicks = [
        torch.complex(
            *((orbitals * part(phase).float()) @ orbitals.T for part in (torch.cos, torch.sin))
        )
        for phase in spread_wavevectors(system.cell)[0] @ system.points().T
    ]
    return float(torch.linalg.svdvals(torch.stack(kicks)).min())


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
            yield _edges(hamiltonian, system.in_waves(hamiltonian.waves), scf.potential, n)


def _edges(hamiltonian: KohnSham, basis: Tensor, potential: Tensor, n: int) -> tuple[float, float]:
    # Single precision will do here, with a bolder cut of the dependent combinations.
    matrix = hamiltonian.matrix(basis, potential)
    weights, vectors = torch.linalg.eigh(hamiltonian.waves.inner(basis, basis).to(matrix))
    kept = (vectors / weights.abs().sqrt())[:, weights > 1e-4]
    levels = torch.linalg.eigvalsh(kept.mH @ matrix @ kept)
    return float(levels[n - 1]), float(levels[n])
