"""How much of a band lies in each element's s, p, d and f orbitals."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from koopnet.engine.bands.interpolation import Spectrum
from koopnet.engine.basis.expansion import in_waves
from koopnet.engine.pseudo.free_atom import solve_atom
from koopnet.engine.system.elements import ANGULAR, valence_shells
from koopnet.engine.system.system import System
from koopnet.numerics.products import gram, matmul


class Character:
    """The projection of states on the free atoms' orbitals, made orthonormal by Löwdin's method.

    Those are the occupied shells and the valence shells. ``names`` are such as ``Ga p``.
    """

    def __init__(self, system: System) -> None:
        basis = {symbol: _shells(system.pseudo, symbol) for symbol in system.basis}
        self.system = replace(system, basis=basis, free=0.0, tail=0.0)
        owners = [
            f"{symbol} {ANGULAR[l]}"
            for symbol in system.atoms.symbols
            for l, *_ in basis[symbol]
            for _ in range(2 * l + 1)
        ]
        self.names = list(dict.fromkeys(owners))
        self._members = torch.tensor([[owner == name for owner in owners] for name in self.names])

    def operators(self, spectrum: Spectrum) -> Tensor:
        """The projectors between its KI states, (names, m, m)."""
        projections = spectrum.projections(self._orbitals(spectrum.levels.waves.k))
        members = self._members.to(projections)
        operators = torch.einsum("isa,ca,jsa->cij", projections.conj(), members, projections)
        return operators.to(torch.cfloat)

    def at_gamma(self, rows: Tensor) -> Tensor:
        """The shares (m, names) of a cell's real states (m, waves)."""
        return (rows @ self._orbitals(None).T).square() @ self._members.T.float()

    def _orbitals(self, k: Tensor | None) -> Tensor:
        _, rows = in_waves(self.system, torch.eye(self._members.shape[1]), k)
        weights, turn = torch.linalg.eigh(gram(rows))
        return matmul(turn / weights.clamp(min=1e-6).sqrt() @ turn.mH, rows)


def _shells(pseudo: str, symbol: str) -> list[list[Any]]:
    atom, shells = solve_atom(pseudo, symbol), []
    for l, letter in enumerate(ANGULAR):
        of_l = [shell for shell in atom.shells if shell.l == l]
        occupied = [shell for shell in of_l if shell.electrons]
        shells += occupied or of_l * (letter in valence_shells(symbol))
    return [shell.contraction() for shell in shells]
