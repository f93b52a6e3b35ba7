"""The DFT and the KI levels of a crystal at any k-point, and along lines between such points.

The DFT Hamiltonian is solved at that very point. Only the KI correction is interpolated, through
the Wannier functions, and it is small and of short range.
"""

import itertools
import math
from typing import NamedTuple

import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from koopnet.core.grid import centers_of, reduced
from koopnet.core.units import HARTREE
from koopnet.engine.bands.star_average import star_average
from koopnet.engine.record import Record
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.wannier.descent import nearest_unitary

_LEAST_EMPTY = 4  # bands that are given
_SPARE = 8  # more are followed, since the highest ones are lost where others cross them


class Spectrum(NamedTuple):
    """The lowest ``energies`` (2, m) in eV, DFT and then KI, and their periodic parts."""

    energies: Tensor
    states: Tensor


class Dispersion:
    """``orbitals`` (n, points) are the Wannier functions of ``record``, in the supercell."""

    def __init__(self, ground: GroundState, record: Record, orbitals: Tensor) -> None:
        self.ground, self.supercell, n = ground, record.supercell, ground.n_occupied
        self.n_bands = n + max(len(orbitals) - n, _LEAST_EMPTY)
        repeats, shape = torch.tensor(self.supercell.repeats), ground.system.shape
        self.orbitals = orbitals.view(-1, *ground.system.whole.shape)
        centers = centers_of(self.orbitals.square(), repeats.diag().float()).double()
        # Along each axis, the image of every point that is nearest to each function's centre.
        self.coordinates = []
        for count, size, center in zip(self.supercell.repeats, shape, centers.T, strict=True):
            start = center[:, None] - count / 2
            self.coordinates.append((torch.arange(count * size) / size - start) % count + start)
        alphas, functions = record.alphas.tensor_split([n]), self.orbitals.tensor_split([n])
        self.corrections = [
            star_average(blocks.double() * alpha, own, ground.system)
            for blocks, alpha, own in zip(record.corrections(), alphas, functions, strict=True)
        ]
        self.images = [self._nearest_images(part) for part in centers.tensor_split([n])]

    def at(self, k: Tensor) -> Spectrum:
        levels, n, shape = self.ground.at(k), self.ground.n_occupied, self.ground.system.shape
        rows, energies = levels.lowest(), HARTREE * levels.energies
        sums = levels.waves.from_grid(self._bloch_sums(k), shape)
        overlaps = (sums @ rows.mH).T.to(torch.cdouble)
        blocks = []
        for part, correction, (cells, weights) in zip(
            (slice(n), slice(n, None)), self.corrections, self.images, strict=True
        ):
            phases = (weights * torch.exp(-2j * math.pi * (cells @ k))).sum(-1)
            matrix = (correction * phases).sum(0)
            # States beyond the Wannier functions get their mean shift.
            mean = correction[0].diag().mean()
            matrix = (matrix + matrix.mH) / 2 - mean * torch.eye(len(matrix))
            frame = nearest_unitary(overlaps[part, part])
            hamiltonian = (energies[part] + mean).diag() + frame @ matrix @ frame.mH
            blocks.append(torch.linalg.eigh(hamiltonian))
        count = min(self.n_bands + _SPARE, len(rows))
        vectors = torch.block_diag(*(block.eigenvectors for block in blocks))
        corrected = vectors[:, :count].T.to(torch.cfloat) @ rows
        return Spectrum(
            torch.stack([energies[:count], torch.cat([b.eigenvalues for b in blocks])[:count]]),
            torch.stack([levels.waves.to_grid(r, shape) for r in (rows[:count], corrected)]),
        )

    def _bloch_sums(self, k: Tensor) -> Tensor:
        """(n, points of a cell), their periodic parts."""
        sizes = list(zip(self.supercell.repeats, self.ground.system.shape, strict=True))
        factors = [
            torch.exp(-2j * math.pi * component * x).to(torch.cfloat).unflatten(1, size)
            for component, x, size in zip(k, self.coordinates, sizes, strict=True)
        ]
        sums = []
        for values, x, y, z in zip(self.orbitals, *factors, strict=True):
            values = (values.unflatten(0, sizes[0]) * x[..., None, None]).sum(0)
            values = (values.unflatten(1, sizes[1]) * y[..., None]).sum(1)
            sums.append((values.unflatten(2, sizes[2]) * z).sum(2).flatten())
        return torch.stack(sums)

    def _nearest_images(self, centers: Tensor) -> tuple[Tensor, Tensor]:
        """For ⟨i in cell R|…|j⟩, the images of R (N, n, n, 27, 3), and shares for the nearest."""
        cell = self.ground.system.cell
        lattice = (reduced(self.ground.system.whole.cell) @ cell.inverse()).round()
        pairs = centers[:, None] - centers
        offsets = self.supercell.cells[:, None, None] + pairs
        offsets = offsets - (offsets @ lattice.inverse()).round() @ lattice
        steps = torch.tensor(list(itertools.product((-1, 0, 1), repeat=3))).double()
        offsets = offsets[..., None, :] + steps @ lattice
        distances = (offsets @ cell).norm(dim=-1)
        nearest = (distances < distances.amin(-1, keepdim=True) + 0.05).double()
        return (offsets - pairs[:, :, None]).round(), nearest / nearest.sum(-1, keepdim=True)


def between(nodes: list[Spectrum], fractions: Tensor) -> Tensor:
    """The energies (2, fractions, m) along a line, of which ``nodes`` are evenly spaced points.

    In a basis that is carried from each node to the next, the Hamiltonian is smooth even where
    its bands cross.
    """
    count = min(node.energies.shape[1] for node in nodes)
    frame = torch.eye(count, dtype=torch.complex128).expand(2, -1, -1)
    matrices = []
    for before, node in zip([nodes[0], *nodes], nodes, strict=False):
        overlaps = (before.states[:, :count] @ node.states[:, :count].mH).mT
        frame = nearest_unitary(overlaps.to(torch.cdouble)) @ frame
        matrices.append(frame.mH * node.energies[:, None, :count] @ frame)
    spline = CubicSpline(torch.linspace(0, 1, len(nodes)), torch.stack(matrices).numpy())
    return torch.linalg.eigvalsh(torch.from_numpy(spline(fractions.numpy()))).transpose(0, 1)
