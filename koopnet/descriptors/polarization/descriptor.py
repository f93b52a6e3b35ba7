"""How an orbital polarizes its surroundings, in terms that do not change as the cell grows."""

from collections.abc import Sequence

import torch
from ase import Atoms
from torch import Tensor

from koopnet.core.densities import batches
from koopnet.core.snapshot import Snapshot
from koopnet.descriptors.base import Feature, SnapshotDescriptor
from koopnet.descriptors.polarization.kirkwood import KirkwoodMedium
from koopnet.descriptors.polarization.smooth_grid import SmoothGrid
from koopnet.descriptors.polarization.surroundings import BULK, OPEN_SHELL, OWN, Surroundings
from koopnet.runtime.errors import KoopnetError
from koopnet.storage.tensor_files import digest

_MISSING = 0.05  # of the electrons


class Polarization(SnapshotDescriptor):
    """The relaxation of model media around each orbital, and traits of the orbitals in them.

    Each medium's own ε∞ supplies what lies beyond the cell, so the relaxation is that of the
    infinite material. It needs all occupied orbitals, and works in float32.
    """

    def __init__(self) -> None:
        super().__init__()
        self.features = [Feature(name, "polarization") for name in OWN]
        self.features += [Feature(name, "bulk") for name in BULK]
        self.features += [Feature(name, "open_shell") for name in OPEN_SHELL]

    def context(self, snapshot: Snapshot) -> str:
        return digest(str(snapshot.convention.periodic), snapshot.occupied, snapshot.spin)

    def forward(
        self,
        orbital_densities: Sequence[Tensor] | Tensor,
        total_density: Tensor,
        cell: Tensor,
        centers: Tensor | None = None,
    ) -> Tensor:
        """The features (n, features) of a periodic closed shell, its occupied orbitals first."""
        atoms = Atoms(cell=cell.numpy(force=True), pbc=True)
        pairs = round(float(total_density.detach().mean()) * atoms.cell.volume / 2)
        occupied = torch.arange(len(orbital_densities)) < pairs
        snapshot = Snapshot("the densities", atoms, total_density, orbital_densities, occupied)
        snapshot.cell = cell.cpu().double()
        return self.describe(snapshot, total_density.device, total_density.dtype)

    def _of_snapshot(self, snapshot: Snapshot, device: torch.device | str) -> Tensor:
        total, (originals, kinds, shifts) = snapshot.total_density, snapshot.translations
        _check_complete(snapshot, total)
        periodic, occupied, spin = snapshot.convention.periodic, snapshot.occupied, snapshot.spin
        spins = [(occupied & (spin == s)).nonzero()[:, 0] for s in range(1 + int(spin.any()))]
        members, like = (
            torch.cat(spins),
            torch.empty_like(total, device=device, dtype=torch.float32),
        )
        grid = SmoothGrid(snapshot.cell, like, periodic)
        spectra = torch.cat(list(map(grid.take, batches(snapshot.distinct_densities, like))))
        spectra = spectra / (grid.volume * spectra[:, :1, :1, :1].real)
        held, moves, moved = kinds[members].to(device), shifts[members].to(like), shifts.any()
        densities = [
            grid.to_values(spectra[k] * grid.phases(s) if moved else spectra[k])
            for k, s in zip(held.split(grid.chunk), moves.split(grid.chunk), strict=True)
        ]
        medium = KirkwoodMedium(grid, torch.cat(densities), counts=list(map(len, spins)))
        del densities
        distinct = occupied[originals].to(device), spin[originals].to(device)
        surroundings = Surroundings(medium, spectra, held, *distinct, periodic)
        chunks = torch.arange(len(originals), device=device).split(grid.chunk)
        return torch.cat(list(map(surroundings.rows, chunks)))[kinds]


def _check_complete(snapshot: Snapshot, total: Tensor) -> None:
    electrons = float(total.detach().mean()) * snapshot.atoms.cell.volume
    held = (1 if snapshot.spin.any() else 2) * int(snapshot.occupied.sum())
    if abs(held / electrons - 1) > _MISSING:
        raise KoopnetError(
            f"its occupied orbitals hold {held} electrons, and its total density {electrons:.1f}. "
            "The pretrained model needs all occupied orbitals, and the empty ones marked as such."
        )
