"""How an orbital polarizes its surroundings, in terms that do not change as the cell grows."""

import math

import torch
from torch import Tensor

from koopnet.core.errors import KoopnetError
from koopnet.core.snapshot import Snapshot
from koopnet.core.tensor_files import digest
from koopnet.core.units import HARTREE
from koopnet.descriptors.base import BATCH_BYTES, Feature, SnapshotDescriptor
from koopnet.descriptors.continuum import LOCAL, Continuum
from koopnet.descriptors.kirkwood import Extents, KirkwoodMedium
from koopnet.descriptors.lanczos import STRENGTHS
from koopnet.descriptors.smooth_grid import SmoothGrid
from koopnet.descriptors.traits import TRAITS, Traits

_CHUNK = 16  # orbitals at a time
_SHARP, _BLUNT = 0.35, 1.0  # bohr, the smoothing of the potentials
_NEAR = 0.35  # bohr⁻¹, the decay of the potential that weighs the neighbours
_EXCHANGE = (6 / math.pi) ** (1 / 3)
_DILUTE = 0.02  # ε∞ − 1
_MISSING = 0.05  # of the electrons


class Polarization(SnapshotDescriptor):
    """The relaxation of a model medium around each orbital, and traits of the orbitals in it.

    The medium's own ε∞ supplies what lies beyond the cell, so the relaxation is that of the
    infinite material. It needs all occupied orbitals of a closed shell, and works in float32.
    """

    def __init__(self) -> None:
        super().__init__()
        kinds = ("sharp", "blunt", "continuum")
        own = [f"log relaxation[{kind},{c}]" for kind in kinds for c in STRENGTHS]
        own += ["log near", "log spin", "log near continuum", "own share", "third order"]
        own += ["exchange kernel", "unevenness", "crowding", *TRAITS]
        own += [*(f"near {name}" for name in TRAITS), *(f"near local {name}" for name in LOCAL)]
        cell = [f"log(eps-1)[{kind},{c}]" for kind in ("orbitals", "continuum") for c in STRENGTHS]
        cell += ["mean crowding", "mean unevenness", *(f"mean {name}" for name in TRAITS)]
        cell += [f"mean local {name}" for name in LOCAL]
        self.features = [Feature(name, "polarization") for name in own]
        self.features += [Feature(name, "bulk") for name in cell]

    def context(self, snapshot: Snapshot) -> str:
        return digest(str(snapshot.convention.periodic), snapshot.occupied, snapshot.spin)

    def describe(
        self,
        snapshot: Snapshot,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.float64,
        batch_bytes: float = BATCH_BYTES,
    ) -> Tensor:
        total, (originals, kinds, shifts) = snapshot.total_density, snapshot.translations
        _check_closed_shell(snapshot, total)
        periodic, occupied = snapshot.convention.periodic, snapshot.occupied
        grid = SmoothGrid(snapshot.cell, total.new_empty(()).to(device).expand_as(total), periodic)
        spectra = torch.stack(
            [grid.take(snapshot.orbital_densities[i]) for i in originals.tolist()]
        )
        spectra = spectra / (grid.volume * spectra[:, :1, :1, :1].real)
        copies = zip(kinds[occupied].tolist(), shifts[occupied], strict=True)
        densities = [
            grid.to_values(spectra[k] * grid.phases(s) if s.any() else spectra[k])
            for k, s in copies
        ]
        medium = KirkwoodMedium(grid, torch.stack(densities))
        del densities
        surroundings = _Surroundings(medium, spectra, kinds[occupied], periodic)
        chunks = torch.arange(len(originals)).split(_CHUNK)
        rows = [surroundings.rows(chunk, occupied[originals[chunk]]) for chunk in chunks]
        return torch.cat(rows)[kinds].to(dtype)


