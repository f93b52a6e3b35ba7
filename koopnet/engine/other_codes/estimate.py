"""The engine's response to orbitals that another code made, and α in that code's convention."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.core.errors import KoopnetError, warn
from koopnet.core.grid import crop_spectrum
from koopnet.core.minimum_image import minimum_image_kernel
from koopnet.core.response import alpha_of
from koopnet.core.snapshot import Snapshot
from koopnet.core.units import HARTREE
from koopnet.engine.koopmans.image_correction import screened_madelung
from koopnet.engine.other_codes.frozen_terms import FrozenTerms
from koopnet.engine.preparation import prepare
from koopnet.engine.response.dielectric import dielectric_tensor
from koopnet.engine.response.medium import Medium
from koopnet.engine.revisions import revision_of
from koopnet.engine.settings import ESTIMATING_REVISION, EngineSettings
from koopnet.engine.system.system import System
from koopnet.engine.wannier.orbitals import variational_orbitals

_MISPLACED = 0.15  # of the electrons; other pseudopotentials and cutoffs make a few percent


class Estimate(NamedTuple):
    """Each is (n,), a part of the shift of an orbital's own level, in eV.

    Attributes:
        unscreened: The shift at α = 1, in the other code's convention.
        hartree: The frozen orbital's, in the cell.
        local: Its exchange and correlation in the LDA.
        gradient: What the base functional adds to that.
        charge: The relaxation in the charge channel.
        spin: The same in the spin channel.
        third_order: The charge channel's beyond linear response.
        image: The image correction.
        uncoupled: (n, shifts), the charge channel's without the kernel.
    """

    unscreened: Tensor
    hartree: Tensor
    local: Tensor
    gradient: Tensor
    charge: Tensor
    spin: Tensor
    third_order: Tensor
    image: Tensor
    uncoupled: Tensor

    def alphas(self) -> Tensor:
        frozen = self.hartree + self.local + self.gradient
        relaxation = self.charge + self.spin + self.third_order
        return alpha_of(frozen, relaxation, self.image, self.unscreened)


def estimate_screening(snapshot: Snapshot, device: torch.device | str = "cpu") -> Estimate:
    """The medium is the engine's ground state, and all else comes from the snapshot's densities."""
    terms, convention = FrozenTerms(snapshot), snapshot.convention
    # A molecule too is solved in the run's periodic box, as the other code solved it.
    settings = EngineSettings(convention.functional, periodic=True, revision=ESTIMATING_REVISION)
    system, theirs = prepare(snapshot.atoms, settings), terms.grid
    shape = tuple(map(min, system.shape, theirs.shape))
    ground = revision_of(settings).solve(system := replace(system, shape=shape), settings)
    density = system.density(ground.gamma.values(slice(system.n_occupied)))
    _check_alike(density, _resampled(terms.total, shape), system)

    kernel = None if convention.periodic else minimum_image_kernel(system.cell, shape)
    medium = Medium.of(ground, density, settings.compression, device, kernel)
    if not (convention.periodic and convention.image_correction):
        image = 0.0
    elif convention.eps_inf is not None:
        image = terms.madelung / convention.eps_inf
    else:
        orbitals = variational_orbitals(ground, settings, revision_of(settings).localization)[0]
        image = screened_madelung(system.cell, dielectric_tensor(ground, orbitals, medium))
        warn(
            "the data states no ε∞ (optical dielectric constant), so the correction for periodic "
            "images takes the one that the engine computes"
        )

    rows = []
    for block in medium.blocks(torch.arange(len(snapshot.occupied)), settings.memory_gb):
        energies, potentials = [], torch.empty(2, len(block), medium.n_points)
        for k, i in enumerate(block.tolist()):
            own, change = terms(i)
            energies.append(own)
            for channel, v in enumerate(change.channels()):
                potentials[channel, k] = _resampled(v.view(theirs.shape), shape).flatten()
        parts, potentials = torch.stack(energies), potentials.to(device)
        elements = [medium.chi.matrix_elements(v) for v in potentials]
        tolerance = settings.tolerance / 5 * parts[:, 0].abs()
        relaxation = medium.relax(potentials, elements, tolerance, snapshot.occupied[block])
        uncoupled = medium.chi.uncoupled(elements[0]).cpu()
        rows.append(torch.column_stack([parts, *relaxation, image + 0 * tolerance, uncoupled]))
    table = HARTREE / 2 * torch.cat(rows)
    return Estimate(*table[:, :8].T, table[:, 8:])  # type: ignore[call-arg]


def _check_alike(ours: Tensor, theirs: Tensor, system: System) -> None:
    """Cores may differ between pseudopotentials, but the electrons must be in the same places."""
    misplaced = (ours - theirs.flatten()).clamp(min=0).sum() * system.voxel
    extra = max(0.0, system.electrons - float(theirs.sum()) * system.voxel)
    if (share := (float(misplaced) - extra) / (system.electrons - extra)) > _MISPLACED:
        raise KoopnetError(f"its total density differs from the engine's by {share:.0%}")


def _resampled(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    spectrum = crop_spectrum(torch.fft.rfftn(values, norm="forward"), shape)
    return torch.fft.irfftn(spectrum, shape, norm="forward")
