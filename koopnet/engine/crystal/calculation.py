"""The four steps for a perfect crystal, in which only one cell's orbitals need screening."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from ase import Atoms
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from koopnet.core.equivalence import look_alike
from koopnet.core.errors import KoopnetError, check_number
from koopnet.core.grid import centers_of
from koopnet.core.limits import check_grid, check_orbital_count
from koopnet.core.material import settled_width
from koopnet.core.progress import timed
from koopnet.core.response import RESPONSE_SHIFTS, Response
from koopnet.core.supercell import Supercell
from koopnet.core.units import BOHR, HARTREE
from koopnet.engine.crystal.cell import given_supercell, primitive_cell, supercell_of_width
from koopnet.engine.crystal.dielectric import crystal_dielectric
from koopnet.engine.crystal.ground_state import (
    BlochStates,
    check_gap,
    solve_crystal,
)
from koopnet.engine.crystal.path import BandPath
from koopnet.engine.crystal.record import CrystalRecord
from koopnet.engine.crystal.susceptibility import BlochSusceptibility
from koopnet.engine.crystal.wannier import in_supercell, isolated_groups, wannier_rotations
from koopnet.engine.dielectric import check_image_correction, image_correction
from koopnet.engine.geometry import checked_geometry, closed_shell_charge
from koopnet.engine.medium import Medium
from koopnet.engine.screening import Screening, checked_alphas
from koopnet.engine.settings import EngineSettings
from koopnet.engine.soundness import SAME_PLACE, report
from koopnet.engine.symmetry import Symmetry
from koopnet.engine.system import System

SYMPREC = 0.005  # Å
SPLIT = 1.0  # eV


@dataclass(frozen=True, eq=False)
class Crystal:
    """A checked primitive cell, with the supercell that it is screened in.

    Valence bands that lie more than ``split_eV`` apart get Wannier functions of their own.
    """

    system: System
    symmetry: Symmetry
    supercell: Supercell
    split_eV: float | None

    @classmethod
    def build(
        cls,
        atoms: Atoms,
        settings: EngineSettings,
        supercell: int | Sequence[int] | None = None,
        symprec: float = SYMPREC,
        split_eV: float | None = SPLIT,
    ) -> "Crystal":
        if split_eV is not None:
            check_number("split_eV", split_eV, 0.3)
        if settings.revision == 1:
            raise KoopnetError("engine.revision=1 has no k-points")
        if settings.periodic is False or not (atoms.cell.rank == 3 or settings.cell):
            raise KoopnetError(
                "bands need a crystal, and this has no cell. For a molecule, use run."
            )
        plain = checked_geometry(atoms, replace(settings, periodic=settings.periodic or None))
        if not plain.pbc.all():
            raise KoopnetError("the file says that it is not periodic. Set engine.periodic=true.")
        closed_shell_charge(atoms, settings, periodic=True)
        system = System.build(primitive_cell(plain, symprec), replace(settings, cell=None))
        symmetry = Symmetry.of(system.atoms)
        if supercell is None:
            chosen = supercell_of_width(symmetry, settled_width(system.atoms))
        else:
            chosen = given_supercell(supercell)
        system = replace(system, shape=symmetry.fitted(system.shape))
        check_grid(system.repeated(chosen).shape)
        check_orbital_count(len(chosen) * system.electrons // 2)
        return cls(system, symmetry, chosen, split_eV)


def crystal_numerics(settings: EngineSettings, split_eV: float | None) -> str:
    """The engine's, and the separation of bands, which a cell at Γ does not have."""
    return settings.numerics + ("" if split_eV is None else f" split_eV={split_eV:g}")


