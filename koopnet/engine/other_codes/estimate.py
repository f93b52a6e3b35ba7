"""The engine's response to orbitals that another code made, and α in that code's convention."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from ase import Atoms
from torch import Tensor

from koopnet.core.convention import Convention
from koopnet.core.plane_wave_run import PlaneWaveRun
from koopnet.core.response import RESPONSE_SHIFTS, alpha_of
from koopnet.core.snapshot import Snapshot
from koopnet.core.spin import SPINS
from koopnet.engine.cost import check_limits
from koopnet.engine.koopmans.frozen import FrozenOrbitals
from koopnet.engine.other_codes.cell import PlaneWaveCell
from koopnet.engine.other_codes.electrons import engine_electrons, own_electrons
from koopnet.engine.other_codes.frozen_terms import FrozenTerms
from koopnet.engine.other_codes.second_order import bare_image, curvatures, ki_potentials
from koopnet.engine.other_codes.spin import spin_density, with_spin
from koopnet.engine.preparation import prepare, prepare_crystal
from koopnet.engine.response.dielectric import dielectric_on_a_mesh, from_positions
from koopnet.engine.response.medium import Medium
from koopnet.engine.scf.cell import solve_cell
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.system import System
from koopnet.engine.wannier.orbitals import variational_orbitals
from koopnet.numerics.grid import resampled, screened_madelung, shortest_vector
from koopnet.numerics.minimum_image import minimum_image_kernel
from koopnet.numerics.units import BOHR, HARTREE
from koopnet.runtime.errors import KoopnetError, warn

_MISPLACED = 0.15  # of the electrons; other pseudopotentials and cutoffs make a few percent
_VACUUM = 1e-5  # bohr⁻³
_SMALL_CELL, _POLARIZABLE = 7.0, 2.0  # Å, and ε∞
_OWN_EPS = (
    "the data states no ε∞ (optical dielectric constant), so the correction for periodic images "
    "takes the one that the engine computes"
)


class ScreeningTerms(NamedTuple):
    """The parts of the shift of an orbital's own level, each (n,) in eV.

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


@torch.no_grad()
def estimate_screening(snapshot: Snapshot, device: torch.device | str = "cpu") -> ScreeningTerms:
    """The terms of each orbital's α, in the engine's ground state or in a kcw.x run's own."""
    if snapshot.plane_waves:
        return _of_second_order(snapshot, snapshot.plane_waves)
    convention, terms = snapshot.convention, FrozenTerms(snapshot, device)
    table, theirs = terms.table().cpu(), [own.cpu().contiguous() for own in terms.densities]
    # A molecule too is solved in the run's periodic box, as the other code solved it.
    # The basis is a part of the features' definition, which stored models depend on.
    settings = EngineSettings(convention.functional, periodic=True, basis_size="small")
    grounds = _ground_states(snapshot, theirs, settings)
    system, shape = grounds[0].system, grounds[0].system.shape
    densities = [g.system.density(g.gamma.values(slice(g.n_occupied))) for g in grounds]
    for ground, ours, given in zip(grounds, densities, theirs, strict=True):
        _check_alike(ours, resampled(given, shape), ground.system)

    kernel = None if convention.periodic else minimum_image_kernel(system.cell, shape)
    medium = Medium.of(grounds, densities, settings.compression, device, kernel)
    if not (convention.periodic and convention.image_correction):
        image = 0.0
    elif convention.eps_inf is not None:
        image = float(terms.madelung) / convention.eps_inf
    else:
        image = screened_madelung(system.cell, _own_dielectric(grounds, settings, medium))

    rows, frozen = [], _frozen_orbitals(snapshot, theirs)
    for block in medium.blocks(torch.arange(len(snapshot.occupied)), settings.memory_gb):
        potentials = torch.empty(2, len(block), math.prod(shape))
        for k, i in enumerate(block.tolist()):
            density = snapshot.orbital_densities[i].cpu().double().flatten()
            density = density / (density.sum() * frozen.voxel)
            change = frozen.finite(density, bool(snapshot.occupied[i]), int(snapshot.spin[i]))
            for spin, v in enumerate([change.up, change.down]):
                potentials[spin, k] = resampled(v.view(theirs[0].shape), shape).flatten()
        parts, potentials = table[block], medium.split(potentials)
        elements = [medium.chi.matrix_elements(v) for v in potentials]
        tolerance = settings.tolerance / 5 * parts[:, 0].abs()
        relaxation = medium.relax(potentials, elements, tolerance, snapshot.occupied[block])
        uncoupled = medium.chi.uncoupled(elements[0]).cpu()
        rows.append(torch.column_stack([parts, *relaxation, image + 0 * tolerance, uncoupled]))
    return _as_shifts(torch.cat(rows))


