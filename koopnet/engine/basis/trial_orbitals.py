"""The minimal basis of atomic orbitals, from which the empty orbitals start."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from ase.data import atomic_numbers
from torch import Tensor

from koopnet.engine.basis.expansion import evaluate
from koopnet.engine.pseudo.free_atom import solve_atom
from koopnet.engine.system.elements import ANGULAR, group, valence_shells
from koopnet.engine.system.system import System
from koopnet.runtime.errors import KoopnetError

_WIDEST = 0.25  # bohr⁻²; a free atom's wider shells overlap their neighbours too much to tell apart
_RYDBERG = 0.06  # bohr⁻², for the s shell outside a rare gas


def trial_orbitals(system: System, shells: Mapping[str, str] | None, k: Tensor | None) -> Tensor:
    """The Bloch sums of those ``shells`` of each element, or of its valence shells, (m, points)."""
    basis = {s: _gaussians(s, system.pseudo, shells) for s in set(system.atoms.symbols)}
    atoms = system.atoms[[bool(basis[symbol]) for symbol in system.atoms.symbols]]
    trial = replace(system, atoms=atoms, basis={s: basis[s] for s in atoms.symbols}, free=0.0)
    size = sum(2 * l + 1 for symbol in atoms.symbols for l, _ in basis[symbol])
    return evaluate(trial, torch.eye(size), k) if size else torch.empty(0, math.prod(system.shape))


def _gaussians(symbol: str, pseudo: str, shells: Mapping[str, str] | None) -> list[list[Any]]:
    """A Gaussian for each shell."""
    atom = solve_atom(pseudo, symbol)
    functions: list[list[Any]] = []
    if shells is None and group(symbol) == 18:
        functions.append([0, [_RYDBERG, 1.0]])
    for letter in valence_shells(symbol) if shells is None else str(shells.get(symbol) or ""):
        if letter not in ANGULAR or (letter == "f" and atomic_numbers[symbol] < 55):
            raise KoopnetError(
                f"engine.projections: {symbol} has no '{letter}' shell. Write {{H: s, Sn: p}}, say."
            )
        of_l = [shell for shell in atom.shells if ANGULAR[shell.l] == letter]
        shell = ([shell for shell in of_l if shell.electrons] or of_l)[-1]
        functions.append([shell.l, [max(shell.exponent, _WIDEST), 1.0]])
    return sorted(functions, key=lambda function: function[0])
