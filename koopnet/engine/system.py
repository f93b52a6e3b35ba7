"""A checked geometry with its basis and grid, and orbitals evaluated on that grid."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from ase import Atoms
from ase.neighborlist import neighbor_list
from pyscf import gto
from pyscf.pbc import gto as pbc_gto
from scipy.fft import next_fast_len
from torch import Tensor

from koopnet.core.errors import KoopnetError
from koopnet.core.limits import check_grid
from koopnet.core.units import BOHR
from koopnet.engine.elements import Basis, choose_basis, default_spacing
from koopnet.engine.settings import FUNCTIONALS, EngineSettings

_CLOSEST_APPROACH = 0.5  # Å
_SLAB_VALUES = 2**22  # basis-function values held at once


@dataclass(frozen=True, eq=False)
class System:
    """``atoms.cell`` is the grid's box: the crystal's cell, or vacuum around a molecule."""

    atoms: Atoms
    basis: Basis
    pseudo: str
    shape: tuple[int, ...]

    @classmethod
    def build(cls, atoms: Atoms, settings: EngineSettings) -> "System":
        atoms = _boxed(atoms, settings)
        i, j, distances = neighbor_list("ijd", atoms, _CLOSEST_APPROACH)
        if len(distances):
            raise KoopnetError(
                f"atoms {i[0] + 1} and {j[0] + 1} overlap ({distances[0]:.2f} Å apart). "
                "Check the geometry and its unit."
            )
        basis = choose_basis(atoms, settings)
        step = settings.spacing or default_spacing(basis)
        shape = tuple(next_fast_len(math.ceil(a / step - 1e-6)) for a in atoms.cell.lengths())
        check_grid(shape)
        system = cls(atoms, basis, FUNCTIONALS[settings.functional][1], shape)
        if (electrons := system.pyscf().nelectron) % 2:
            raise KoopnetError(
                f"an odd number of valence electrons ({electrons}), and the engine handles closed "
                "shells only. Check for a missing atom, or double the cell."
            )
        return system

    @property
    def periodic(self) -> bool:
        return bool(self.atoms.pbc.all())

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
        """The PySCF ``Cell`` or ``Mole``."""
        atom = list(zip(self.atoms.symbols, self.atoms.get_positions(wrap=True), strict=True))
        shared = {"atom": atom, "basis": self.basis, "pseudo": self.pseudo, "verbose": 0}
        try:
            molecule = gto.M(spin=None, **shared)
        except RuntimeError as error:
            raise KoopnetError(f"PySCF cannot set up these elements: {error}") from None
        if not self.periodic or molecule.spin:
            return molecule
        # PySCF warns of a left-handed cell, and the opposite vectors span the same lattice.
        vectors = np.array(self.atoms.cell) * self.atoms.cell.handedness
        return pbc_gto.M(a=vectors, ke_cutoff=ke_cutoff, precision=1e-6, **shared)

    def evaluate(self, coefficients: Tensor) -> Tensor:
        """Orbitals (k, points) from coefficients (basis, k), scaled to rows of norm ≈ 1."""
        values = coefficients.new_empty(coefficients.shape[1], math.prod(self.shape))
        weights = coefficients.T * math.sqrt(self.voxel)
        planes = max(1, _SLAB_VALUES // (len(coefficients) * self.shape[1] * self.shape[2]))
        lattice = np.array(self.atoms.cell)
        diagonal = np.allclose(lattice, np.diag(self.atoms.cell.lengths()), rtol=0, atol=1e-10)
        start = 0
        for slab in (self._separable_slabs if diagonal else self._general_slabs)(planes):
            values[:, start : start + slab.shape[1]] = weights @ slab.to(weights.dtype)
            start += slab.shape[1]
        return values

    def _general_slabs(self, planes: int) -> Iterator[Tensor]:
        cell = self.pyscf()
        for points in self.points().split(planes * self.shape[1] * self.shape[2]):
            yield torch.from_numpy(cell.pbc_eval_gto("GTOval", points.numpy()).T)

    def _separable_slabs(self, planes: int) -> Iterator[Tensor]:
        """On an orthogonal cell each primitive is a product of three periodic 1-D factors."""
        mol = self.pyscf()
        shells = [self._shell_factors(mol, index) for index in range(mol.nbas)]
        for start in range(0, self.shape[0], planes):
            rows = slice(start, start + planes)
            yield torch.cat([(xy[:, rows] @ z).flatten(1) for xy, z in shells])

    def _shell_factors(self, mol: Any, shell: int) -> tuple[Tensor, Tensor]:
        """(functions, n1, n2, terms) and (terms, n3), whose product is one shell's functions."""
        l, exponents = mol.bas_angular(shell), mol.bas_exp(shell)
        radial = mol.bas_ctr_coeff(shell) * gto.gto_norm(l, exponents)[:, None]
        factors = []
        for n, length, center in zip(
            self.shape, self.cell.diag().tolist(), mol.bas_coord(shell), strict=True
        ):
            reach = math.ceil(math.sqrt(25 / exponents.min()) / length) if self.periodic else 0
            x = length * (np.arange(n) / n + np.arange(-reach, reach + 1)[:, None]) - center
            gaussians = np.exp(-np.minimum(exponents[:, None, None] * x**2, 60))
            factors.append(np.array([(x**power * gaussians).sum(1) for power in range(l + 1)]))

        xy = np.zeros((radial.shape[1], 2 * l + 1, *self.shape[:2], l + 1, len(exponents)))
        powers = [(a, b, l - a - b) for a in range(l, -1, -1) for b in range(l - a, -1, -1)]
        for (a, b, c), angular in zip(powers, gto.cart2sph(l), strict=True):
            plane = factors[0][a].T[:, None] * factors[1][b].T
            xy[..., c, :] += np.einsum("pk,m->kmp", radial, angular)[:, :, None, None] * plane
        terms = (l + 1) * len(exponents)
        return (
            torch.from_numpy(xy.reshape(-1, *self.shape[:2], terms)),
            torch.from_numpy(factors[2].reshape(terms, -1)),
        )


