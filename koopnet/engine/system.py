"""A checked geometry with its basis and grid, and orbitals evaluated on that grid."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from ase import Atoms
from pyscf import gto
from pyscf.gto.ft_ao import ft_ao
from pyscf.pbc import gto as pbc_gto
from scipy.fft import next_fast_len
from torch import Tensor

from koopnet.core.errors import KoopnetError
from koopnet.core.limits import check_grid
from koopnet.core.supercell import Supercell
from koopnet.core.units import BOHR
from koopnet.engine import revision1
from koopnet.engine.atom import load_pseudo
from koopnet.engine.banded import BandedRows
from koopnet.engine.basis import Basis, choose_basis, default_vacuum
from koopnet.engine.cutoff import DENSITY_RATIO, default_cutoff, default_spacing
from koopnet.engine.geometry import checked_geometry, closed_shell_charge
from koopnet.engine.plane_waves import PlaneWaves
from koopnet.engine.sampling import sample
from koopnet.engine.settings import VACUUM_OF_REVISION_1, EngineSettings

_FREE = {"standard": 0.7, "large": 1.2}  # hartree
_DILUTE = 40.0  # Å³ an atom, beyond which more vacuum brings no more plane waves
_FEW_ATOMS = 25  # cells with fewer atoms may have as many plane waves as this number would
_TAIL = 1e-5  # of a Gaussian's weight, in a cell of more atoms than that
_SHELLS = (0.3, 0.42, 0.56, 0.72, 0.86, 1.0)  # of the largest wavenumber


@dataclass(frozen=True, eq=False)
class System:
    """The basis is the Gaussians, atom by atom, and then any plane waves.

    Attributes:
        atoms: Their cell is the grid's box: the crystal's cell, or vacuum around a molecule.
        basis: Each element's Gaussians.
        pseudo: The pseudopotentials' name in PySCF.
        shape: The grid's.
        charge: The total charge.
        cutoff: In hartree. If there is one, the Gaussians hold only the plane waves below it.
        free: In hartree. The plane waves below it are basis functions of their own.
        tail: A Gaussian ends with the shell of waves beyond which it has only this weight.
    """

    atoms: Atoms
    basis: Basis
    pseudo: str
    shape: tuple[int, ...]
    charge: int = 0
    cutoff: float | None = None
    free: float = 0.0
    tail: float = 0.0

    @classmethod
    def build(cls, atoms: Atoms, settings: EngineSettings) -> "System":
        boxed, pseudo = checked_geometry(atoms, settings), settings.pseudo
        periodic = bool(boxed.pbc.all())
        charge = closed_shell_charge(atoms, settings, periodic)
        if settings.revision == 1:
            basis = revision1.choose_basis(boxed, settings)
            step, vacuum = revision1.spacing(basis), VACUUM_OF_REVISION_1
        else:
            basis = choose_basis(boxed.symbols, settings, periodic)
            step, vacuum = default_spacing(basis, pseudo), default_vacuum(basis, pseudo)
        if not periodic:
            boxed.center(vacuum=settings.vacuum or vacuum)
        step = settings.spacing or step
        shape = tuple(next_fast_len(math.ceil(a / step - 1e-6)) for a in boxed.cell.lengths())
        check_grid(shape)
        system = cls(boxed, basis, pseudo, shape, charge)
        if system.electrons < 2:
            raise KoopnetError(f"a charge of {charge:+d} leaves no pair of valence electrons")
        if system.electrons % 2:
            advice = (
                "A crystal with such a cell is a metal or a magnet."
                if periodic
                else "For an ion, set engine.charge."
            )
            raise KoopnetError(
                f"an odd number of valence electrons ({system.electrons}) makes an open shell, and "
                f"the engine has no spin polarization. {advice} Check for a missing atom, too."
            )
        return system.in_plane_waves(settings) if periodic and settings.revision != 1 else system

    def in_plane_waves(self, settings: EngineSettings) -> "System":
        cutoff = default_cutoff(self.basis, self.pseudo, settings.basis_size)
        room = _DILUTE * max(len(self.atoms), _FEW_ATOMS) / self.atoms.get_volume()
        free = _FREE[settings.basis_size] * min(1, room) ** (2 / 3)
        return replace(
            self,
            cutoff=max(cutoff, (settings.ke_cutoff or 0) / DENSITY_RATIO),
            free=free if settings.diffuse is None else 0.0,
            tail=_TAIL if len(self.atoms) > _FEW_ATOMS else 0.0,
        )

    def repeated(self, supercell: Supercell) -> "System":
        shape = tuple(n * size for n, size in zip(supercell.repeats, self.shape, strict=True))
        return replace(self, atoms=self.atoms.repeat(supercell.repeats), shape=shape)

    @property
    def periodic(self) -> bool:
        return bool(self.atoms.pbc.all())

    @property
    def electrons(self) -> int:
        """The number of valence electrons."""
        return sum(sum(load_pseudo(self.pseudo, s)[0]) for s in self.atoms.symbols) - self.charge

    @cached_property
    def cell(self) -> Tensor:
        """(3, 3) in bohr."""
        return torch.tensor(np.array(self.atoms.cell)) / BOHR

    @property
    def voxel(self) -> float:
        """The volume of one grid point in bohr³."""
        return float(self.atoms.get_volume()) / BOHR**3 / math.prod(self.shape)

    def points(self) -> Tensor:
        """(points, 3) in bohr."""
        axes = (torch.arange(n, dtype=torch.float64) / n for n in self.shape)
        return torch.cartesian_prod(*axes) @ self.cell

    def pyscf(self, ke_cutoff: float = 60) -> Any:
        """The PySCF ``Cell`` or ``Mole``, which has the Gaussians alone."""
        atom = list(zip(self.atoms.symbols, self.atoms.get_positions(wrap=True), strict=True))
        shared = {"atom": atom, "basis": self.basis, "pseudo": self.pseudo, "verbose": 0}
        if not self.periodic:
            return gto.M(charge=self.charge, spin=None, **shared)
        # PySCF warns of a left-handed cell, and the opposite vectors span the same lattice.
        vectors = np.array(self.atoms.cell) * self.atoms.cell.handedness
        return pbc_gto.M(a=vectors, ke_cutoff=ke_cutoff, precision=1e-6, **shared)

    def waves(self, k: Tensor | None = None) -> PlaneWaves:
        assert self.cutoff is not None
        return PlaneWaves(self.cell, self.cutoff, k)

    def in_waves(self, waves: PlaneWaves) -> tuple[BandedRows, Tensor]:
        """The basis as rows of ``waves``, and each row's index among the basis functions."""
        cutoffs = [waves.cutoff * step**2 for step in (_SHELLS if self.tail else (1,))]
        cutoffs = [cutoff for cutoff in cutoffs[:-1] if cutoff > self.free] + cutoffs[-1:]
        atoms = {symbol: gto.M(atom="He", basis=shells) for symbol, shells in self.basis.items()}
        reach = {symbol: _last_shell(atom, cutoffs, self.tail) for symbol, atom in atoms.items()}
        slow = torch.zeros(int((waves.kinetic < self.free).sum()), dtype=torch.long)
        last = torch.cat([*(reach[symbol] for symbol in self.atoms.symbols), slow])

        blocks = []
        for shell, members in enumerate(waves.shells(cutoffs)):
            part = waves.only(members)
            transforms = {
                symbol: torch.from_numpy(ft_ao(atom, part.vectors.numpy()).T)[
                    reach[symbol] >= shell
                ]
                for symbol, atom in atoms.items()
            }
            rows = part.place(transforms, self.atoms, self.free)
            blocks.append(rows[_sharpest_first(last[last >= shell])] if self.tail else rows)
        return BandedRows(waves, cutoffs, blocks), _sharpest_first(last)

    def combine(self, coefficients: Tensor | None, waves: PlaneWaves) -> Tensor:
        """Orbitals as rows of ``waves``, from coefficients (basis, k), or else the basis itself."""
        basis, order = self.in_waves(waves)
        coefficients = torch.eye(len(basis)) if coefficients is None else coefficients
        return basis.combine(coefficients[order].T)

    def evaluate(self, coefficients: Tensor) -> Tensor:
        """Orbitals (k, points) from coefficients (basis, k), scaled to rows of norm ≈ 1."""
        if self.cutoff is None:
            return sample(self, coefficients)
        waves = self.waves()
        return waves.to_grid(self.combine(coefficients, waves), self.shape)


