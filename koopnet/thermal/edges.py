"""The band edges of a snapshot, as the peaks of its spectral function.

The lowest empty level will not do. It is the lowest of a split set, or a state of the tail, and
falls without end as the cell grows.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.engine.bands.band_structure import BandStructure
from koopnet.engine.bands.tight_binding import Hoppings
from koopnet.engine.record import Record
from koopnet.engine.system.symmetry import Symmetry
from koopnet.thermal.learning import AlphaModel
from koopnet.thermal.unfolding import corrections_of, hamiltonian_of

_RIVALS, _WITHIN = 2, 0.4  # other valleys, up to so many eV from the edge, that might overtake it
_DEGENERATE = 0.03  # eV
# The window's width over the coupling between two single states. It is wide enough to hold a split
# level whole, and closes as the cell grows.
_WINDOW = 3.0
_SHARPEST = 1e-3  # eV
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
    """In eV.

    Attributes:
        shift: From the perfect crystal's level.
        slopes: (orbitals,), its derivative in each α.
        coupling: The root mean square of that between two single states.
        weight: The share of the spectral function that the peak has.
    """

    shift: float
    slopes: Tensor
    coupling: float
    weight: float


class Edges:
    """Compares snapshots with the perfect supercell, with the α that the ``model`` gives them.

    Attributes:
        valleys: The two band edges, and then their rivals.
    """

    def __init__(self, model: AlphaModel) -> None:
        self.model, self.reference = model, model.prior.reference
        self.valleys, perfect = _valleys(self.reference.bands), model.prior.perfect
        alphas = model.estimate(perfect).alphas
        self._perfect = [hamiltonian_of(perfect, ki * alphas) for ki in (0, 1)]

    def change(self, record: Record, ki: bool = True) -> Tensor:
        """That of KI's Hamiltonian, or else of DFT's."""
        return hamiltonian_of(record, ki * self.model.estimate(record).alphas) - self._perfect[ki]

    def peak(self, record: Record, valley: Valley, ki: bool = True) -> Peak:
        unfolding, model = self.reference.unfolding, self.reference.models[ki]
        change, spins = self.change(record, ki), 1 + self.reference.bands.spin_orbit
        potential = torch.kron(ki * corrections_of(record), torch.eye(spins))
        offsets, weights, slopes = [], [], []
        for k in valley.star:
            found, states = unfolding.at(k, model, change), self._states(valley.side, k, model)
            offsets.append(found.levels - found.bands[states].mean())
            weights.append(found.weights[states].mean(0) / len(valley.star))
            images = found.vectors.mH @ (potential * unfolding.phases(k)).to(found.vectors)
            slopes.append((images * found.vectors.T).real.unflatten(1, (-1, spins)).sum(2))
        energies, shares = torch.cat(offsets), torch.cat(weights)
        variance = shares @ (energies - shares @ energies).square()
        coupling = float(variance / len(self.reference.tiling)) ** 0.5
        inside = _climb(energies, shares, max(_WINDOW * coupling, _SHARPEST))
        mixture = inside / inside.sum()
        gradient = mixture @ torch.cat(slopes).double()
        return Peak(float(mixture @ energies), gradient, coupling, float(inside.sum()))

    def _states(self, side: int, k: Tensor, model: Hoppings) -> Tensor:
        """The indices of the ``model``'s bands that are most like the degenerate set of KI's."""
        levels, states = torch.linalg.eigh(self.reference.models[1].at(k[None])[0])
        edge = levels[self.reference.bands.n_occupied - 1 + side]
        alike = states[:, (levels - edge).abs() < _DEGENERATE]
        own = torch.linalg.eigh(model.at(k[None])[0]).eigenvectors
        return (alike.mH @ own).norm(dim=0).topk(alike.shape[1]).indices


def _valleys(bands: BandStructure) -> list[Valley]:
    symmetry, edges, rivals = bands.record.system.symmetry, [], []
    for side, sign in enumerate((-1, 1)):
        edge, levels = side * bands.gap, bands.ki[:, bands.n_occupied - 1 + side]
        edges.append(Valley(side, _star(bands.edge_points[1, side], symmetry), edge))
        heights = sign * (levels - edge)
        lowest = heights == -torch.max_pool1d(-heights[None], 21, 1, 10)[0]
        first = symmetry.representatives(bands.k_points)
        found = first[lowest & (heights > _DEGENERATE) & (heights < _WITHIN)].unique()
        for i in found[heights[found].argsort()][:_RIVALS]:
            rivals.append(Valley(side, _star(bands.k_points[i], symmetry), float(levels[i])))
    return edges + rivals


def _star(k: Tensor, symmetry: Symmetry) -> Tensor:
    images, none = k @ symmetry.rotations, replace(symmetry, rotations=torch.eye(3).double()[None])
    return images[none.representatives(images).unique()]


def _climb(energies: Tensor, weights: Tensor, width: float) -> Tensor:
    """The weights within a Gaussian window, once that has climbed from their median to a peak."""
    order = energies.argsort()
    center = energies[order[(weights[order].cumsum(0) < weights.sum() / 2).sum()]]
    for _ in range(_STEPS):
        inside = weights * torch.exp(-(((energies - center) / width) ** 2) / 2)
        center = inside @ energies / inside.sum()
    return inside
