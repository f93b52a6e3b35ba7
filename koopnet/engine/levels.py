"""The Kohn-Sham levels of a periodic cell at one k-point.

Each basis function is a fixed sum of plane waves, and every matrix comes from those sums. So the
basis spans a part of a plane-wave calculation, and no level can fall below that calculation's,
however nearly dependent the functions are.
"""

import torch
from torch import Tensor

from koopnet.engine.kohn_sham import KohnSham
from koopnet.engine.system import System

_DEPENDENT = 1e-6  # the overlap eigenvalue below which a combination is dropped
_FAR = 0.1  # of an orbital's weight
_COLUMNS = 8192  # plane waves in double precision at once


class Levels:
    """``vectors`` (states, states) give the orbitals in the orthonormal rows of ``basis``.

    They are real wherever the orbitals can be. There are none before the first :meth:`solve`.

    Args:
        system: It must have a plane-wave cutoff.
        shape: That of the potential's grid.
        k: As for :class:`PlaneWaves`.
    """

    def __init__(self, system: System, shape: tuple[int, ...], k: Tensor | None = None) -> None:
        self.waves = system.waves(k)
        self.hamiltonian = KohnSham(system, self.waves, shape)
        self.basis = system.in_waves(self.waves)
        self.overlap, self.to_functions = orthonormalize(self.basis, self.waves.mirrored)

    def solve(self, potential: Tensor) -> "Levels":
        self.matrix = self._exact = self.hamiltonian.matrix(self.basis, potential)
        self._known = potential
        self.energies, self.vectors = torch.linalg.eigh(self.matrix)
        return self

    def lowest(self, count: int | None = None) -> Tensor:
        """(count, waves)."""
        return self.vectors[:, :count].T.to(self.basis.dtype) @ self.basis

    def follow(self, potential: Tensor, lowest: Tensor, filled: int) -> None:
        """Let only the ``lowest`` orbitals feel the new potential, at a fraction of the cost.

        The rest of the matrix is out of date, and serves as the preconditioner. That fails if a
        filled orbital moves far, as when d levels cross, and then the whole is built anew.
        """
        old = self.vectors[:, : len(lowest)]
        images = self.hamiltonian.local(lowest, potential - self._known)
        change = self.waves.inner(self.basis, images) + (self._exact - self.matrix) @ old
        change = (change - old @ (old.mH @ change) / 2) @ old.mH
        self.matrix = self.matrix + change + change.mH
        self.energies, self.vectors = torch.linalg.eigh(self.matrix)
        if ((old.mH @ self.vectors[:, :filled]).norm(dim=0).square() < 1 - _FAR).any():
            self.solve(potential)


def orthonormalize(rows: Tensor, real: bool = True) -> tuple[Tensor, Tensor]:
    """In place, perhaps to fewer rows. Returns their overlap, and the transform (old, new).

    ``real`` says that the overlap is, whatever the rows are.
    """
    columns = torch.view_as_real(rows).flatten(1) if real and rows.is_complex() else rows
    wide = torch.promote_types(columns.dtype, torch.float64)
    overlap = torch.zeros(len(rows), len(rows), dtype=wide)
    for part in columns.split(_COLUMNS, dim=1):
        values = part.to(wide)
        if real:  # NumPy sees that the product is symmetric
            overlap += torch.from_numpy(values.numpy() @ values.numpy().T)
        else:
            overlap += (values @ values.mH).T
    weights, vectors = torch.linalg.eigh(overlap)
    transform = (vectors / weights.clamp(min=_DEPENDENT).sqrt())[:, weights > _DEPENDENT]
    for part in columns.split(_COLUMNS, dim=1):
        part[: transform.shape[1]] = transform.T @ part.to(wide)
    rows.resize_(transform.shape[1], rows.shape[1])
    return overlap, transform
