"""The four steps for one snapshot: ground state, orbitals, screening, Hamiltonian."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from ase import Atoms
from torch import Tensor

from koopnet.core.errors import KoopnetError
from koopnet.core.grid import madelung
from koopnet.core.hamiltonian import KIHamiltonian
from koopnet.core.limits import check_orbital_count
from koopnet.core.progress import timed
from koopnet.core.snapshot import RESPONSE_SHIFTS, Response, check_alphas
from koopnet.core.units import HARTREE
from koopnet.engine.coulomb import Coulomb
from koopnet.engine.dscf import relaxed_curvature
from koopnet.engine.elements import default_n_empty, default_projections
from koopnet.engine.ground_state import solve_ground_state
from koopnet.engine.localization import localize_empty, localize_occupied
from koopnet.engine.perturbation import FrozenOrbitals
from koopnet.engine.record import Record
from koopnet.engine.response import coupled_response, uncoupled_response
from koopnet.engine.settings import EngineSettings
from koopnet.engine.susceptibility import Susceptibility
from koopnet.engine.system import System

_GRIDS_PER_ORBITAL = 14  # float32 grids that the response holds for each orbital in a block


class Calculation:
    """One snapshot's electronic structure, kept in memory so that labels can be added one by one.

    Args:
        atoms: The geometry.
        settings: The engine's settings.
        device: Where the response is computed.
        earlier: A stored result for this geometry, whose orbitals and labels are kept.
    """

    def __init__(
        self,
        atoms: Atoms,
        settings: EngineSettings,
        device: torch.device | str = "cpu",
        earlier: Record | None = None,
    ) -> None:
        self.settings, self.device, self.record = settings, torch.device(device), earlier
        self.seconds = dict(earlier.seconds) if earlier else {}
        self.system = system = earlier.system if earlier else System.build(atoms, settings)
        self.madelung = madelung(system.cell) if system.periodic else 0.0

        with timed(self.seconds, "ground_state"):
            guess = earlier.coefficients[:, : earlier.n_occupied].double() if earlier else None
            self.ground = ground = solve_ground_state(system, settings, guess)
        with timed(self.seconds, "orbitals"):
            canonical = system.evaluate(ground.coefficients.float())
            if earlier:
                self.rotation = (
                    ground.coefficients.T @ ground.overlap @ earlier.coefficients.double()
                )
            else:
                self.rotation = self._variational_orbitals(canonical)
            self.orbitals = self.rotation.T.float() @ canonical
            self.orbitals /= self.orbitals.square().sum(1, keepdim=True).sqrt()
        with timed(self.seconds, "hamiltonian"):
            total = 2 * self.orbitals[: ground.n_occupied].square().sum(0).double() / system.voxel
            self.frozen = FrozenOrbitals(system, total)
        with timed(self.seconds, "uncoupled"):
            grid = system.shape, system.voxel, settings.compression, self.device
            self.chi = Susceptibility(canonical, ground.energies, ground.n_occupied, *grid)

    def run(self, label: bool | Sequence[int] = True) -> Record:
        """The result so far, after computing α for all orbitals, for none, or for those listed."""
        everything = torch.arange(len(self.orbitals))
        if self.record is None:
            self.record = self._first_pass(everything, solve=label is True)
        if label is not False:
            wanted = everything if label is True else torch.as_tensor(label, dtype=torch.long)
            alphas = self.record.alphas.clone()
            for block in self._blocks(wanted[alphas[wanted].isnan()]):
                alphas[block] = self._screen(block, solve=True)[-1]
            self.record = replace(self.record, alphas=alphas)
        check_alphas(self.record.alphas, "the screening calculation")
        return replace(self.record, seconds=dict(self.seconds))

    def _variational_orbitals(self, canonical: Tensor) -> Tensor:
        """The orbitals in terms of the canonical ones, (states, n)."""
        ground, settings, atoms = self.ground, self.settings, self.system.atoms
        occupied, virtual = canonical[: ground.n_occupied], canonical[ground.n_occupied :]
        n_empty = settings.n_empty or min(default_n_empty(atoms), len(virtual))
        if n_empty > len(virtual):
            raise KoopnetError(
                f"engine.n_empty={n_empty}, but the basis has {len(virtual)} virtuals"
            )
        check_orbital_count(len(occupied) + n_empty)
        if settings.orbitals == "kohn_sham":
            return torch.eye(len(canonical), len(occupied) + n_empty, dtype=torch.float64)
        shells = settings.projections
        if shells is None:
            shells = dict(default_projections(atoms, n_empty))
        return torch.block_diag(
            localize_occupied(self.system, occupied),
            localize_empty(self.system, ground, virtual, n_empty, shells),
        )

    def _first_pass(self, indices: Tensor, solve: bool) -> Record:
        blocks = [self._screen(block, solve) for block in self._blocks(indices)]
        curvature, couplings, uncoupled, alphas = map(torch.cat, zip(*blocks, strict=True))

        n = self.ground.n_occupied
        dft = HARTREE * (self.rotation.T * self.ground.energies) @ self.rotation
        diagonal = HARTREE * (curvature + self.madelung) / 2
        empty = (HARTREE * couplings[n:].T).diagonal_scatter(diagonal[n:])
        hamiltonian = KIHamiltonian(
            [dft[:n, :n].float(), dft[n:, n:].float()],
            [-diagonal[:n].diag().float(), empty.float()],
        )
        return Record(
            system=self.system,
            source=f"pyscf/{self.settings.functional.upper()}",
            coefficients=(self.ground.coefficients @ self.rotation).float(),
            hamiltonian=hamiltonian,
            response=Response(curvature, uncoupled, self.madelung, self.settings.eps_inf or 1.0),
            alphas=alphas,
            seconds={},
        )

    def _blocks(self, indices: Tensor) -> Sequence[Tensor]:
        """Equal blocks of orbitals whose response fits in the memory allowed."""
        needed = (
            4 * len(indices) * (_GRIDS_PER_ORBITAL * self.chi.n_points + 3 * self.chi.gaps.numel())
        )
        count = min(len(indices), math.ceil(needed / (self.settings.memory_gb * 1e9)))
        return indices.tensor_split(count) if count else []

    def _screen(self, block: Tensor, solve: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For k orbitals: U (k,), ⟨i|Δv↑_j|j⟩ (k, empty), the uncoupled response and α (k,)."""
        with timed(self.seconds, "hamiltonian"):
            curvature, couplings, potentials = self._perturb(block)
        by_response = solve and self.settings.screening != "dscf"
        uncoupled = torch.zeros(len(block), 2, len(RESPONSE_SHIFTS), dtype=torch.float64)
        tolerance = self.settings.tolerance * (curvature + self.madelung)
        screened = curvature.clone() if solve else torch.full_like(curvature, torch.nan)

        for channel, v in enumerate(potentials):
            with timed(self.seconds, "uncoupled"):
                elements = self.chi.matrix_elements(v)
                uncoupled[:, channel] = uncoupled_response(self.chi, elements).cpu()
            if by_response:
                with timed(self.seconds, "response"):
                    kernel = self._kernel(channel)
                    screened -= coupled_response(self.chi, kernel, v, elements, tolerance)
        if solve and not by_response:
            with timed(self.seconds, "response"):
                for k, i in enumerate(block.tolist()):
                    occupied = i < self.ground.n_occupied
                    screened[k] = relaxed_curvature(self.ground, self.rotation[:, i], occupied)
        image = self.madelung / (self.settings.eps_inf or 1.0)
        return curvature, couplings, uncoupled, (screened + image) / (curvature + self.madelung)

    def _perturb(self, block: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """U (k,), ⟨i|Δv↑_j|j⟩ (k, empty), and the charge and spin potentials (2, k, points)."""
        n = self.ground.n_occupied
        curvature = torch.zeros(len(block), dtype=torch.float64)
        couplings = torch.zeros(len(block), len(self.orbitals) - n, dtype=torch.float64)
        potentials = torch.empty(2, len(block), self.chi.n_points)
        for k, i in enumerate(block.tolist()):
            density = self.orbitals[i].double().square() / self.system.voxel
            if self.settings.screening == "second_order":
                curvature[k], up, down = self.frozen.second_order(density)
            else:
                curvature[k], up, down = self.frozen.finite(density, occupied=i < n)
            potentials[0, k], potentials[1, k] = (up + down) / 2, (up - down) / 2
            if i >= n:
                couplings[k] = self.orbitals[n:] @ (up.float() * self.orbitals[i])
        return curvature, couplings, potentials.to(self.device)

    def _kernel(self, channel: int) -> Callable[[Tensor], Tensor]:
        """f of the charge channel (0) or the spin channel (1)."""
        sign = 1 - 2 * channel
        local = ((self.frozen.same + sign * self.frozen.opposite) / 2).float().to(self.device)
        if channel == 1:
            return local.mul
        coulomb = Coulomb(self.system, self.device, torch.float32)
        return lambda densities: coulomb(densities).addcmul_(local, densities)
