"""The local potential of a periodic cell: that of the ions, Hartree, and exchange-correlation."""

import math
from collections.abc import Callable

import numpy as np
import torch
from ase import Atoms
from pyscf.dft import libxc
from pyscf.dft.numint import NumInt
from torch import Tensor

from koopnet.engine.pseudo.free_atom import FreeAtom, solve_atom
from koopnet.engine.system.symmetry import Symmetry, commensurate
from koopnet.engine.system.system import System
from koopnet.numerics.grid import (
    coulomb_kernel,
    crop_spectrum,
    frequencies,
    pad_spectrum,
    reciprocal,
    volume,
    wave_indices,
)
from koopnet.numerics.supercell import Supercell
from koopnet.runtime.limits import check_grid

_VACUUM = 1e-9  # bohr⁻³, below which gradients are rounding errors
_NEAR = 0.02  # bohr
_CANCELLED = 1e-6  # of one spin's gradient


def for_libxc(spins: Tensor) -> np.ndarray:
    """Two spins' densities (2, 1 or 4, points), with any gradients that cancel moved a little.

    They do so at an antiferromagnet's centres of inversion. Rounding can then make the square of
    their sum negative, and libxc's potential NaN.
    """
    up, down = spins[:, 1:]
    cancel = (up + down).square().sum(0) < _CANCELLED**2 * up.square().sum(0)
    down[:, cancel] *= 1 + 3 * _CANCELLED
    return spins.squeeze(1).numpy()


def _grid_for(system: System, ke_cutoff: float) -> tuple[int, ...]:
    """The shape of a grid that holds all waves up to ``ke_cutoff`` hartree."""
    points = math.sqrt(2 * ke_cutoff) * system.cell.norm(dim=1) / math.pi
    shifts = torch.zeros(1, 3) if system.translations is None else system.translations
    return commensurate([math.ceil(n) for n in points.tolist()], shifts)


def _xc_offset(system: System, shape: tuple[int, ...]) -> Tensor:
    """(3,), fractional: the half steps that keep a crystal's hollow atoms off the grid's points.

    A GGA has a cusp at such a nucleus, which a point there turns into a force of up to 1 eV/Å. Half
    steps leave the grid symmetric about the atom. Those that keep its rotations too come first.
    """
    hollow = [solve_atom(system.pseudo, symbol).is_hollow for symbol in system.atoms.symbols]
    if system.translations is None or not any(hollow):
        return torch.zeros(3, dtype=torch.float64)
    sizes, halves = torch.tensor(shape), Supercell((2, 2, 2)).k_points
    steps = torch.tensor(system.atoms.get_scaled_positions()[hollow]) * sizes - halves[:, None]
    on_points = (((steps - steps.round()) / sizes @ system.cell).norm(dim=2) < _NEAR).sum(1)
    lattice = Atoms("H", cell=(system.cell / sizes[:, None]).numpy(), pbc=True)
    turned = halves @ Symmetry.of(lattice).rotations.mT - halves
    asymmetric = (turned % 1 != 0).any(2).any(0)
    return halves[(2 * on_points + asymmetric).argmin()] / sizes


