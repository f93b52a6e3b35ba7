"""A design in which each orbital first gathers messages from its nearest neighbours."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms
from ase.neighborlist import neighbor_list
from torch import Tensor

import koopnet
from koopnet.data import OrbitalDataset
from koopnet.descriptors import Feature
from koopnet.descriptors.base import Kernel
from koopnet.descriptors.polarization.surroundings import OWN
from koopnet.models.base import standardize, standardizer
from koopnet.models.learners import perceptrons
from koopnet.models.pretrained.shift import DensityInputs

_NEIGHBOURS, _REACH = 16, 4.0  # Å
_MESSAGE = 16  # numbers
_SENT = [index for index, name in enumerate(OWN) if "near" not in name and "[" not in name]


class Centers(koopnet.Descriptor):
    """In Å."""

    def __init__(self) -> None:
        super().__init__()
        self.features = [Feature(axis, "center") for axis in "xyz"]

    def bind(self, total_density: Tensor, cell: Tensor) -> Kernel:
        return lambda batch: batch.centers


def neighbours(snapshot: koopnet.Snapshot) -> tuple[Tensor, Tensor]:
    """(n, k), for the distinct orbitals: which of them their neighbours are like, and how far."""
    originals, kinds, shifts = snapshot.translations
    centers = koopnet.featurize([snapshot], Centers()).features[originals[kinds]]
    centers += shifts.to(centers) @ snapshot.cell
    sites = Atoms(positions=centers, cell=snapshot.cell, pbc=snapshot.convention.periodic)
    first, second, distances = neighbor_list("ijd", sites, _REACH)
    which = torch.zeros(len(originals), _NEIGHBOURS, dtype=torch.long)
    far = torch.full(which.shape, _REACH)
    for row, orbital in enumerate(originals.tolist()):
        own = np.flatnonzero(first == orbital)
        own = own[distances[own].argsort()[:_NEIGHBOURS]]
        which[row, : len(own)] = kinds[second[own]]
        far[row, : len(own)] = torch.from_numpy(distances[own])
    return which, far


class Messages(NamedTuple):
    """`DensityInputs`, with what each pair of neighbours knows of the two and their distance."""

    features: Tensor
    media: Tensor
    susceptibility: Tensor
    unscreened: Tensor
    frozen: Tensor
    madelung: Tensor
    image: Tensor
    image_per_eps: Tensor
    pairs: Tensor  # (n, k, d)
    weights: Tensor  # (n, k), which fall to zero at the furthest neighbour

    @classmethod
    def of(cls, data: OrbitalDataset, which: Tensor, far: Tensor) -> "Messages":
        plain = DensityInputs.of(data)
        sent = torch.column_stack([plain.features[:, _SENT], data.occupied])
        sent = standardize(sent, standardizer(sent))
        rings = torch.exp(-(((far[..., None] - torch.linspace(0, _REACH, 8)) / 0.6) ** 2))
        alike = data.spin[which] == data.spin[:, None]
        own = sent[:, None].expand(-1, _NEIGHBOURS, -1)
        pairs = torch.cat([own, sent[which], 3 * rings, alike[..., None]], dim=-1)
        return cls(*plain, pairs, (far / far[:, -1:] * torch.pi / 2).cos().square())

    @property
    def plain(self) -> DensityInputs:
        return DensityInputs(*self[:-2])

    def sizes(self, width: int) -> dict[str, list[int]]:
        sizes = self.plain.sizes(width)
        sizes["own"][0] += _MESSAGE
        return sizes | {"message": [self.pairs.shape[-1], width // 2, _MESSAGE]}

    def shifts(self, layers: Mapping[str, Tensor], x: Tensor) -> tuple[Tensor, Tensor | float]:
        messages = perceptrons.forward(layers, self.pairs.flatten(0, 1), "message.")
        gathered = (messages.unflatten(1, self.weights.shape) * self.weights[..., None]).sum(2)
        return self.plain.shifts(layers, torch.cat([gathered, x.expand(len(gathered), -1, -1)], -1))
