"""A crystal's harmonic phonons, through phonopy."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from ase import Atoms
from phonopy import Phonopy
from phonopy.structure.atoms import PhonopyAtoms
from torch import Tensor

from koopnet.numerics.supercell import Tiling
from koopnet.numerics.units import BOHR, BOLTZMANN, DALTON, HARTREE, TERAHERTZ
from koopnet.runtime.errors import KoopnetError, KoopnetWarning, warn

_SOFT = 0.05  # THz, below which the forces cannot tell a mode from an imaginary one
_RINGING = 0.02  # of the highest frequency, up to which interpolation alone makes imaginary ones


@contextmanager
def quiet_phonopy() -> Iterator[None]:
    """Hold back phonopy's remarks on its defaults and on cells, which koopnet checks itself."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("always", KoopnetWarning)
        yield


@quiet_phonopy()
def new_phonopy(primitive: Atoms, tiling: Tiling) -> Any:
    """A phonopy object in eV and Å, with the masses that the atoms have."""
    cell = PhonopyAtoms(
        symbols=list(primitive.symbols),
        cell=primitive.cell.array,
        scaled_positions=primitive.get_scaled_positions(wrap=False),
        masses=primitive.get_masses(),
    )
    right_handed = tiling.matrix * tiling.matrix.det().sign()
    return Phonopy(cell, right_handed.T.long().numpy(), "P")


def as_atoms(cell: Any) -> Atoms:
    """ASE's atoms from phonopy's."""
    return Atoms(cell.numbers, cell.positions, cell=cell.cell, masses=cell.masses, pbc=True)


@dataclass(frozen=True, eq=False)
class Phonons:
    """A crystal's phonons, where ``phonopy`` is a :func:`new_phonopy` with its force constants."""

    phonopy: Any

    @property
    def primitive(self) -> Atoms:
        return as_atoms(self.phonopy.unitcell)

    @property
    def born(self) -> tuple[Tensor, Tensor] | None:
        """The Born charges (atoms, field, displacement) and ε∞ (3, 3), if they are known."""
        if (known := self.phonopy.nac_params) is None:
            return None
        return torch.tensor(known["born"]), torch.tensor(known["dielectric"])

    def set_born(self, charges: Tensor, dielectric: Tensor, method: str | None = None) -> None:
        """The ``charges`` are made neutral. ``method`` is phonopy's for the long-range forces."""
        tensors = {"born": (charges - charges.mean(0)).numpy(), "dielectric": dielectric.numpy()}
        self.phonopy.nac_params = tensors | {"factor": HARTREE * BOHR, "method": method or "gonze"}

    def check_stable(self, path: Tensor) -> None:
        """An instability need not lie at a k-point of the snapshots, which would then miss it."""
        self.modes(Tiling(torch.tensor(self.phonopy.supercell_matrix).T.double()))
        lowest, highest = self.frequencies(path).aminmax()
        if lowest < -_RINGING * highest:
            warn(
                f"off the supercell's k-points, the phonons are imaginary, down to {lowest:.2f} "
                "THz. Either that supercell is too small, or the crystal needs a trajectory."
            )

    def as_yaml(self) -> str:
        """The text of a ``phonopy_params.yaml``."""
        return f"{self.phonopy.to_phonopy_yaml(settings={'force_constants': True})}\n"

    def frequencies(self, path: Tensor) -> Tensor:
        """The frequencies (k, modes) in THz along a path, and negative if imaginary."""
        # In a polar crystal, those at Γ depend on the direction from which it is approached.
        behind, ahead = path.roll(1, 0), path.roll(-1, 0)
        nearer = behind.where((behind.norm(dim=1) < ahead.norm(dim=1))[:, None], ahead)
        self.phonopy.run_qpoints(path.where(path.any(1, keepdim=True), nearer / 100).numpy())
        return torch.tensor(self.phonopy.qpoints.frequencies)

    def dynamical_matrices(self, k_points: Tensor) -> Tensor:
        """The dynamical matrices (k, modes, modes) in hartree².

        At Γ, they leave out the macroscopic field.
        """
        self.phonopy.run_qpoints(k_points.numpy(), with_dynamical_matrices=True)
        return torch.tensor(self.phonopy.qpoints.dynamical_matrices) * (BOHR**2 / HARTREE / DALTON)

    def modes(self, tiling: Tiling) -> tuple[Tensor, Tensor]:
        """A supercell's frequencies (m,) in hartree and real modes (3 atoms, m), less its drift.

        Imaginary ones are refused.
        """
        k, sites = tiling.k_points, torch.tensor(self.primitive.get_scaled_positions(wrap=False))
        places = tiling.cells[:, None] + sites.repeat_interleave(3, 0)
        phases = torch.exp(2j * math.pi * (places @ k.T))
        matrix = torch.einsum(
            "aik,kij,bjk->aibj", phases, self.dynamical_matrices(k), phases.conj()
        )
        matrix = matrix.real.flatten(2).flatten(0, 1) / len(tiling)
        roots = torch.tensor(self.primitive.get_masses()).sqrt().repeat(len(tiling))
        others = torch.linalg.svd(torch.kron(roots[:, None], torch.eye(3))).U[:, 3:]
        squares, vectors = torch.linalg.eigh(others.T @ matrix @ others)
        frequencies = squares.sign() * squares.abs().sqrt()
        if count := int((HARTREE / TERAHERTZ * frequencies < _SOFT).sum()):
            raise KoopnetError(
                f"{count} of the supercell's {len(squares)} phonons are imaginary, down to "
                f"{HARTREE / TERAHERTZ * frequencies[0]:.2f} THz, so the crystal is not harmonic "
                "about this structure. Give a trajectory from MD or SSCHA, as trajectory=md.xyz."
            )
        return frequencies, others @ vectors


def occupations(frequencies: Tensor, kelvin: float) -> Tensor:
    """Bose and Einstein's occupations, for frequencies in hartree."""
    return 1 / torch.expm1(HARTREE * frequencies / (BOLTZMANN * kelvin))
