"""The spectral function A(k, E) along the crystal's standard path."""

import itertools
import math
from collections.abc import Sequence

import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from koopnet.core.progress import progress
from koopnet.thermal.reference import Reference

BROADENING, _STEP = 0.05, 0.02  # eV
_MARGIN = 2.0  # eV beyond the bands
_STRIDE = 8  # points of the path from one that is unfolded to the next


def energy_grid(reference: Reference) -> Tensor:
    """In eV from the top of the perfect crystal's valence band."""
    low, high = map(float, _levels(reference).aminmax())
    first, last = round((low - _MARGIN) / _STEP), round((high + _MARGIN) / _STEP)
    return _STEP * torch.arange(first, last + 1, dtype=torch.float64)


def spectral_function(reference: Reference, changes: Sequence[Tensor], shifts: Tensor) -> Tensor:
    """(points, energies) in eV⁻¹, the mean over snapshots. Each band has a weight of 1.

    A snapshot's Hamiltonian differs from the perfect supercell's by a matrix of short range. That
    is added to the converged crystal's, so that what the small cell gets wrong in both drops out.
    The unfolding then says how each band's weight lies about that band. That is put on the bands of
    ``bands`` themselves, which are more accurate than the Wannier functions' own.

    Args:
        reference: The perfect crystal.
        changes: Those of each snapshot's KI Hamiltonian.
        shifts: (2,) in eV, added to the occupied and to the empty bands.
    """
    bands, levels, energies = reference.bands, _levels(reference), energy_grid(reference)
    levels = levels + shifts[(torch.arange(levels.shape[1]) >= bands.n_occupied).long()]
    total = energies.new_zeros(len(levels), len(energies) + 3)  # the ends take what lies beyond
    nodes, unfolding = [-1, *_nodes(bands.labels), len(levels)], reference.unfolding
    for index in progress(range(len(nodes) - 2), "Unfolding"):
        before, node, after = nodes[index : index + 3]
        near, rows = torch.arange(before + 1, after), total[before + 1 : after]
        shares = torch.minimum((near - before) / (node - before), (after - near) / (after - node))
        crystal = unfolding.repeated(reference.model, k := bands.k_points[node])
        phases = unfolding.phases(k)
        for change in changes:
            found = unfolding(crystal, crystal + change * phases)
            places = levels[near, :, None] + found.levels - found.bands[:, None]
            places = ((places - energies[0]) / _STEP + 1).clamp(0, len(energies) + 1).flatten(1)
            weights = shares[:, None] * found.weights.flatten()
            rows.scatter_add_(1, places.long(), weights * (1 - places.frac()))
            rows.scatter_add_(1, places.long() + 1, weights * places.frac())
    density = total[:, 1:-2].numpy() / (_STEP * len(changes))
    return torch.from_numpy(gaussian_filter1d(density, BROADENING / _STEP)).float()


def _levels(reference: Reference) -> Tensor:
    """(points, m), the bands that the Wannier functions span."""
    return reference.bands.ki[:, : len(reference.model.centers)]


def _nodes(labels: Sequence[str]) -> list[int]:
    """The named points, and evenly spaced ones between them."""
    ends = itertools.pairwise(index for index, label in enumerate(labels) if label)
    lines = [torch.linspace(a, b, 1 + math.ceil((b - a) / _STRIDE)) for a, b in ends]
    return torch.cat(lines).round().long().unique().tolist()
