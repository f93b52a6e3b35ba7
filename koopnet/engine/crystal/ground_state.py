"""A crystal's ground state on a mesh of k-points, and its Bloch states anywhere."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from koopnet.core.errors import KoopnetError
from koopnet.core.progress import progress
from koopnet.core.supercell import Supercell
from koopnet.core.units import HARTREE
from koopnet.engine.ground_state import (
    SMALLEST_GAP,
    check_basis,
    check_levels,
    check_size,
    density_cutoff,
    with_enough_waves,
)
from koopnet.engine.levels import Levels
from koopnet.engine.periodic import PeriodicSCF
from koopnet.engine.plane_waves import PlaneWaves
from koopnet.engine.settings import EngineSettings
from koopnet.engine.symmetry import Symmetry
from koopnet.engine.system import System


class BlochStates(NamedTuple):
    """All states at one k-point. They are real if −k is k again.

    Attributes:
        energies: (states,) in hartree.
        values: (states, points) in the primitive cell, with exp(ik·r), each row of norm 1.
        coefficients: (basis, states).
        overlap: (basis, basis).
    """

    energies: Tensor
    values: Tensor
    coefficients: Tensor
    overlap: Tensor


@dataclass(frozen=True, eq=False)
class CrystalState:
    """``system`` is the primitive cell, and ``potential`` its self-consistent local potential."""

    system: System
    symmetry: Symmetry
    supercell: Supercell
    potential: Tensor

    @property
    def n_occupied(self) -> int:
        return self.system.electrons // 2

    def levels(self, k: Tensor) -> Levels:
        return Levels(self.system, tuple(self.potential.shape), k).solve(self.potential)

    def bloch_states(self) -> list[BlochStates]:
        """At the supercell's ``half`` of the k-points."""
        states = []
        for k in progress(self.supercell.k_points[self.supercell.half], "Bloch states"):
            levels = self.levels(k)
            values = on_grid(levels.waves, levels.lowest(), self.system.shape)
            coefficients = levels.to_functions @ levels.vectors
            states.append(BlochStates(levels.energies, values, coefficients, levels.overlap))
        return states


def on_grid(waves: PlaneWaves, rows: Tensor, shape: tuple[int, ...]) -> Tensor:
    """(b, points), with the factor exp(ik·r)."""
    values = waves.to_grid(rows, shape).mul_(waves.phases(shape))
    return values.real.contiguous() if waves.mirrored else values


def solve_crystal(
    system: System, symmetry: Symmetry, supercell: Supercell, settings: EngineSettings
) -> CrystalState:
    """The same as that of the whole supercell at Γ."""
    kept = symmetry.keeping(supercell)
    points = kept.irreducible(supercell.k_points)

    def solve(trial: System) -> PeriodicSCF:
        scf = PeriodicSCF(trial, settings.xc, density_cutoff(trial, settings), points, kept.scalar)
        check_size(min(len(levels.basis) for levels in scf.levels), trial)
        converged = scf.solve(settings.scf_tolerance, settings.max_cycles)
        check_gap(gap := HARTREE * (scf.edges()[1] - scf.edges()[0]))
        check_levels(trial, float(scf.levels[0].energies[0]), gap, converged, settings)
        return scf

    scf, error = with_enough_waves(system, solve)
    check_basis(error)
    return CrystalState(scf.system, symmetry, supercell, scf.potential)


def check_gap(gap: float) -> None:
    """``gap`` is the base functional's, in eV."""
    if gap < SMALLEST_GAP:
        raise KoopnetError(
            f"the DFT gap vanishes ({gap:.2f} eV), and screening needs an insulator. This is a "
            "metal, a magnet, or a semiconductor whose gap the base functional closes, like InAs."
        )
