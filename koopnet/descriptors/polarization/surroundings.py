"""The features of :class:`Polarization`, from three model media. Atomic units, but for shifts."""

import math

import torch
from torch import Tensor

from koopnet.descriptors.polarization.continuum import LOCAL, Continuum
from koopnet.descriptors.polarization.kirkwood import Extents, KirkwoodMedium
from koopnet.descriptors.polarization.lanczos import STRENGTHS
from koopnet.descriptors.polarization.traits import TRAITS, Traits
from koopnet.numerics.units import HARTREE

_MEDIA = [f"{medium},{c}" for medium in ("compact", "whole", "continuum") for c in STRENGTHS]
OWN = (
    *(f"log relaxation[{medium}]" for medium in _MEDIA),
    *("log near", "log spin", "log near continuum", "own share", "third order", "exchange kernel"),
    *("unevenness", "crowding", *TRAITS),
    *(f"near {name}" for name in TRAITS),
    *(f"near local {name}" for name in LOCAL),
)
BULK = (
    *(f"log(eps-1)[{medium}]" for medium in _MEDIA),
    *(f"mean {name}" for name in ("crowding", "unevenness", *TRAITS)),
    *(f"mean local {name}" for name in LOCAL),
)
OPEN_SHELL = ("spin polarization", "near spin polarization")

_SHARP, _BLUNT = 0.35, 1.0  # bohr, the smoothing of the potentials
_NEAR = 0.35  # bohr⁻¹, the decay of the potential that weighs the neighbours
_EXCHANGE = (6 / math.pi) ** (1 / 3)
_VACUUM = 1e-4  # bohr⁻³
_DILUTE = 0.02  # ε∞ − 1


class Surroundings:
    """The media around the distinct orbitals, which have these ``spectra``.

    ``members`` says which are in the medium.

    ``occupied`` and ``spin`` are those of the distinct orbitals.
    """

    def __init__(
        self,
        whole: KirkwoodMedium,
        spectra: Tensor,
        members: Tensor,
        occupied: Tensor,
        spin: Tensor,
        periodic: bool,
    ) -> None:
        self.whole, self.compact, self.grid = whole, whole.without_tails(), whole.grid
        self.spectra, self.members, self.occupied, self.spin = spectra, members, occupied, spin
        traits, grid = Traits(whole), self.grid
        self.spins = torch.stack([own.sum(0) for own in whole.spins]).clamp(min=_VACUUM)
        up, down = self.spins[0], self.spins[-1]
        pieces, polarizations = [], []
        for chunk in spectra.split(grid.chunk):
            densities = grid.to_values(chunk)
            pieces.append(traits(densities, chunk, Extents.of(grid, densities)))
            polarizations.append(grid.integral(densities, (up - down) / (up + down)))
        self.polarizations = torch.cat(polarizations) * (1 - 2 * spin.to(up))
        self.traits, self.half = torch.cat(pieces), traits.half
        self.continuum = Continuum(grid, 2 * whole.filling * whole.densities.sum(0))
        media = self.compact, whole, self.continuum
        eps = torch.cat([m.dielectric() if periodic else self.half.new_ones(3) for m in media])
        self.beyond = (grid.madelung * (1 - 1 / eps)).chunk(len(media))
        polarizabilities = self.compact.field_weights * self.compact.extents.spreads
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

    def rows(self, chosen: Tensor) -> Tensor:
        medium, grid, spectra = self.compact, self.grid, self.spectra[chosen]
        sign, own = (1 - 2 * self.occupied[chosen].to(self.half))[:, None], grid.to_values(spectra)
        before = self.spins[self.spin[chosen]] if len(self.spins) > 1 else self.spins
        change = (before + sign * own).clamp(min=_VACUUM) ** (1 / 3) - before ** (1 / 3)
        exchange = grid.to_spectrum(-_EXCHANGE / 2 * sign * change)
        hartree, smoothing = spectra * grid.coulomb, grid.smoothing(_SHARP)

        charge = (hartree + exchange) * smoothing
        sharp = medium.relax(medium.probe(charge)) + self.beyond[0]
        blunt = (
            self.whole.relax(self.whole.probe(hartree * grid.smoothing(_BLUNT))) + self.beyond[1]
        )
        continuum = self.continuum.relax(charge) + self.beyond[2]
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
            (responses * is_own).amax(1) / self.whole.filling,
            (near.weights.square() * skews).sum(1) / self.whole.filling,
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
                self.polarizations[chosen],
                responses @ self.polarizations[self.members].abs() / strength,
            ]
        )

    def _weighted(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The mean traits of the medium's orbitals, and how much their sizes differ."""
        shares, traits = weights / weights.sum(1, keepdim=True), self.traits[self.members]
        mean = shares @ traits
        return mean, ((shares * (traits[:, 0] - mean[:, :1]).square()).sum(1) + 1e-3).sqrt()

    def _crowding(self, traits: Tensor) -> Tensor:
        """How far an orbital reaches towards its images. It falls as the cell's volume grows."""
        return (3 * traits[:, 0].exp() / self.grid.width) ** 3
