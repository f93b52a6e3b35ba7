"""What the spin density is around an orbital."""

import torch
from torch import Tensor

from koopnet.core.densities import batches
from koopnet.core.snapshot import Snapshot
from koopnet.descriptors.base import Feature, SnapshotDescriptor
from koopnet.descriptors.power_spectrum.descriptor import Monopoles
from koopnet.numerics.grid import volume
from koopnet.runtime.devices import in_widest_float
from koopnet.storage.tensor_files import digest

_VACUUM = 1e-4  # Å⁻³, below which the polarization is noise


class SpinDensity(SnapshotDescriptor):
    """Features of m, the density of the orbital's own spin less that of the other.

    They are the means of m and of the polarization m/ρ over the orbital, and then m's
    :class:`Monopoles` around it, whose arguments these are. All vanish in a closed shell, and none
    changes if all spins are reversed.
    """

    def __init__(self, n_max: int = 6, r_min: float = 0.5, r_max: float = 4.0) -> None:
        super().__init__()
        self.monopoles = Monopoles(n_max, r_min, r_max)
        self.n_max, self.r_min, self.r_max = n_max, float(r_min), float(r_max)
        names = ["m", "m/rho", *(f"c[spin{n + 1}]" for n in range(n_max))]
        self.features = [Feature(name, "spin_density") for name in names]

    def context(self, snapshot: Snapshot) -> str:
        return digest(snapshot.occupied, snapshot.spin)

    def _of_snapshot(self, snapshot: Snapshot, device: torch.device | str) -> Tensor:
        total = in_widest_float(snapshot.total_density, torch.device(device))
        spin, kinds = snapshot.spin_density_like(total), snapshot.translations.kinds
        weights = torch.stack([spin, spin / (total.abs() + _VACUUM)])
        densities = snapshot.distinct_densities
        sums = torch.cat([n.flatten(1) @ weights.flatten(1).T for n in batches(densities, total)])
        around = self.monopoles(densities, spin, snapshot.cell)[:, self.n_max :]
        rows = torch.cat([volume(snapshot.cell).to(total) / total.numel() * sums, around], dim=1)
        return rows[kinds] * (1 - 2 * snapshot.spin[:, None]).to(total)
