"""A snapshot's levels, unfolded onto the perfect crystal's bands at any k-point.

The carried Wannier functions are copies of the crystal's, one set in each cell. So a Bloch state of
the crystal has the same amplitudes in every cell, and its weight in a level is a plain overlap.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from koopnet.core.hamiltonian import screened, spinor_matrix
from koopnet.engine.bands.tight_binding import Hoppings
from koopnet.engine.record import Record
from koopnet.numerics.nearest_images import NearestImages
from koopnet.numerics.supercell import Tiling


class Unfolded(NamedTuple):
    """The M levels of a snapshot that one k-point of the crystal has a part in, in eV.

    Attributes:
        bands: (m,), the perfect crystal's levels there.
        states: (m, m), its states as columns.
        levels: (M,).
        vectors: (M, M), their states as columns.
        weights: (m, M), the share of each of the crystal's states that lies in each level.
    """

    bands: Tensor
    states: Tensor
    levels: Tensor
    vectors: Tensor
    weights: Tensor


def hamiltonian_of(record: Record, alphas: Tensor) -> Tensor:
    """The KI Hamiltonian (M, M) between a snapshot's orbitals, or between spinors."""
    matrix = (record.dft + screened(record.potentials, record.exchange, alphas))[0]
    matrix = (matrix + matrix.T) / 2
    return matrix if record.spin_orbit is None else spinor_matrix(matrix, record.spin_orbit[0])


class Unfolding:
    """The unfolding of the snapshots of one supercell.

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
        self._images = NearestImages(tiling, lattice, centers)
        self._places = tiling.separations[cells[:, None], cells], kinds[:, None], kinds

    def __call__(self, perfect: Tensor, snapshot: Tensor) -> Unfolded:
        """The unfolded levels, from two Hamiltonians (M, M) at one k-point."""
        sums = one_hot(self.kinds).to(perfect) / len(self.tiling) ** 0.5
        bands, states = torch.linalg.eigh(sums.T @ perfect @ sums)
        rows = snapshot.to(torch.cfloat).split(self.blocks)
        blocks = (row.split(self.blocks, 1)[index] for index, row in enumerate(rows))
        levels, vectors = zip(*map(torch.linalg.eigh, blocks), strict=True)
        whole = torch.block_diag(*vectors)
        weights = ((sums @ states).mH.to(whole) @ whole).abs().square().double()
        return Unfolded(bands, states, torch.cat(levels).double(), whole, weights)

    def phases(self, k: Tensor) -> Tensor:
        """The factors that take a matrix from the supercell's Γ to k, (M, M)."""
        return self._whole(self._images.phases(k))

    def repeated(self, model: Hoppings, k: Tensor) -> Tensor:
        """A crystal's Hamiltonian in the supercell, with all its reach, (M, M)."""
        terms = model.matrices * torch.exp(2j * math.pi * (model.cells.double() @ k))[:, None, None]
        blocks = terms.new_zeros(len(self.tiling), *terms.shape[1:])
        return self._whole(blocks.index_add_(0, self.tiling.index(-model.cells), terms))

    def periodic(self, matrix: Tensor) -> Tensor:
        """The mean of a ``matrix`` (M, M) over the translations from cell to cell."""
        size = len(self.kinds) // len(self.tiling)
        blocks = matrix.new_zeros(len(self.tiling), size, size)
        return self._whole(blocks.index_put_(self._places, matrix / len(blocks), accumulate=True))

    def _whole(self, blocks: Tensor) -> Tensor:
        return blocks[self._places]