class _Surroundings:
    """``spectra`` are the distinct orbitals'. ``members`` says which are in the medium."""

    def __init__(
        self, medium: KirkwoodMedium, spectra: Tensor, members: Tensor, periodic: bool
    ) -> None:
        self.medium, self.grid, self.spectra, self.members = medium, medium.grid, spectra, members
        traits, grid = Traits(medium), self.grid
        pieces = []
        for chunk in spectra.split(_CHUNK):
            densities = grid.to_values(chunk)
            pieces.append(traits(densities, chunk, Extents.of(grid, densities)))
        self.traits, self.half = torch.cat(pieces), traits.half
        self.continuum = Continuum(grid, 2 * medium.densities.sum(0))
        media = medium, self.continuum
        eps = torch.cat([m.dielectric() if periodic else self.half.new_ones(3) for m in media])
        self.beyond = (grid.madelung * (1 - 1 / eps)).chunk(2)
        polarizabilities = medium.extents.field_weights * medium.extents.spreads
        mean, unevenness = self._weighted(polarizabilities[None])
        chi = self.continuum.susceptibility
        self.bulk = torch.cat(
            [
                (eps - 1).clamp(min=_DILUTE).log(),
                self._crowding(mean),
                unevenness,
                mean[0],
                self.continuum.local @ chi / chi.sum(),
            ]
        )

    def rows(self, chosen: Tensor, occupied: Tensor) -> Tensor:
        medium, grid, spectra = self.medium, self.grid, self.spectra[chosen]
        sign, own = (1 - 2 * occupied.to(self.half))[:, None], grid.to_values(spectra)
        after = (self.half + sign * own).clamp(min=1e-4) ** (1 / 3)
        exchange = grid.to_spectrum(-_EXCHANGE / 2 * sign * (after - self.half ** (1 / 3)))
        hartree, smoothing = spectra * grid.coulomb, grid.smoothing(_SHARP)

        charge = (hartree + exchange) * smoothing
        sharp = medium.relax(medium.probe(charge)) + self.beyond[0]
        blunt = medium.relax(medium.probe(hartree * grid.smoothing(_BLUNT))) + self.beyond[0]
        continuum = self.continuum.relax(charge) + self.beyond[1]
        spin = medium.probe(exchange * smoothing).responses.sum(1)

        short = spectra * smoothing * (4 * math.pi / (grid.g2 + _NEAR**2))
        near, local = medium.probe(short), self.continuum.energies(short)
        responses, induced = near.responses, medium.induced(near)
        strength = responses.sum(1)
        energies = torch.column_stack(
            [sharp, blunt, continuum, strength, spin, grid.voxel * local.sum(1)]
        )
        skews = medium.averages(near.values**3) - near.means * (3 * near.variances + near.means**2)
        is_own = (self.members == chosen[:, None]).to(responses)
        terms = [
            (responses * is_own).amax(1),
            (near.weights.square() * skews).sum(1),
            grid.integral(induced.square(), self.half.clamp(min=1e-3) ** (-2 / 3)),
        ]
        around, unevenness = self._weighted(responses)
        return torch.column_stack(
            [
                (HARTREE / 2 * energies).clamp(min=1e-3).log(),
                (torch.stack(terms, dim=1) / strength[:, None]).asinh(),
                unevenness,
                self._crowding(self.traits[chosen]),
                self.traits[chosen],
                around,
                local @ self.continuum.local.T / local.sum(1, keepdim=True),
                self.bulk.expand(len(chosen), -1),
            ]
        )

    def _weighted(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The mean traits of the medium's orbitals, and how much their sizes differ."""
        shares, traits = weights / weights.sum(1, keepdim=True), self.traits[self.members]
        mean = shares @ traits
        return mean, ((shares * (traits[:, 0] - mean[:, :1]).square()).sum(1) + 1e-3).sqrt()

    def _crowding(self, traits: Tensor) -> Tensor:
        """How far an orbital reaches towards its images. It falls as the cell's volume grows."""
        width = float(self.grid.cell.norm(dim=1).min()) if self.grid.madelung else math.inf
        return (3 * traits[:, 0].exp() / width) ** 3


def _check_closed_shell(snapshot: Snapshot, total: Tensor) -> None:
    if snapshot.spin.any():
        raise KoopnetError(
            "it is spin-polarized, and the pretrained model knows closed shells only"
        )
    electrons = float(total.detach().mean()) * snapshot.atoms.cell.volume
    if abs((held := 2 * int(snapshot.occupied.sum())) / electrons - 1) > _MISSING:
        raise KoopnetError(
            f"its occupied orbitals hold {held} electrons, and its total density {electrons:.1f}. "
            "The pretrained model needs all occupied orbitals, and the empty ones marked as such."
        )
