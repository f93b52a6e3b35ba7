"""Several runs of one geometry as one snapshot, with the labels of them all."""

from collections.abc import Sequence

import torch

from koopnet.core.errors import warn
from koopnet.core.snapshot import Snapshot

_SAME_PLACE = 1e-3  # Å
_SAME_ORBITAL = 0.03  # of its density's norm; the nearest other orbital differs by about 1


def merge_repeats(snapshots: Sequence[Snapshot]) -> list[Snapshot]:
    """The first run of each geometry. Orbitals are matched by density: their order varies."""
    merged: list[Snapshot] = []
    for snapshot in snapshots:
        index = next((i for i, s in enumerate(merged) if _is_repeat(s, snapshot)), None)
        if index is None:
            merged.append(snapshot)
        elif (labels := _matched_labels(merged[index], snapshot)) is not None:
            merged[index] = merged[index].with_labels(labels)
        else:
            warn(
                f"{snapshot.name} has the geometry of {merged[index].name} but other orbitals, "
                "so it counts as a snapshot of its own"
            )
            merged.append(snapshot)
    return merged


def _is_repeat(first: Snapshot, second: Snapshot) -> bool:
    a, b = first.atoms, second.atoms
    if not len(a) or a.numbers.tolist() != b.numbers.tolist() or first.source != second.source:
        return False
    if not torch.allclose(first.cell, second.cell, rtol=0, atol=_SAME_PLACE):
        return False
    offsets = (a.cell.scaled_positions(a.positions - b.positions) + 0.5) % 1 - 0.5
    near = abs(offsets @ a.cell.array).max() < _SAME_PLACE
    return bool(near) and first.convention == second.convention


def _matched_labels(first: Snapshot, second: Snapshot) -> torch.Tensor | None:
    """The second's labels in the first's order, or nothing if one of them has no partner."""
    labels = torch.full((len(first.occupied),), torch.nan, dtype=torch.float64)
    for j in second.computed.nonzero()[:, 0].tolist():
        density = second.orbital_densities[j]
        alike = (first.occupied == second.occupied[j]) & (first.spin == second.spin[j])
        # The order seldom changes, so the same index is tried first.
        for i in sorted(alike.nonzero()[:, 0].tolist(), key=lambda i: abs(i - j)):
            other = first.orbital_densities[i]
            if (
                other.shape == density.shape
                and other.dist(density) < _SAME_ORBITAL * density.norm()
            ):
                labels[i] = second.labels[j]
                break
        else:
            return None
    return labels