class CrystalCalculation:
    """Its ``orbitals`` (n, points) are the first cell's Wannier functions, in the supercell.

    Args:
        crystal: What to compute.
        settings: The engine's settings.
        device: Where the response is computed.
        earlier: A stored result for this crystal, whose orbitals and labels are kept.
    """

    def __init__(
        self,
        crystal: Crystal,
        settings: EngineSettings,
        device: torch.device | str = "cpu",
        earlier: CrystalRecord | None = None,
    ) -> None:
        self.settings, self.device, self.supercell = settings, device, crystal.supercell
        self._numerics = crystal_numerics(settings, crystal.split_eV)
        self.seconds = dict(earlier.seconds) if earlier else {}
        system = earlier.system if earlier else crystal.system
        with timed(self.seconds, "ground_state"):
            self.ground = solve_crystal(system, crystal.symmetry, self.supercell, settings)
            self._states = self.ground.bloch_states()
            bands = self._sampled_bands()
        check_gap(gap := float(bands[:, -1].min() - bands[:, -2].max()))
        self.whole = self.ground.system.repeated(self.supercell)
        with timed(self.seconds, "orbitals"):
            if earlier is None:
                groups = isolated_groups(bands[:, :-1], crystal.split_eV or math.inf)
                rotations = wannier_rotations(self.ground, self._states, groups, settings)
            else:
                rotations = list(map(_rotation, self._states, earlier.coefficients))
            pairs = zip(rotations, self._states, strict=True)
            sums = [u.T.to(torch.cfloat) @ s.values.to(torch.cfloat) for u, s in pairs]
            self.orbitals = in_supercell(self.supercell, sums, self.whole.shape)
        self.record = earlier or self._unscreened(rotations, gap)
        if earlier is None:
            report(self.record.faults(sums))

    def missing(self) -> list[int]:
        """The inequivalent orbitals that have no α yet."""
        return self.record.representatives[self.record.alphas.isnan()].unique().tolist()

    def screen(self, orbital: int) -> None:
        """Add its α to the ``record``, for it and for all that are equivalent."""
        block, response = torch.tensor([orbital]), self.record.response
        found = self._screening.curvatures(block, self._medium, solve=True)
        equivalent = self.record.representatives
        alpha = checked_alphas(response, block, found.screened, found.spin)
        uncoupled = response.uncoupled.index_copy(0, block, found.uncoupled)[equivalent]
        self.record = replace(
            self.record,
            alphas=self.record.alphas.index_copy(0, block, alpha)[equivalent],
            response=replace(response, uncoupled=uncoupled),
            seconds=dict(self.seconds),
        )

    def run(self) -> CrystalRecord:
        for orbital in self.missing():
            self.screen(orbital)
        return self.record

    @cached_property
    def _screening(self) -> Screening:
        orbitals = self.orbitals, self.ground.n_occupied
        return Screening(self.whole, *orbitals, self.settings, self.seconds, self.supercell)

    @cached_property
    def _medium(self) -> Medium:
        compression = self.settings.compression
        with timed(self.seconds, "uncoupled"):
            chi = BlochSusceptibility(self.ground, self._states, compression, self.device)
            medium = Medium(self.whole, chi, self._total)
        self._states.clear()  # the largest thing in memory
        return medium

    @cached_property
    def _total(self) -> Tensor:
        own = 2 * self.orbitals[: self.ground.n_occupied].square().sum(0).double()
        return self.supercell.periodic_sum(own[None], self.whole.shape)[0] / self.whole.voxel

    def _unscreened(self, rotations: Sequence[Tensor], gap: float) -> CrystalRecord:
        ground, supercell, n = self.ground, self.supercell, self.ground.n_occupied
        pairs = list(zip(rotations, self._states, strict=True))
        coefficients = pad_sequence([s.coefficients.to(u) @ u for u, s in pairs], batch_first=True)
        dft = supercell.to_cells(supercell.whole_zone([u.mH * s.energies @ u for u, s in pairs]))
        del pairs

        def dielectric() -> Tensor:
            with timed(self.seconds, "dielectric"):
                return crystal_dielectric(ground, gap)

        image = image_correction(self.whole, self.settings.eps_inf, dielectric)
        frozen, couplings = self._screening.unscreened(torch.arange(len(self.orbitals)))
        uncoupled = frozen.new_zeros(len(frozen), 2, len(RESPONSE_SHIFTS))
        check_image_correction(response := Response(frozen, uncoupled, *image))
        couplings = HARTREE * couplings[n:].unflatten(1, (len(supercell), -1)).permute(1, 2, 0)
        return CrystalRecord(
            system=ground.system,
            source=self.settings.source,
            numerics=self._numerics,
            coefficients=torch.view_as_real(coefficients.to(torch.cfloat)),
            response=response,
            alphas=torch.full_like(frozen, torch.nan),
            seconds=dict(self.seconds),
            supercell=supercell,
            representatives=self._representatives(),
            dft=HARTREE * dft.real.float(),
            couplings=couplings.float(),
            checked=True,
        )

    def _sampled_bands(self) -> Tensor:
        """(K, occupied + 1) in eV, with the special points, where bands most often meet."""
        ground = self.ground
        special = torch.stack(list(BandPath.of(ground.system.atoms).points.values()))
        levels = [ground.levels(k).energies for k, _ in ground.symmetry.irreducible(special)]
        levels += [s.energies for s in self._states]
        return HARTREE * torch.stack([energies[: ground.n_occupied + 1] for energies in levels])

    def _representatives(self) -> Tensor:
        """(n,), the first orbital that looks like each, and is in an equivalent place."""
        densities, n = self.orbitals.square(), self.ground.n_occupied
        alike = look_alike((d.double() for d in densities), self._total / BOHR**3)
        lattice = torch.tensor(self.supercell.repeats).diag().float()
        centers = centers_of(densities.view(-1, *self.whole.shape), lattice).double()
        symmetry, chosen = self.ground.symmetry.keeping(self.supercell), list[int]()
        for i, center in enumerate(centers):
            earlier = (j for j in sorted(set(chosen)) if alike[i, j] and (i < n) == (j < n))
            chosen.append(
                next((j for j in earlier if symmetry.maps(centers[j], center, SAME_PLACE)), i)
            )
        return torch.tensor(chosen)


def _rotation(states: BlochStates, stored: Tensor) -> Tensor:
    """From these states to the functions of the ``stored`` coefficients."""
    coefficients = torch.view_as_complex(stored)[: len(states.overlap)].to(torch.cdouble)
    return (states.coefficients.mH @ states.overlap).to(torch.cdouble) @ coefficients
