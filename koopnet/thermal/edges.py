"""The band edges of a snapshot, as the peaks of its spectral function.

The lowest empty level will not do. It is the lowest of a split set, or a state of the tail, and
falls without end as the cell grows.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.engine.record import Record
from koopnet.thermal.reference import Reference
from koopnet.thermal.spectral import BROADENING
from koopnet.thermal.supercells import nearby_point
from koopnet.thermal.unfolding import hamiltonian_of

_RIVALS, _WITHIN = 2, 0.4  # other valleys, up to so many eV from the edge, that might overtake it
_DEGENERATE = 0.03  # eV
_WINDOW = 3.0  # times the peak's own width, so that a split level counts whole
_STEPS = 100


class Valley(NamedTuple):
    """A maximum of the top valence band, or a minimum of the lowest conduction band.

    Attributes:
        side: 0 for the first, and 1 for the second.
        star: (s, 3), its equivalent k-points, with one of each k and −k.
        energy: In eV from the valence band's top, in the perfect crystal.
    """

    side: int
    star: Tensor
    energy: float


class Peak(NamedTuple):
    """A peak of the spectral function, in eV.

    Attributes:
        shift: From the perfect crystal's level.
        slopes: (orbitals,), its derivative in each α.
        weight: The share of the spectral function that the peak has.
    """

    shift: float
    slopes: Tensor
    weight: float


class Edges:
    """Compares snapshots with the perfect supercell, which has the labels of one cell.

    A snapshot's record must have all its α.

    Attributes:
        valleys: The two band edges, and then their rivals.
        perfect: The perfect supercell's DFT and KI Hamiltonian.
    """

    def __init__(self, reference: Reference, perfect: Record) -> None:
        self.reference, self.valleys = reference, _valleys(reference)
        copied = replace(perfect, representatives=reference.originals[reference.kinds])
        perfect = copied.with_alphas(perfect.alphas)
        self.perfect = [self.hamiltonian(perfect, ki) for ki in (False, True)]

    def hamiltonian(self, record: Record, ki: bool = True) -> Tensor:
        """A snapshot's KI Hamiltonian, or else its DFT one."""
        return hamiltonian_of(record, record.alphas if ki else torch.zeros_like(record.alphas))

    def gap_slopes(self, record: Record) -> Tensor:
        """The derivative (orbitals,) of the gap in each α."""
        top, bottom = (self.peak(record, valley).slopes for valley in self.valleys[:2])
        return bottom - top

    def peak(self, record: Record, valley: Valley, ki: bool = True) -> Peak:
        unfolding, spins = self.reference.unfolding, 1 + self.reference.bands.spin_orbit
        hamiltonian = self.hamiltonian(record, ki)
        potential = torch.kron(record.potentials[0].double(), torch.eye(spins))
        offsets, weights, slopes = [], [], []
        for k in valley.star:
            phases = unfolding.phases(k)
            found = unfolding(self.perfect[ki] * phases, hamiltonian * phases)
            edge = self._edge_states(valley.side, k)
            own = (edge.mH @ found.states).norm(dim=0).topk(edge.shape[1]).indices
            offsets.append(found.levels - found.bands[own].mean())
            weights.append(found.weights[own].mean(0) / len(valley.star))
            if ki:
                images = found.vectors.mH @ (potential * phases).to(found.vectors)
                slopes.append((images * found.vectors.T).real.unflatten(1, (-1, spins)).sum(2))
        energies, shares = torch.cat(offsets), torch.cat(weights)
        inside = _peak_weights(energies, shares)
        mixture = inside / inside.sum()
        gradient = mixture @ torch.cat(slopes).double() if ki else torch.zeros_like(record.alphas)
        return Peak(float(mixture @ energies), gradient, float(inside.sum()))

    def _edge_states(self, side: int, k: Tensor) -> Tensor:
        """The converged crystal's degenerate set, (m, d). The supercell's order may differ."""
        levels, states = torch.linalg.eigh(self.reference.model.at(k[None])[0])
        edge = levels[self.reference.bands.n_occupied - 1 + side]
        return states[:, (levels - edge).abs() < _DEGENERATE]


def _valleys(reference: Reference) -> list[Valley]:
    bands, symmetry, edges, rivals = reference.bands, reference.crystal.symmetry, [], []

    def star(k: Tensor) -> Tensor:
        """A k-point of the supercell stands in if one is near, since its levels are exact."""
        near = nearby_point(reference.tiling, reference.crystal.cell, k)
        images = (k if near is None else near) @ symmetry.rotations
        if near is not None:  # a supercell of low symmetry lacks some images
            folded = images @ reference.tiling.matrix.T
            images = images[(folded - folded.round()).abs().amax(1) < 1e-6]
        none = replace(symmetry, rotations=torch.eye(3).double()[None])
        return images[none.representatives(images).unique()]

    for side, sign in enumerate((-1, 1)):
        edge, levels = side * bands.gap, bands.ki[:, bands.n_occupied - 1 + side]
        edges.append(Valley(side, star(bands.edge_points[1, side]), edge))
        heights = sign * (levels - edge)
        lowest = heights == -torch.max_pool1d(-heights[None], 21, 1, 10)[0]
        first = symmetry.representatives(bands.k_points)
        found = first[lowest & (heights > _DEGENERATE) & (heights < _WITHIN)].unique()
        for index in found[heights[found].argsort()][:_RIVALS]:
            rivals.append(Valley(side, star(bands.k_points[index]), float(levels[index])))
    return edges + rivals


def _peak_weights(energies: Tensor, weights: Tensor) -> Tensor:
    """The weights within a Gaussian window, once that has climbed to the top of their peak."""
    strong = weights.square() / weights.square().sum()  # which leaves out the long, faint tails
    center = strong @ energies
    width = max(_WINDOW * float(strong @ (energies - center).square()) ** 0.5, BROADENING)
    for _ in range(_STEPS):
        inside = weights * torch.exp(-(((energies - center) / width) ** 2) / 2)
        center = inside @ energies / inside.sum()
    return inside