def _sharpest_first(last_shells: Tensor) -> Tensor:
    return last_shells.argsort(descending=True, stable=True)


def _last_shell(atom: Any, cutoffs: Sequence[float], tail: float) -> Tensor:
    """For each of an atom's functions. It is the same for all m."""
    g, starts = np.linspace(0, math.sqrt(2 * cutoffs[-1]), 400), atom.ao_loc_nr()
    weights = np.abs(ft_ao(atom, np.outer(g, [0, 0, 1])) * g[:, None]) ** 2
    weights = np.add.reduceat(weights, starts[:-1], axis=1)
    beyond = np.array([weights[g**2 > 2 * cutoff].sum(0) for cutoff in cutoffs[:-1]])
    # The atom's own orbitals hold the electrons, and single Gaussians only correct them.
    allowed = [tail if atom.bas_nprim(shell) == 1 else tail / 100 for shell in range(atom.nbas)]
    last = (beyond.reshape(-1, atom.nbas) > allowed * weights.sum(0)).sum(0)
    return torch.from_numpy(last.repeat(np.diff(starts)))


def check_frames(frames: Mapping[str, Atoms], settings: EngineSettings) -> System:
    """The first frame that can be set up. If there is none, it names the first."""
    errors = []
    for name, atoms in frames.items():
        try:
            return System.build(atoms, settings)
        except KoopnetError as error:
            errors.append(f"{name}: {error}")
    raise KoopnetError(errors[0])
