"""Several runs of one geometry as one snapshot, with the labels of them all."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from koopnet.core.geometry_match import same_geometry
from koopnet.core.origin import Origin
from koopnet.core.snapshot import Snapshot
from koopnet.runtime.errors import warn

_SAME_ORBITAL = 0.03  # of its density's norm; the nearest other orbital differs by about 1
_SAME_LEVEL = 0.01  # eV
_SAME_ALPHA = 0.002  # two sound calculations of one orbital agree better than this


def merge_repeats(snapshots: Sequence[Snapshot]) -> list[Snapshot]:
    """The first run of each geometry. Orbitals are matched by density: their order varies."""
    merged: list[Snapshot] = []
    for snapshot in snapshots:
        first = next((s for s in merged if is_repeat(s, snapshot)), None)
        if first is None:
            merged.append(snapshot)
        elif not absorb(merged, snapshot):
            warn(
                f"{snapshot.name} has the geometry of {first.name} but other orbitals, "
                "so it counts as a snapshot of its own"
            )
            merged.append(snapshot)
    return merged


def absorb(snapshots: list[Snapshot], repeat: Snapshot) -> bool:
    """Give its labels to the one of ``snapshots`` that has its orbitals, if there is one."""
    for index, first in enumerate(snapshots):
        if is_repeat(first, repeat) and (partners := _partners(first, repeat)) is not None:
            snapshots[index] = _with_labels_of(first, repeat, partners)
            return True
    return False


def is_repeat(first: Snapshot, second: Snapshot) -> bool:
    """Whether they are the same calculation of the same atoms."""
    theirs = second.convention
    if first.plane_waves and first.convention.eps_inf is None:
        theirs = replace(theirs, eps_inf=None)  # kcw.x is then given the engine's
    same_method = (first.source, first.convention) == (second.source, theirs)
    if not (same_method and same_geometry(first.atoms, second.atoms)):
        return False
    if not (first.hamiltonian and second.hamiltonian):
        return True
    # Other pseudopotentials change the densities too little to tell by them.
    if first.hamiltonian.sizes != second.hamiltonian.sizes:
        return False
    zeros = torch.zeros_like(first.labels)
    shifts = first.hamiltonian.eigenvalues(zeros) - second.hamiltonian.eigenvalues(zeros)
    return bool((shifts[first.occupied].abs() < _SAME_LEVEL).all())


def _partners(first: Snapshot, second: Snapshot) -> dict[int, int] | None:
    """The index in the first of each computed orbital of the second, or nothing if one has none."""
    partners = {}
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
                partners[j] = i
                break
        else:
            return None
    return partners


def _with_labels_of(first: Snapshot, second: Snapshot, partners: dict[int, int]) -> Snapshot:
    """The later label of an orbital replaces the earlier one, unless it is the worse."""
    labels, origins = torch.full_like(first.labels, torch.nan), {}
    for j, i in partners.items():
        labels[i], origin = second.labels[j], second.origins.get(j, Origin(second.name))
        if first.computed[i]:
            old = first.origins.get(i, Origin(first.name))
            agree = bool(abs(labels[i] - first.labels[i]) < _SAME_ALPHA)
            if old.fault is None and (origin.fault or (old.confirmed and not agree)):
                labels[i], origin = first.labels[i], old
            else:
                origin = origin._replace(confirmed=agree and not (old.fault or origin.fault))
            origin = origin._replace(runs=old.runs + 1)
        origins[i] = origin
    return first.with_labels(labels, origins)
