"""The Kohn-Sham levels of a periodic cell at one k-point.

Each basis function is a fixed sum of plane waves, and every matrix comes from those sums. So the
basis spans a part of a plane-wave calculation, and no level can fall below that calculation's,
however nearly dependent the functions are.
"""

import torch
from torch import Tensor

from koopnet.engine.basis.expansion import expand, plane_waves
from koopnet.engine.system.system import System
from koopnet.engine.terms.kohn_sham import KohnSham
from koopnet.numerics.products import eigh, matmul

_FAR = 0.1  # of an orbital's weight
SOLVED_WHOLE = 500  # states, up to which one diagonalization costs less than the rest of a cycle
_NEAREST = 0.05  # hartree, the least transition energy in the preconditioner


class Levels:
    """The levels at one k-point, whose ``vectors`` (basis, states) are in the rows of ``basis``.

    They are real wherever the orbitals can be. There are none before the first :meth:`solve`, and
    after :meth:`follow` there may be only the lower ones.

    Args:
        system: It must have a plane-wave cutoff.
        shape: That of the potential's grid.
        k: As for :class:`PlaneWaves`.
        step: As for :meth:`PlaneWaves.moved`.
    """

    def __init__(
        self,
        system: System,
        shape: tuple[int, ...],
        k: Tensor | None = None,
        step: Tensor | None = None,
    ) -> None:
        waves = plane_waves(system, k)
        self.waves = waves if step is None else waves.moved(step)
        self.hamiltonian = KohnSham.of(system, self.waves, shape)
        self.basis, order = expand(system, self.waves)
        overlap, transform = self.basis.orthonormalize()
        back = order.argsort()
        self.overlap, self.to_functions = overlap[back[:, None], back], transform[back]
        self.lift: Tensor | None = None
        self._nonlocal = self.hamiltonian.nonlocal_matrix(self.basis)

    def solve(self, potential: Tensor) -> "Levels":
        matrix = self.hamiltonian.local_matrix(self.basis, potential).add_(self._nonlocal)
        self.energies, self.vectors = eigh(matrix)
        self._solved = potential, self.energies, self.vectors
        # Both in terms of the states of this solution.
        self._matrix = self.energies.to(matrix).diag()
        self._mixing = torch.eye(len(matrix), dtype=matrix.dtype)
        return self

    def raise_by(self, states: Tensor, matrix: Tensor) -> None:
        """Add a ``matrix`` (m, m) between some of the states, and keep it as the ``lift``."""
        self.energies[states], turn = eigh(self.energies[states].diag() + matrix)
        self.vectors[:, states] = self.vectors[:, states] @ turn
        self.lift = matrix.new_zeros(len(self.energies), len(self.energies))
        self.lift[states[:, None], states] = turn.mH @ matrix @ turn

    def lowest(self, count: int | None = None) -> Tensor:
        """The lowest orbitals, (count, waves)."""
        return self.basis.combine(self.vectors[:, :count].T)

    def overlaps(self, functions: Tensor) -> Tensor:
        """⟨state|function⟩ as (states, f), of rows (f, waves) that are real if the states are."""
        return matmul(self.vectors.mH, self.basis.project(functions).to(self.vectors))

    def follow(self, potential: Tensor, lowest: Tensor, filled: int) -> None:
        """Let only the ``lowest`` orbitals feel the new potential, at a fraction of the cost.

        The rest of the matrix is out of date, and serves as the preconditioner. That fails if a
        filled orbital moves far, as when d levels cross, and then the whole is built anew.
        """
        known, energies, vectors = self._solved
        old = self._mixing[:, : len(lowest)].contiguous()
        change = self.basis.project(self.hamiltonian.local(lowest, potential - known))
        images = matmul(vectors.mH, change.to(vectors)) + energies[:, None] * old
        change = images - matmul(self._matrix, old)
        change = matmul(change - old @ (old.mH @ change) / 2, old.mH)
        self._matrix.add_(change).add_(change.mH)

        self.energies, self._mixing = _lower_states(self._matrix, old, images, filled)
        if ((old.mH @ self._mixing[:, :filled]).norm(dim=0).square() < 1 - _FAR).any():
            self.solve(potential)
        else:
            self.vectors = matmul(vectors, self._mixing)


def _lower_states(
    matrix: Tensor, guess: Tensor, images: Tensor, filled: int
) -> tuple[Tensor, Tensor]:
    """Eigenpairs of a nearly diagonal matrix, from a ``guess`` and one Davidson step."""
    if len(matrix) <= max(SOLVED_WHOLE, 2 * guess.shape[1]):
        return eigh(matrix)
    levels, rotation = eigh(guess.mH @ images)
    residuals = images @ rotation - guess @ rotation * levels
    corrections = residuals / (matrix.diag().real[:, None] - levels).clamp(min=_NEAREST)
    # The filled states are mostly the guess itself. An empty one may have left it altogether.
    corrections[:filled] = 0
    space = torch.linalg.qr(torch.cat([guess, corrections], dim=1)).Q
    energies, rotation = eigh(matmul(space.mH, matmul(matrix, space)))
    return energies, matmul(space, rotation)
