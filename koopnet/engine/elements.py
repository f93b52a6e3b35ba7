"""Defaults that follow from the elements: basis, grids, and the empty orbitals."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

from ase import Atoms
from pyscf.pbc import gto

from koopnet.core.errors import KoopnetError
from koopnet.engine.settings import EngineSettings

# In PySCF's form: for each element, a list of [l, [exponent, coefficient, ...], ...].
Basis = dict[str, list[list[Any]]]

ANGULAR = "spdf"
_GROUPS = {
    1: "Li Na K Rb Cs",
    2: "Be Mg Ca Sr Ba",
    13: "B Al Ga In Tl",
    14: "C Si Ge Sn Pb",
    15: "N P As Sb Bi",
    16: "O S Se Te Po",
    17: "F Cl Br I At",
    18: "Ne Ar Kr Xe Rn",
}
_GROUP_OF = {symbol: group for group, symbols in _GROUPS.items() for symbol in symbols.split()}
_DILUTE = 25.0  # Å³ an atom; liquid water has 10


def choose_basis(atoms: Atoms, settings: EngineSettings) -> Basis:
    """Without the diffuse functions, a molecule's gap comes out electronvolts too wide."""
    diffuse = settings.diffuse
    if diffuse is None:
        diffuse = {symbol: {"s": 0.07, "p": 0.07} for symbol in ("N", "O", "F")}
        if not atoms.pbc.all() or atoms.get_volume() / len(atoms) > _DILUTE:
            diffuse["H"] = {"s": 0.04}
    basis = {}
    for symbol in sorted(set(atoms.symbols)):
        name = settings.basis.get(symbol) if isinstance(settings.basis, dict) else settings.basis
        extra = diffuse.get(symbol, {})
        if not isinstance(extra, dict) or not all(
            l in list(ANGULAR) and isinstance(e, int | float) and e > 0 for l, e in extra.items()
        ):
            raise KoopnetError(f"engine.diffuse.{symbol} must look like {{s: 0.07, p: 0.07}}")
        shells = _load(symbol, [name] if name else ["gth-dzvp", "gth-dzvp-molopt-sr"])
        shells += [[ANGULAR.index(l), [exponent, 1.0]] for l, exponent in extra.items()]
        basis[symbol] = sorted(shells, key=lambda shell: shell[0])
    return basis


def _load(symbol: str, names: list[str]) -> list[list[Any]]:
    for name in names:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # PySCF advertises another package
                return list(gto.basis.load(name, symbol))
        except (RuntimeError, KeyError, ValueError, IndexError):
            continue
    raise KoopnetError(
        f"PySCF has no basis {' or '.join(names)} for {symbol}. "
        f"Name another with engine.basis='{{{symbol}: NAME}}'."
    )


def _tightest_exponent(basis: Basis) -> float:
    # Hydrogen's tightest primitives carry too little weight to matter.
    return max(
        min(primitive[0], 4.5 if symbol == "H" else math.inf)
        for symbol, shells in basis.items()
        for shell in shells
        for primitive in shell[1:]
    )


def default_cutoff(basis: Basis) -> float:
    """The ground state's density cutoff in hartree: 150 with oxygen, and never below 60."""
    return max(60, 10 * math.ceil(1.8 * _tightest_exponent(basis)))


def default_spacing(basis: Basis) -> float:
    """The grid step in Å for all later steps: 0.15 with oxygen, and never above 0.26."""
    return min(0.26, round(0.43 / math.sqrt(_tightest_exponent(basis)), 2))


def default_n_empty(atoms: Atoms) -> int:
    """The antibonding orbitals of a minimal basis: 2 for H₂O, 15 for benzene, 3 for CsSnI₃."""

    def share(symbol: str) -> float:
        group = _GROUP_OF.get(symbol)
        if group is None:
            return 0.5 if symbol == "H" else 1.0
        return -group / 2 if group <= 2 else 4 - (group - 10) / 2

    return max(1, round(sum(map(share, atoms.symbols))))


def default_projections(atoms: Atoms, n_empty: int) -> Mapping[str, str]:
    """The atomic shells from which the empty orbitals start: those of the cations, if enough."""
    p_block = {symbol for symbol in atoms.symbols if _GROUP_OF.get(symbol, 0) >= 13}
    shells = {"H": "s"} | {symbol: "sp" for symbol in p_block if _GROUP_OF[symbol] <= 14}
    shells |= dict.fromkeys(["Ge", "Sn", "Pb"], "p")  # their s pair is occupied
    count = sum(2 * ANGULAR.index(l) + 1 for s in atoms.symbols for l in shells.get(s, ""))
    return shells if count >= n_empty else dict.fromkeys(p_block, "sp") | shells
