"""The Gaussian basis of each element: made from its free atom, or named by the user."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from ase import Atoms
from pyscf import gto
from pyscf.pbc import gto as pbc_gto

from koopnet.engine.pseudo.free_atom import FreeAtom, solve_atom
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.elements import ANGULAR
from koopnet.engine.system.system import Basis, System
from koopnet.runtime.errors import KoopnetError

_VALENCE = -1.35  # hartree; deeper shells hardly polarize
_BOUND = -0.03  # hartree; an empty d or f shell below it is part of the conduction band
# The tightest Gaussian of each l over a valence shell's exponent, by the difference in l.
_TIGHTEST = {-2: 1.0, -1: 2.0, 0: 2.0, 1: 3.0}
_SQUEEZED = 0.16  # bohr⁻²; a wider shell shrinks to about this between its neighbours
_RATIOS = {"small": 3.0, "standard": 3.0, "large": 2.4}  # between neighbouring Gaussians


def choose_gaussians(atoms: Atoms, settings: EngineSettings) -> Basis:
    basis = {}
    for symbol in sorted(set(atoms.symbols)):
        atom = solve_atom(settings.pseudo, symbol)
        # In a cell, plane waves do the work of the diffuse functions.
        diffuse = settings.diffuse is None and not atoms.pbc.all()
        name = settings.basis.get(symbol) if isinstance(settings.basis, dict) else settings.basis
        if name:
            shells = _named(symbol, name)
            shells += _beyond(shells) if diffuse else []
        else:
            widest = min(0.04, 0.6 * _outermost(atom)) if diffuse else 0.1
            shells = _from_atom(atom, settings.basis_size, widest)
        basis[symbol] = _with_diffuse(shells, symbol, (settings.diffuse or {}).get(symbol, {}))
    return basis


def to_pyscf(system: System, ke_cutoff: float = 60) -> Any:
    """The PySCF ``Cell`` or ``Mole``, which has the Gaussians alone."""
    atom = list(zip(system.atoms.symbols, system.atoms.get_positions(wrap=True), strict=True))
    shared = {"atom": atom, "basis": system.basis, "pseudo": system.pseudo, "verbose": 0}
    if not system.periodic:
        return gto.M(charge=system.charge, spin=system.unpaired, **shared)
    # PySCF warns of a left-handed cell, and the opposite vectors span the same lattice.
    vectors = np.array(system.atoms.cell) * system.atoms.cell.handedness
    return pbc_gto.M(a=vectors, ke_cutoff=ke_cutoff, precision=1e-6, **shared)


def default_vacuum(symbols: Iterable[str], pseudo: str) -> float:
    """The vacuum in Å: 5, or more for the wide s shells of the alkali and alkaline-earth metals."""
    exponent = min(_outermost(solve_atom(pseudo, symbol)) for symbol in set(symbols))
    return max(5.0, round(1.2 / math.sqrt(exponent), 1))


def _named(symbol: str, name: str) -> list[list[Any]]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # PySCF advertises another package
            return list(gto.basis.load(name, symbol))
    except (RuntimeError, KeyError, ValueError, IndexError):
        raise KoopnetError(
            f"PySCF has no basis {name} for {symbol}. "
            f"Name another with engine.basis='{{{symbol}: NAME}}'."
        ) from None


def _with_diffuse(shells: list[list[Any]], symbol: str, extra: Any) -> list[list[Any]]:
    """The shells in PySCF's order, with the exponents in ``extra`` added."""
    if not isinstance(extra, dict) or not all(
        l in list(ANGULAR) and isinstance(e, int | float) and e > 0 for l, e in extra.items()
    ):
        raise KoopnetError(f"engine.diffuse.{symbol} must look like {{s: 0.07, p: 0.07}}")
    added = [[ANGULAR.index(l), [exponent, 1.0]] for l, exponent in extra.items()]
    return sorted(shells + added, key=lambda shell: shell[0])


def sharpened(shells: list[list[Any]]) -> list[list[Any]]:
    """The shells with one more step at the tight end of each ladder that reshapes an orbital."""
    steps = [
        [l, [_RATIOS["standard"] * max(own[1][0] for own in ladder), 1.0]]
        for l in {shell[0] for shell in shells if len(shell) > 2}
        if (ladder := [shell for shell in shells if shell[0] == l and len(shell) == 2])
    ]
    return sorted(shells + steps, key=lambda shell: shell[0])


def _outermost(atom: FreeAtom) -> float:
    return min(shell.exponent for shell in atom.occupied)


def _from_atom(atom: FreeAtom, size: str, widest: float) -> list[list[Any]]:
    """The atom's orbitals, and ladders of single Gaussians that reshape and polarize them."""
    shells = [
        shell.contraction()
        for shell in atom.shells
        if shell.electrons or (shell.l > 1 and shell.energy < _BOUND)
    ]
    valence = [shell for shell in atom.occupied if shell.energy > _VALENCE]
    highest, large = max(shell.l for shell in valence), size == "large"
    factors = _TIGHTEST | ({2: 2.4} if large else {})
    ratio = _RATIOS[size]
    for l in range(min(highest + max(factors), 4) + 1):
        top = max(factors.get(l - s.l, 0) * max(s.exponent, _SQUEEZED) for s in valence)
        if l <= highest or (l == 1 and _outermost(atom) < _SQUEEZED):
            count = 1 + math.floor(math.log(top / widest, ratio))
        else:
            count = 1 if l > highest + 1 else 1 + (l < 3) + large
        if size != "small" and l == highest + 1 < 3:  # as far out as a compact atom's anion reaches
            count = max(count, 1 + math.floor(math.log(top / _SQUEEZED, ratio)))
        shells += [[l, [top / ratio**step, 1.0]] for step in range(max(1, count))]
    return shells


def _beyond(shells: list[list[Any]]) -> list[list[Any]]:
    """One more s and p function, where a named basis has none wide enough for a molecule's LUMO."""
    widest = {
        l: min((row[0] for shell in shells if shell[0] == l for row in shell[1:]), default=0)
        for l in (0, 1)
    }
    return [[l, [exponent / 3, 1.0]] for l, exponent in widest.items() if 0.08 < exponent < 0.5]