def _own_dielectric(
    grounds: Sequence[GroundState], settings: EngineSettings, medium: Medium
) -> Tensor:
    """ε∞ (3, 3) at Γ, for data that states none."""
    orbitals = [variational_orbitals(ground, settings)[0] for ground in grounds]
    tensor = from_positions(grounds, orbitals, medium)[0]
    mean, shortest = float(tensor.trace()) / 3, BOHR * shortest_vector(grounds[0].system.cell)
    if mean > _POLARIZABLE and shortest < _SMALL_CELL:
        warn(
            f"a cell of {shortest:.1f} Å is too small for ε∞: {mean:.2f} is too low, and widens "
            "the gap by up to an eV. State eps_inf in koopnet.yaml, or use a supercell."
        )
    warn(_OWN_EPS)
    return tensor


def _frozen_orbitals(snapshot: Snapshot, densities: Sequence[Tensor]) -> FrozenOrbitals:
    """The frozen orbitals on the snapshot's own grid, from each channel's density."""
    grid = System(Atoms(cell=snapshot.atoms.cell, pbc=True), {}, "", tuple(densities[0].shape))
    kernel = None if snapshot.convention.periodic else minimum_image_kernel(grid.cell, grid.shape)
    return FrozenOrbitals(grid, [own.flatten() for own in densities], kernel)


def _ground_states(
    snapshot: Snapshot, densities: Sequence[Tensor], settings: EngineSettings
) -> list[GroundState]:
    """The ground state with the run's spin density, which chooses among degenerate states."""
    start = torch.sub(*densities) if snapshot.spin.any() else None
    system = prepare(snapshot.atoms, with_spin(settings, snapshot.atoms, start))
    system = replace(system, shape=tuple(map(min, system.shape, densities[0].shape)))
    return solve_cell(system, settings, start=start)


def _of_second_order(snapshot: Snapshot, run: PlaneWaveRun) -> ScreeningTerms:
    """kcw.x's, on the CPU. Its ``local`` term is all of exchange and correlation."""
    cell, convention = PlaneWaveCell(run), snapshot.convention
    if (cell.densities.sum(0) < _VACUUM).double().mean() > 0.01:
        warn(
            "the cell holds vacuum, in which kcw.x's kernel is erratic. The levels of empty "
            "functions that reach there may be off by 0.2 eV, well beyond their error bars."
        )
    image = _screened_image(run, convention)
    if run.pseudos:
        hartree, xc, charge, spin = curvatures(cell, own_electrons(cell), cell)
    else:
        hartree, xc, charge, spin = curvatures(cell, *engine_electrons(run, convention.functional))
        warn(
            "the run's .save folder lacks its pseudopotentials as scalar-relativistic UPF 2 files, "
            "so the engine's own stand in. With the run's, α would be far closer to kcw.x's."
        )
    zero = torch.zeros_like(xc)
    core = zero + _missing_cores(snapshot, cell)
    frozen = hartree + xc + core + bare_image(run), hartree, xc, core
    terms = *frozen, charge, spin, zero, zero + image, *[zero] * len(RESPONSE_SHIFTS)
    return _as_shifts(torch.stack(terms, dim=1)[snapshot.translations.kinds])


def _screened_image(run: PlaneWaveRun, convention: Convention) -> float:
    if not convention.image_correction or convention.eps_inf is not None:
        return bare_image(run) / (convention.eps_inf or math.inf)
    settings = with_spin(EngineSettings(convention.functional), run.atoms, spin_density(run))
    check_limits(crystal := prepare_crystal(run.atoms, settings))
    grounds = solve_cell(crystal, settings)
    warn(_OWN_EPS)
    return screened_madelung(run.whole_cell, dielectric_on_a_mesh(grounds))


def _missing_cores(snapshot: Snapshot, cell: PlaneWaveCell) -> Tensor | float:
    """What they add to one cell's U, as kcw.x's shifts show. It is too local to be screened."""
    if cell.tables or not snapshot.hamiltonian:
        return 0.0
    blocks = [v for spin in range(len(cell.run.levels)) for v in ki_potentials(cell, spin)]
    ours = torch.cat([v.mean(0).diag().real for v in blocks])
    theirs = torch.cat([v.diag().real for v in snapshot.hamiltonian.correction])
    own = snapshot.translations.originals
    return 2 / HARTREE * torch.where(snapshot.occupied[own], -1, 1) * (theirs[own] - ours)


def _as_shifts(terms: Tensor) -> ScreeningTerms:
    table = HARTREE / 2 * terms
    return ScreeningTerms(*table[:, :8].T, table[:, 8:])  # type: ignore[call-arg]


def _check_alike(ours: Tensor, theirs: Tensor, system: System) -> None:
    """Cores may differ between pseudopotentials, but the electrons must be in the same places."""
    misplaced = (ours - theirs.flatten()).clamp(min=0).sum() * system.voxel
    electrons = system.occupation * system.n_occupied
    kind = "total" if system.spin is None else f"spin-{SPINS[system.spin]}"
    extra = max(0.0, electrons - float(theirs.sum()) * system.voxel)
    if electrons and (share := (float(misplaced) - extra) / (electrons - extra)) > _MISPLACED:
        raise KoopnetError(f"its {kind} density differs from the engine's by {share:.0%}")
