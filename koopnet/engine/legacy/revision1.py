"""Revision 1, which suits water, small molecules and CsSnI₃."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ase import Atoms
from torch import Tensor

from koopnet.engine.basis.expansion import with_plane_waves
from koopnet.engine.basis.gaussians import load_basis, named_basis, to_pyscf, with_diffuse
from koopnet.engine.scf.cell import solve_cell
from koopnet.engine.scf.checks import POOR_BASIS, check_basis
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.scf.molecule import check_pyscf, pyscf_gap, pyscf_states, run_pyscf
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.elements import ANGULAR, group
from koopnet.engine.system.system import Basis, System
from koopnet.engine.wannier.empty_subspace import Localization
from koopnet.runtime.errors import KoopnetError

_DILUTE = 25.0  # Å³ an atom; liquid water has 10


def gaussians(atoms: Atoms, settings: EngineSettings) -> Basis:
    if settings.basis_size != "standard":
        raise KoopnetError(
            "engine.basis_size sizes the engine's own basis, so it cannot go with engine.revision=1"
        )
    diffuse = settings.diffuse
    if diffuse is None:
        diffuse = {symbol: {"s": 0.07, "p": 0.07} for symbol in ("N", "O", "F")}
        if not atoms.pbc.all() or atoms.get_volume() / len(atoms) > _DILUTE:
            diffuse["H"] = {"s": 0.04}
    basis = {}
    for symbol in sorted(set(atoms.symbols)):
        name = named_basis(symbol, settings)
        shells = load_basis(symbol, [name] if name else ["gth-dzvp", "gth-dzvp-molopt-sr"])
        basis[symbol] = with_diffuse(shells, symbol, diffuse.get(symbol, {}))
    return basis


def ke_cutoff(basis: Basis) -> float:
    """In hartree: 150 with oxygen, and never below 60."""
    return max(60, 10 * math.ceil(1.8 * _tightest_exponent(basis)))


def spacing(basis: Basis, pseudo: str) -> float:
    """In Å: 0.15 with oxygen, and never above 0.26."""
    return min(0.26, round(0.43 / math.sqrt(_tightest_exponent(basis)), 2))


def solve_on_multigrid(
    system: System, settings: EngineSettings, guess: Sequence[Tensor] | None
) -> list[GroundState]:
    """Its matrices are inexact, so a new solution is held against that in plane waves."""
    from pyscf.pbc import dft as pbc_dft  # slow to import

    reference = None
    if guess is None:
        plain = replace(settings, diffuse=None, ke_cutoff=None)
        reference = solve_cell(with_plane_waves(system, plain), plain)[0].gap
    cell = to_pyscf(system, settings.ke_cutoff or ke_cutoff(system.basis))
    solver = pbc_dft.RKS(cell, xc=settings.xc).multigrid_numint()
    run_pyscf(system, solver, settings, guess)
    gap = pyscf_gap(system, solver)
    if reference is not None:
        check_basis(
            abs(gap - reference),
            f"engine.revision=1 gives a DFT gap of {gap:.2f} eV where a complete basis has "
            f"{reference:.2f}. Start a new run, in another output and without that setting.",
            good=POOR_BASIS,
        )
    check_pyscf(system, solver, settings)
    return pyscf_states(system, solver)


def _n_empty(atoms: Atoms, charge: int) -> int:
    """2 for H₂O, 15 for benzene, 3 for CsSnI₃."""

    def share(symbol: str) -> float:
        column = group(symbol)
        if symbol in ("H", "He") or 2 < column < 13:
            return 0.5 if symbol == "H" else 1.0
        return -column / 2 if column <= 2 else 4 - (column - 10) / 2

    return max(1, round(sum(map(share, atoms.symbols))))


def _atomic_overlaps(ground: GroundState, count: int, settings: EngineSettings) -> list[Tensor]:
    shells: Mapping[str, str] | None = settings.projections
    if shells is None:
        shells = _projections(ground.system.atoms, count)
    atomic = ground.gamma.overlap[:, _atomic_functions(ground.solver.mol, shells)]
    return [ground.gamma.coefficients[:, ground.n_occupied :].T @ atomic]


def _projections(atoms: Atoms, count: int) -> Mapping[str, str]:
    """The atomic shells from which the empty orbitals start: those of the cations, if enough."""
    p_block = {symbol for symbol in atoms.symbols if group(symbol) >= 13} - {"He"}
    shells = {"H": "s"} | {symbol: "sp" for symbol in p_block if group(symbol) <= 14}
    shells |= dict.fromkeys(["Ge", "Sn", "Pb"], "p")  # their s pair is occupied
    found = sum(2 * ANGULAR.index(l) + 1 for s in atoms.symbols for l in shells.get(s, ""))
    return shells if found >= count else dict.fromkeys(p_block, "sp") | shells


def _atomic_functions(mol: Any, shells: Mapping[str, str]) -> list[int]:
    """An atom's first contracted function of each angular momentum is its atomic orbital."""
    starts = mol.ao_loc_nr()
    functions: list[int] = []
    for atom in range(mol.natm):
        symbol = mol.atom_pure_symbol(atom)
        first = {ANGULAR[min(mol.bas_angular(s), 3)]: s for s in mol.atom_shell_ids(atom)[::-1]}
        for l in str(shells.get(symbol) or ""):
            if l not in first:
                raise KoopnetError(f"engine.projections: {symbol} has no '{l}' shell")
            functions += range(starts[first[l]], starts[first[l]] + 2 * ANGULAR.index(l) + 1)
    return functions


def _tightest_exponent(basis: Basis) -> float:
    # Hydrogen's tightest primitives carry too little weight to matter.
    return max(
        min(primitive[0], 4.5 if symbol == "H" else math.inf)
        for symbol, shells in basis.items()
        for shell in shells
        for primitive in shell[1:]
    )


LOCALIZATION = Localization(
    _n_empty, _atomic_overlaps, window=(0.0, 0.1), checked=False, even=False
)