def check_frames(frames: Mapping[str, Atoms], settings: EngineSettings) -> None:
    """Refuse at once a trajectory of which not one frame can be set up, naming the first."""
    errors = []
    for name, atoms in frames.items():
        try:
            System.build(atoms, settings)
        except KoopnetError as error:
            errors.append(f"{name}: {error}")
        else:
            return
    raise KoopnetError(errors[0])


def _boxed(atoms: Atoms, settings: EngineSettings) -> Atoms:
    """A copy of the geometry that is fully periodic, or else centred in a box of vacuum."""
    if len(atoms) == 0 or not np.isfinite(atoms.positions).all():
        raise KoopnetError("the geometry is empty, or holds positions that are not finite")
    periodic = settings.periodic
    if periodic is None:
        if atoms.pbc.any() and not atoms.pbc.all():
            raise KoopnetError(
                "periodic in some directions only. Set engine.periodic=true or false."
            )
        periodic = atoms.pbc.all() or settings.cell is not None or (settings.eps_inf or 1) != 1
    boxed = Atoms(atoms.numbers, atoms.positions, pbc=bool(periodic))
    if not periodic:
        boxed.center(vacuum=settings.vacuum)
        return boxed
    try:
        boxed.set_cell(atoms.cell if settings.cell is None else settings.cell)
    except (ValueError, TypeError):
        raise KoopnetError("engine.cell must be three lengths or three vectors, in Å") from None
    if not 1e-6 < boxed.cell.volume < math.inf:
        raise KoopnetError(
            "a periodic run needs a cell. Give one in the file or as engine.cell=[a,b,c], "
            "or set engine.periodic=false for a molecule."
        )
    if settings.eps_inf is None:
        raise KoopnetError(
            "a periodic run needs the optical dielectric constant for its image correction. "
            "Set engine.eps_inf (1.78 for liquid water)."
        )
    for name, value in (("orbitals", "kohn_sham"), ("screening", "dscf")):
        if getattr(settings, name) == value:
            raise KoopnetError(f"engine.{name}={value} is for molecules, not periodic cells")
    return boxed
