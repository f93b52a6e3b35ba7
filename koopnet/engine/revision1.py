"""The defaults of ``engine.revision=1``, with which stored runs of that revision resume.

They suit water, small molecules and CsSnI₃. Nothing here may change.
"""

import math
from collections.abc import Mapping
from typing import Any

from ase import Atoms

from koopnet.core.errors import KoopnetError
from koopnet.engine.basis import ANGULAR, Basis, load_basis, named_basis, with_diffuse
from koopnet.engine.elements import group
from koopnet.engine.settings import EngineSettings

_DILUTE = 25.0  # Å³ an atom; liquid water has 10


def choose_basis(atoms: Atoms, settings: EngineSettings) -> Basis:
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


def spacing(basis: Basis) -> float:
    """In Å: 0.15 with oxygen, and never above 0.26."""
    return min(0.26, round(0.43 / math.sqrt(_tightest_exponent(basis)), 2))


def n_empty(atoms: Atoms) -> int:
    """2 for H₂O, 15 for benzene, 3 for CsSnI₃."""

    def share(symbol: str) -> float:
        column = group(symbol)
        if symbol in ("H", "He") or 2 < column < 13:
            return 0.5 if symbol == "H" else 1.0
        return -column / 2 if column <= 2 else 4 - (column - 10) / 2

    return max(1, round(sum(map(share, atoms.symbols))))


def projections(atoms: Atoms, count: int) -> Mapping[str, str]:
    """The atomic shells from which the empty orbitals start: those of the cations, if enough."""
    p_block = {symbol for symbol in atoms.symbols if group(symbol) >= 13} - {"He"}
    shells = {"H": "s"} | {symbol: "sp" for symbol in p_block if group(symbol) <= 14}
    shells |= dict.fromkeys(["Ge", "Sn", "Pb"], "p")  # their s pair is occupied
    found = sum(2 * ANGULAR.index(l) + 1 for s in atoms.symbols for l in shells.get(s, ""))
    return shells if found >= count else dict.fromkeys(p_block, "sp") | shells


def atomic_functions(mol: Any, shells: Mapping[str, str]) -> list[int]:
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
