"""Functions that share a centre, as an atom's d functions do. The spread leaves them mixed."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from koopnet.numerics.grid import short_distances


class Site(NamedTuple):
    """The indices (m,) of its functions, and the cells (m, 3) that bring each to the first."""

    members: Tensor
    moves: Tensor

    def phases(self, k_points: Tensor) -> Tensor:
        """The phases (k, m) that move the functions' Bloch sums to the site."""
        return torch.exp(-2j * math.pi * (k_points @ self.moves.T))


def shared_sites(centers: Tensor, cell: Tensor, within: float) -> Iterator[Site]:
    """The sites of fractional ``centers`` (n, 3) that lie ``within`` that distance."""
    near = short_distances(centers, centers, cell) < within
    sites = torch.from_numpy(connected_components(near.numpy())[1])
    for site in (sites.bincount() > 1).nonzero()[:, 0]:
        members = (sites == site).nonzero()[:, 0]
        yield Site(members, (centers[members[0]] - centers[members]).round())


def crystal_field(hamiltonian: Tensor, apart: float) -> tuple[Tensor, ...]:
    """A site's eigenvectors as columns, in sets whose levels lie that far ``apart``."""
    levels, vectors = torch.linalg.eigh(hamiltonian)
    return vectors.tensor_split((levels.diff() > apart).nonzero()[:, 0] + 1, dim=1)
