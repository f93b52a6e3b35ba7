"""The bands along one line of the path, from a few k-points on it that are solved."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from koopnet.engine.bands.interpolation import Spectrum
from koopnet.engine.basis.plane_waves import PlaneWaves
from koopnet.engine.system.band_path import Line
from koopnet.numerics.products import matmul, nearest_unitary
from koopnet.runtime.cores import in_parallel

_WIDEST, _NARROW = 0.15, 0.022  # Å⁻¹ between two nodes; a narrow interval is not split
_LEAK = 0.07  # of an occupied state into the empty ones, from one node to the next


class Node(NamedTuple):
    """What is kept of the :class:`Spectrum` at a solved k-point.

    Attributes:
        energies: (2, m) in eV.
        mixtures: (2, m, spins, states).
        waves: The long ones, which suffice to follow a state from node to node.
        rows: (states, waves).
        operators: (c, m, m), between its KI states.
    """

    energies: Tensor
    mixtures: Tensor
    waves: PlaneWaves
    rows: Tensor
    operators: Tensor

    @classmethod
    def of(cls, spectrum: Spectrum, operators: Tensor) -> "Node":
        basis, waves = spectrum.levels.basis, spectrum.levels.waves
        waves = waves.only(waves.nominal <= basis.cutoffs[(len(basis.cutoffs) - 1) // 2])
        rows = basis.combine(spectrum.levels.vectors.T, waves)
        return cls(spectrum.energies, spectrum.mixtures, waves, rows, operators)

    def overlaps(self, other: "Node") -> Tensor:
        """The overlaps ⟨this|other⟩ between the states' periodic parts, (2, m, m′)."""
        here, there = self.waves.shared_with(other.waves)
        scalar = matmul(self.rows[:, here].conj(), other.rows[:, there].T).to(self.mixtures)
        return (self.mixtures.conj() @ scalar).flatten(2) @ other.mixtures.flatten(2).mT


def along_line(line: Line, node: Callable[[Tensor], Node], n: int) -> tuple[Tensor, Tensor]:
    """The energies (2, points, m), and the operators' expectation values (points, m, c).

    Near a narrow DFT gap, the n occupied states mix fast with the empty ones. KI shifts the two
    differently, so its Hamiltonian changes as fast, and the nodes are set closer there.
    """
    nodes: dict[float, Node] = {}
    links: dict[tuple[float, float], Tensor] = {}
    count = max(2, math.ceil(line.length / _WIDEST))
    fresh = [step / count for step in range(count + 1)]
    while fresh:
        points = torch.lerp(line.start, line.end, line.start.new_tensor(fresh)[:, None])
        nodes.update(zip(fresh, in_parallel(node, points), strict=True))
        new = [ends for ends in pairwise(sorted(nodes)) if ends not in links]
        overlaps = in_parallel(lambda ends: nodes[ends[1]].overlaps(nodes[ends[0]]), new)
        links.update(zip(new, overlaps, strict=True))
        wide = [(a, b) for a, b in new if (b - a) * line.length > _NARROW]
        fresh = [(a + b) / 2 for a, b in wide if _leak(links[a, b][1], n) > _LEAK]
    places = sorted(nodes)
    steps = [links[ends] for ends in pairwise(places)]
    spline = CubicSpline(places, _carried([nodes[place] for place in places], steps).numpy())
    along = torch.from_numpy(spline(line.steps.numpy()))
    energies, vectors = torch.linalg.eigh(along[:, :2])
    values = (vectors[:, 1:].conj() * (along[:, 2:] @ vectors[:, 1:])).sum(2).real
    return energies.transpose(0, 1), values.mT


def _leak(overlaps: Tensor, n: int) -> float:
    """The largest share of one node's occupied state that is empty at the other."""
    return float(torch.linalg.matrix_norm(overlaps[n:, :n], 2)) ** 2


def _carried(nodes: Sequence[Node], overlaps: Sequence[Tensor]) -> Tensor:
    """The Hamiltonians and operators in a basis that follows the states, (nodes, 2 + c, m, m).

    There they are smooth even where bands cross. ``overlaps`` are each node's with the one before.
    """
    count = min(node.energies.shape[1] for node in nodes)
    frames = [torch.eye(count, dtype=torch.cdouble).expand(2, -1, -1)]
    for step in overlaps:
        frames.append(nearest_unitary(step[:, :count, :count]) @ frames[-1])
    matrices = []
    for node, frame in zip(nodes, frames, strict=True):
        hamiltonians = frame.mH * node.energies[:, None, :count] @ frame
        others = frame[1].mH @ node.operators[:, :count, :count].to(frame) @ frame[1]
        matrices.append(torch.cat([hamiltonians, others]))
    return torch.stack(matrices)
