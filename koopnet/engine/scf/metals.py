"""A gap at the k-points of the SCF may close between them."""

from collections.abc import Iterator

import numpy as np
import torch
from ase.geometry import minkowski_reduce

from koopnet.engine.scf.checks import check_gap, no_gap
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.terms.position import spread_wavevectors
from koopnet.numerics.grid import shortest_vector
from koopnet.numerics.units import BOHR, HARTREE

_CONFINED = 0.55  # 0.6 to 0.8 in cubic cells of insulators, and 0 to 0.4 in those of metals
_WIDE_GAP, _LARGE_CELL = 2.0, 7.0 / BOHR  # eV and bohr
_TOUCHING = 0.1  # eV; more than at Γ, since the search only samples the zone


def check_whole_zone(ground: GroundState) -> None:
    """Refuse a metal whose bands happen to leave a gap at Γ, as sodium's do in a small cell."""
    system = ground.system
    if system.crystal or not system.n_occupied:  # a crystal's bands have been sampled already
        check_gap(system, ground.gap)
        return
    top, bottom = ground.edges
    # The search costs several SCFs. Orbitals that localize well need it only in a small cell.
    roomy = ground.gap > _WIDE_GAP or shortest_vector(system.cell) > _LARGE_CELL
    if roomy and _confinement(ground) > _CONFINED:
        return
    for highest, lowest in _band_edges(ground):
        top, bottom = max(top, highest), min(bottom, lowest)
        if bottom - top < _TOUCHING:
            raise no_gap(
                system,
                f"the DFT gap is {ground.gap:.2f} eV at Γ, but closes elsewhere in the zone",
                "If the material is one, Γ alone is too little for this cell: use a supercell.",
            )


def _confinement(ground: GroundState) -> float:
    """The share of the loosest occupied state that stays occupied after the least kick.

    An insulator's approaches 1 as the cell grows. A kick lifts a metal's off the Fermi surface.
    """
    kicks = torch.complex(*ground.positions.chunk(2))
    weights = spread_wavevectors(ground.system.cell)[1]
    return float((torch.linalg.svdvals(kicks).amin(1) / weights.sqrt()).min())


def _band_edges(ground: GroundState) -> Iterator[tuple[float, float]]:
    """The highest occupied and lowest empty level in eV, at some k-points other than Γ."""
    system, n = ground.system, ground.n_occupied
    # A loose tolerance, since the lattice only suggests where to look.
    special = system.atoms.cell.bandpath(npoints=0, eps=0.02).special_points.values()
    # The thirds are where graphite's bands touch, in a cell of right angles.
    thirds = np.linalg.inv(minkowski_reduce(system.cell.numpy())[1]).T / 3
    for point in (*special, *thirds):
        if np.abs(k := point - point.round()).max() > 1e-3:
            top, bottom = HARTREE * ground.at(torch.tensor(k)).energies[n - 1 : n + 1]
            yield float(top), float(bottom)
