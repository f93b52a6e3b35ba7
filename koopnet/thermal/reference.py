"""What the perfect crystal gives to each snapshot of a supercell."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from ase import Atoms
from ase.geometry import get_distances
from torch import Tensor

from koopnet.engine.bands.band_structure import BandStructure
from koopnet.engine.bands.tight_binding import Hoppings, TightBinding
from koopnet.engine.basis.expansion import plane_waves
from koopnet.engine.basis.plane_waves import PlaneWaves
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.system.system import System
from koopnet.engine.wannier.carried import Template
from koopnet.engine.wannier.empty_subspace import EDGE
from koopnet.engine.wannier.functions import WannierFunctions
from koopnet.engine.wannier.orbitals import Orbitals
from koopnet.numerics.supercell import Tiling
from koopnet.numerics.units import HARTREE
from koopnet.thermal.unfolding import Unfolding

_FOLLOWS = 0.7  # Å, within which a function moves with an atom rather than with the next one
_APART = 0.05 / HARTREE
_FADED = 0.45  # hartree above the empty functions' highest level


@dataclass(frozen=True, eq=False)
class Reference:
    """A snapshot's M orbitals are the occupied ones and then the empty ones, each cell by cell.

    Attributes:
        bands: The converged crystal.
        tiling: The supercell.
        model: The crystal's KI Hamiltonian between its Wannier functions.
        template: Those functions.
        cells: (M,), the cell of each orbital.
        kinds: (M,), the crystal's function that it is a copy of.
    """

    bands: BandStructure
    tiling: Tiling
    model: Hoppings
    template: Template
    cells: Tensor
    kinds: Tensor

    @classmethod
    def of(cls, bands: BandStructure, tiling: Tiling) -> "Reference":
        record, model = bands.record, TightBinding.of(bands.record)
        dft, ki = (model.hoppings(corrected) for corrected in (False, True))
        fillings = torch.arange(len(record.alphas)).tensor_split([record.n_occupied])
        cells = torch.cat([torch.arange(len(tiling)).repeat_interleave(len(f)) for f in fillings])
        kinds = torch.cat([filling.repeat(len(tiling)) for filling in fillings])
        spins, first = 1 + bands.spin_orbit, bands.n_occupied
        empty = dft.at(tiling.k_points)[:, first:, first:]
        scalar = torch.stack([empty[:, s::spins, s::spins] for s in range(spins)]).mean(0)
        levels = torch.linalg.eigvalsh(scalar).flatten().sort().values / HARTREE
        heights = levels - levels[0]
        # The cut must not fall within a degenerate level, which the model may split a little.
        steps = heights.diff(append=torch.tensor([math.inf]))[heights < EDGE]
        whole = 1 + int((steps >= steps.max().clamp(max=_APART)).nonzero().max())
        template = Template(
            _spectra(record.system, model.functions, tiling), whole, float(heights[-1]) + _FADED
        )
        return cls(bands, tiling, ki, template, cells, kinds)

    @property
    def crystal(self) -> System:
        return self.bands.record.system

    @property
    def dielectric(self) -> Tensor:
        """The crystal's ε∞, (3, 3)."""
        computed = self.bands.record.response.dielectric
        return self.bands.eps_inf * torch.eye(3).double() if computed is None else computed

    @property
    def originals(self) -> Tensor:
        """The indices of the first cell's orbitals."""
        return (self.cells == 0).nonzero()[:, 0]

    @cached_property
    def atoms(self) -> Atoms:
        """The perfect supercell."""
        return self.tiling.of(self.crystal.atoms)

    @cached_property
    def unfolding(self) -> Unfolding:
        spins, n = 1 + self.bands.spin_orbit, len(self.tiling) * self.crystal.n_occupied
        cells = self.cells.repeat_interleave(spins)
        kinds = (spins * self.kinds[:, None] + torch.arange(spins)).flatten()
        blocks = [len(kinds)] if self.bands.spin_orbit else [n, len(kinds) - n]
        return Unfolding(self.tiling, self.crystal.cell, self.model.centers, cells, kinds, blocks)

    def displacements(self, atoms: Atoms) -> Tensor:
        """A snapshot's displacements (atoms, 3), in units of its lattice vectors."""
        moves = atoms.get_scaled_positions(wrap=False) - self.atoms.get_scaled_positions(wrap=False)
        return torch.tensor(moves - moves.round())

    def orbitals(self, ground: GroundState) -> Orbitals:
        """The orbitals of a snapshot whose atoms are in the perfect supercell's order."""
        homes, to_fractions = self.tiling.cells[self.cells], self.tiling.matrix.inverse()
        centers = self.model.centers[:: 1 + self.bands.spin_orbit][self.kinds] + homes
        points = centers.numpy() @ self.crystal.atoms.cell.array
        distances = get_distances(points, self.atoms.positions, self.atoms.cell, True)[1]
        shares = torch.softmax(-torch.tensor(distances / _FOLLOWS).square(), dim=1)
        moves = shares @ self.displacements(ground.system.atoms)
        return self.template.carried(ground, self.kinds, homes @ to_fractions + moves)


def _spectra(crystal: System, functions: WannierFunctions, tiling: Tiling) -> Tensor:
    """The spectra of the :class:`Template`, with each function centred in the first cell."""
    assert crystal.cutoff is not None
    box = torch.tensor(
        [len(a) for a in PlaneWaves(tiling.matrix @ crystal.cell, crystal.cutoff).axes]
    )
    spectra = torch.zeros(len(functions.centers), *box.tolist(), dtype=torch.cfloat)
    for k in tiling.k_points:
        waves = plane_waves(crystal, k)
        rows = functions.bloch_sums(waves)
        rows *= torch.exp(2j * math.pi * (functions.centers.floor() @ k))[:, None]
        indices = ((waves.indices + k) @ tiling.matrix.T).round().long()
        spectra[(slice(None), *(indices % box).T)] = rows
    return spectra / spectra.flatten(1).norm(dim=1)[:, None, None, None]
