"""A snapshot's levels, unfolded onto the perfect crystal's bands at any k-point.

In the carried Wannier functions, a snapshot's Hamiltonian differs from the perfect supercell's
by a matrix of short range. That difference is added to the converged crystal's Hamiltonian. So
what the small cell gets wrong in both drops out.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.core.hamiltonian import spinor_matrix
from koopnet.core.nearest_images import NearestImages
from koopnet.core.tiling import Tiling
from koopnet.engine.bands.tight_binding import Hoppings
from koopnet.engine.record import Record


class Unfolded(NamedTuple):
    """The M levels of a snapshot that one k-point of the crystal has a part in, in eV.

    Attributes:
        bands: (m,), the perfect crystal's levels there.
        levels: (M,).
        weights: (m, M), the share of each of the crystal's states that lies in each level.
        vectors: (M, M), the levels' states as columns.
    """

    bands: Tensor
    levels: Tensor
    weights: Tensor
    vectors: Tensor


def hamiltonian_of(record: Record, alphas: Tensor) -> Tensor:
    """(M, M) between a snapshot's orbitals, or between spinors."""
    matrix = torch.block_diag(*record.hamiltonian.dft) + corrections_of(record) * alphas
    matrix = (matrix + matrix.T) / 2
    return matrix if record.spin_orbit is None else spinor_matrix(matrix, record.spin_orbit[0])


def corrections_of(record: Record) -> Tensor:
    """The unscreened KI potential between all orbitals."""
    return torch.block_diag(*record.hamiltonian.correction).double()


class Unfolding:
    """For the snapshots of one supercell.

    Args:
        tiling: That supercell.
        lattice: (3, 3), the crystal's cell in bohr.
        centers: (m, 3), those of its Wannier functions or spinors, as :class:`Hoppings` has them.
        cells: (M,), the cell of each of a snapshot's.
        kinds: (M,), which of the crystal's each one is.
        blocks: The sizes of the blocks into which a snapshot's Hamiltonian falls.
    """

    def __init__(
        self,
        tiling: Tiling,
        lattice: Tensor,
        centers: Tensor,
        cells: Tensor,
        kinds: Tensor,
        blocks: list[int],
    ) -> None:
        self.tiling, self.kinds, self.blocks = tiling, kinds, blocks
        self._images, self._cells = NearestImages(tiling, lattice, centers), cells

    def at(self, k: Tensor, crystal: Hoppings, change: Tensor) -> Unfolded:
        """With a snapshot's ``change`` (M, M) of the Hamiltonian of the ``crystal``."""
        folded = self._folded(k, crystal)
        bands, states = torch.linalg.eigh(folded.sum(0))
        matrix = (self._whole(folded) + change * self.phases(k)).to(torch.cfloat)
        blocks = (rows.split(self.blocks, 1)[i] for i, rows in enumerate(matrix.split(self.blocks)))
        levels, vectors = zip(*map(torch.linalg.eigh, blocks), strict=True)
        whole = torch.block_diag(*vectors)
        weights = (states[self.kinds].mH.to(whole) @ whole).abs().square() / len(self.tiling)
        return Unfolded(bands, torch.cat(levels).double(), weights.double(), whole)

    def phases(self, k: Tensor) -> Tensor:
        """(M, M), the factors that take a matrix from the supercell's Γ to k."""
        return self._whole(self._images.phases(k))

    def _folded(self, k: Tensor, model: Hoppings) -> Tensor:
        """(N, m, m), ⟨i in cell R|H|j⟩ with the phases of k."""
        terms = model.matrices * torch.exp(2j * math.pi * (model.cells.double() @ k))[:, None, None]
        blocks = terms.new_zeros(len(self.tiling), *terms.shape[1:])
        return blocks.index_add_(0, self.tiling.index(-model.cells), terms)

    def _whole(self, blocks: Tensor) -> Tensor:
        separations = self.tiling.separations[self._cells[:, None], self._cells]
        return blocks[separations, self.kinds[:, None], self.kinds]
