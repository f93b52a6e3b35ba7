"""How an orbital polarizes its surroundings, in terms that do not change as the cell grows."""

import torch
from torch import Tensor

from koopnet.core.errors import KoopnetError
from koopnet.core.snapshot import Snapshot
from koopnet.core.tensor_files import digest
from koopnet.descriptors.base import Feature, SnapshotDescriptor
from koopnet.descriptors.polarization.kirkwood import KirkwoodMedium
from koopnet.descriptors.polarization.smooth_grid import SmoothGrid
from koopnet.descriptors.polarization.surroundings import BULK, CHUNK, OPEN_SHELL, OWN, Surroundings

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

    def _of_snapshot(self, snapshot: Snapshot, device: torch.device | str) -> Tensor:
        total, (originals, kinds, shifts) = snapshot.total_density, snapshot.translations
        _check_complete(snapshot, total)
        periodic, occupied, spin = snapshot.convention.periodic, snapshot.occupied, snapshot.spin
        spins = [(occupied & (spin == s)).nonzero()[:, 0] for s in range(1 + int(spin.any()))]
        members = torch.cat(spins)
        grid = SmoothGrid(snapshot.cell, total.new_empty(()).to(device).expand_as(total), periodic)
        spectra = torch.stack(
            [grid.take(snapshot.orbital_densities[i]) for i in originals.tolist()]
        )
        spectra = spectra / (grid.volume * spectra[:, :1, :1, :1].real)
        copies = zip(kinds[members].tolist(), shifts[members], strict=True)
        densities = [
            grid.to_values(spectra[k] * grid.phases(s) if s.any() else spectra[k])
            for k, s in copies
        ]
        medium = KirkwoodMedium(grid, torch.stack(densities), counts=list(map(len, spins)))
        del densities
        distinct = occupied[originals], spin[originals]
        surroundings = Surroundings(medium, spectra, kinds[members], *distinct, periodic)
        rows = list(map(surroundings.rows, torch.arange(len(originals)).split(CHUNK)))
        return torch.cat(rows)[kinds]


def _check_complete(snapshot: Snapshot, total: Tensor) -> None:
    electrons = float(total.detach().mean()) * snapshot.atoms.cell.volume
    held = (1 if snapshot.spin.any() else 2) * int(snapshot.occupied.sum())
    if abs(held / electrons - 1) > _MISSING:
        raise KoopnetError(
            f"its occupied orbitals hold {held} electrons, and its total density {electrons:.1f}. "
            "The pretrained model needs all occupied orbitals, and the empty ones marked as such."
        )
