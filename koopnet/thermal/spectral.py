"""The spectral function A(k, E) along the crystal's standard path."""

import itertools
import math
from collections.abc import Sequence

import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from koopnet.runtime.progress import progress
from koopnet.thermal.reference import Reference

BROADENING, _STEP = 0.05, 0.02  # eV
_MARGIN = 2.0  # eV beyond the bands
_REACH = 2.0  # eV, within which a level counts as a band's own
_STRIDE = 8  # points of the path from one that is unfolded to the next


def energy_grid(reference: Reference) -> Tensor:
    """The energies in eV from the top of the perfect crystal's valence band."""
    low, high = map(float, _levels(reference).aminmax())
    first, last = round((low - _MARGIN) / _STEP), round((high + _MARGIN) / _STEP)
    return _STEP * torch.arange(first, last + 1, dtype=torch.float64)


def spectral_function(
    reference: Reference, perfect: Tensor, snapshots: Sequence[Tensor], shifts: Tensor
) -> Tensor:
    """A(k, E) as (points, energies) in eV⁻¹, the mean over snapshots. Each band has a weight of 1.

    The unfolding says how each band's weight lies about that band. That is put on the bands of
    ``bands`` themselves, so that what the small cell and the interpolation get wrong drops out.

    Args:
        reference: The perfect crystal.
        perfect: The KI Hamiltonian of its supercell.
        snapshots: Those of the snapshots.
        shifts: (2,) in eV, added to the occupied and to the empty bands.
    """
    bands, levels, energies = reference.bands, _levels(reference), energy_grid(reference)
    unfolding, n = reference.unfolding, bands.n_occupied
    sides = (torch.arange(levels.shape[1]) >= n).long()
    own = unfolding.periodic(perfect) - unfolding.repeated(reference.model, torch.zeros(3).double())

    def crystal_at(k: Tensor) -> Tensor:
        """The supercell's own at its k-points, and with the converged one's reach between them."""
        return unfolding.repeated(reference.model, k) + own * unfolding.phases(k)

    top, bottom = (unfolding(h := crystal_at(k), h).bands for k in bands.edge_points[1])
    common = torch.stack([-top[n - 1], bands.gap - bottom[n]])[sides, None]
    total = energies.new_zeros(len(levels), len(energies) + 3)  # the ends take what lies beyond
    nodes = [-1, *_nodes(bands.labels), len(levels)]
    for index in progress(range(len(nodes) - 2), "Unfolding"):
        before, node, after = nodes[index : index + 3]
        near, rows = torch.arange(before + 1, after), total[before + 1 : after]
        shares = torch.minimum((near - before) / (node - before), (after - near) / (after - node))
        crystal, phases = crystal_at(k := bands.k_points[node]), unfolding.phases(k)
        for snapshot in snapshots:
            found = unfolding(crystal, crystal + (snapshot - perfect) * phases)
            # Far levels are those of other k-points, and must not follow this band into the gap.
            follows = torch.exp(-((found.levels - found.bands[:, None]) / _REACH).square())
            moves = levels[near, :, None] - found.bands[:, None] - common
            places = found.levels + common + follows * moves + shifts[sides, None]
            places = ((places - energies[0]) / _STEP + 1).clamp(0, len(energies) + 1).flatten(1)
            weights = shares[:, None] * found.weights.flatten()
            rows.scatter_add_(1, places.long(), weights * (1 - places.frac()))
            rows.scatter_add_(1, places.long() + 1, weights * places.frac())
    density = total[:, 1:-2].numpy() / (_STEP * len(snapshots))
    return torch.from_numpy(gaussian_filter1d(density, BROADENING / _STEP)).float()


def _levels(reference: Reference) -> Tensor:
    """The bands that the Wannier functions span, (points, m)."""
    return reference.bands.ki[:, : len(reference.model.centers)]


def _nodes(labels: Sequence[str]) -> list[int]:
    """The named points, and evenly spaced ones between them."""
    ends = itertools.pairwise(index for index, label in enumerate(labels) if label)
    lines = [torch.linspace(a, b, 1 + math.ceil((b - a) / _STRIDE)) for a, b in ends]
    return torch.cat(lines).round().long().unique().tolist()