class LocalPotential:
    """Maps a density to the ions', Hartree and xc potential. Both are grids of ``shape``.

    With spin polarization, both have a first axis for the two spins.
    """

    def __init__(self, system: System, xc: str, ke_cutoff: float) -> None:
        self.system, self.xc, self.volume = system, xc, float(volume(system.cell))
        self.shape = _grid_for(system, ke_cutoff)
        self.xc_shape = _grid_for(system, system.xc_refinement * ke_cutoff)
        check_grid(self.xc_shape)
        self.axes = frequencies(self.shape, system.cell)
        indices = wave_indices(self.shape, system.cell)
        self.vectors = (indices @ reciprocal(system.cell)).movedim(-1, 0)
        self.g2 = self.vectors.square().sum(0)
        self.coulomb = coulomb_kernel(self.g2)
        # A sphere, so that the result does not depend on the cell's axes.
        self.sphere = self.g2 < 2 * ke_cutoff
        self._fractions = torch.tensor(system.atoms.get_scaled_positions())
        self.ions = self._ions_at(self._fractions)
        self._to_xc_grid = None
        if (offset := _xc_offset(system, self.xc_shape)).any():
            self._to_xc_grid = torch.exp(2j * math.pi * (indices @ offset))

    def __call__(self, density: Tensor, functional: str | None = None) -> Tensor:
        spectrum = self.to_spectrum(density)
        terms = self._exchange_correlation(functional or self.xc, density, spectrum)[1]
        terms = crop_spectrum(self.to_spectrum(terms), self.shape)
        xc, *slopes = (terms if self._to_xc_grid is None else terms / self._to_xc_grid).unbind(-4)
        for vector, slope in zip(self.vectors, slopes, strict=False):
            xc = xc - 1j * vector * slope
        total = spectrum if density.ndim == 3 else spectrum.sum(0)
        return self.to_values(self.ions + self.coulomb * total + xc)

    def energy(self, density: Tensor) -> float:
        """That of which a closed shell's potential is the slope."""
        spectrum = self.to_spectrum(density)
        potential = self.to_values(self.ions + self.coulomb * spectrum / 2)
        xc = self._exchange_correlation(self.xc, density, spectrum)[0]
        return self.volume * float((potential * density).mean() + xc)

    @torch.enable_grad()
    def forces(self, density: Tensor) -> Tensor:
        """(atoms, 3), those of the density on the ions' local potentials."""
        fractions = self._fractions.clone().requires_grad_()
        energy = self.volume * (self.to_values(self._ions_at(fractions)) * density).mean()
        return -torch.autograd.grad(energy, fractions)[0] @ self.system.cell.inverse().T

    def free_atoms(self, shares: Tensor | None = None) -> Tensor:
        """The sum of their densities, or of some ``shares`` (atoms,) of those."""
        return self.to_values(
            self._superpose(lambda atom: atom.density_transform(self.g2), self._fractions, shares)
        )

    def to_spectrum(self, values: Tensor) -> Tensor:
        return torch.fft.rfftn(values, dim=(-3, -2, -1), norm="forward")

    def to_values(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(spectrum * self.sphere, self.shape, norm="forward")

    def _exchange_correlation(
        self, xc: str, density: Tensor, spectrum: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The mean energy density, and its slopes (..., 1 or 4, xc grid) in ρ and its gradient."""
        if self.xc_shape != self.shape or self._to_xc_grid is not None:
            density = self._on_xc_grid(spectrum)
        rho = density.clamp(min=0).unsqueeze(-4)
        if libxc.is_gga(xc):
            gradient = self._on_xc_grid(1j * self.vectors * spectrum.unsqueeze(-4))
            rho = torch.cat([rho, gradient * (rho > _VACUUM)], dim=-4)
        points = rho.flatten(-3)
        values = for_libxc(points) if density.ndim > 3 else points.squeeze(0).numpy()
        energy, slopes, *_ = NumInt().eval_xc_eff(xc, values, spin=density.ndim - 3)
        mean = (torch.from_numpy(energy) * points[..., 0, :]).sum() / len(energy)
        return mean, torch.from_numpy(slopes).view(rho.shape)

    def _on_xc_grid(self, spectrum: Tensor) -> Tensor:
        spectrum = spectrum if self._to_xc_grid is None else spectrum * self._to_xc_grid
        padded = pad_spectrum(spectrum * self.sphere, self.xc_shape)
        return torch.fft.irfftn(padded, self.xc_shape, norm="forward")

    def _ions_at(self, fractions: Tensor) -> Tensor:
        return self._superpose(lambda atom: atom.pseudo.local_transform(self.g2), fractions)

    def _superpose(
        self,
        transform: Callable[[FreeAtom], Tensor],
        fractions: Tensor,
        shares: Tensor | None = None,
    ) -> Tensor:
        atoms = self.system.atoms
        total = torch.zeros_like(self.g2, dtype=torch.complex128)
        for symbol, members in atoms.symbols.indices().items():
            x, y, z = (
                torch.exp(-2j * math.pi * m[:, None] * f)
                for m, f in zip(self.axes, fractions[members].T, strict=True)
            )
            z = z if shares is None else z * shares[members]
            total += (x[:, None] * y) @ z.T * transform(solve_atom(self.system.pseudo, symbol))
        return total / self.volume
