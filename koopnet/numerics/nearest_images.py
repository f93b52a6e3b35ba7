"""Wannier interpolation. A supercell leaves open which image of a function is meant."""

import itertools
import math

import torch
from torch import Tensor

from koopnet.numerics.grid import reduced
from koopnet.numerics.supercell import Supercell, Tiling

_AS_NEAR = 0.05  # bohr


class NearestImages:
    """The map of each element ⟨i in cell R|…|j⟩ to the nearest images of i, in equal shares.

    Args:
        supercell: The repeats of the ``cell`` (3, 3), which is in bohr.
        centers: (n, 3), those of the functions in units of the cell's vectors.

    Attributes:
        places: The indices (R, i, j) of each image's element.
        cells: (images, 3), where it lies.
        shares: (images,).
    """

    def __init__(self, supercell: Supercell | Tiling, cell: Tensor, centers: Tensor) -> None:
        whole, pairs = supercell.matrix @ cell, centers[:, None] - centers
        lattice = (reduced(whole) @ cell.inverse()).round()
        offsets = supercell.cells[:, None, None] + pairs
        offsets = offsets - (offsets @ lattice.inverse()).round() @ lattice
        steps = torch.tensor(list(itertools.product((-1, 0, 1), repeat=3))).double()
        offsets = offsets[..., None, :] + steps @ lattice
        distances = (offsets @ cell).norm(dim=-1)
        nearest = distances < distances.amin(-1, keepdim=True) + _AS_NEAR
        self.places, self._shape = nearest.nonzero(as_tuple=True)[:3], nearest.shape[:3]
        self.cells = (offsets[nearest] - pairs[self.places[1:]]).round()
        self.shares = 1 / nearest.sum(-1).double()[self.places]

    def phases(self, k: Tensor) -> Tensor:
        """The factor of each element in a Bloch sum at any k, (N, n, n)."""
        terms = self.shares * torch.exp(-2j * math.pi * (self.cells @ k))
        return terms.new_zeros(self._shape).index_put_(self.places, terms, accumulate=True)

    def at(self, k: Tensor, blocks: Tensor) -> Tensor:
        """The matrix (n, n) between the Bloch sums at any k, from the elements (N, n, n)."""
        return (blocks * self.phases(k)).sum(0)
