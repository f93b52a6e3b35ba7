"""The local potential of a periodic cell: that of the ions, Hartree, and exchange-correlation."""

import math
from collections.abc import Callable

import torch
from ase import Atoms
from torch import Tensor

from koopnet.engine.pseudo.free_atom import FreeAtom, solve_atom
from koopnet.engine.system.symmetry import Symmetry, commensurate
from koopnet.engine.system.system import System
from koopnet.engine.xc import Functional
from koopnet.numerics.fourier import FourierGrid
from koopnet.numerics.grid import (
    pad_spectrum,
)
from koopnet.numerics.supercell import Supercell
from koopnet.runtime.limits import check_grid

_VACUUM = 1e-9  # bohr⁻³, below which gradients are rounding errors
_NEAR = 0.02  # bohr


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
        self.system, self.xc = system, Functional(xc)
        self.grid = FourierGrid(system.cell, _grid_for(system, ke_cutoff))
        self.xc_grid = FourierGrid(system.cell, _grid_for(system, system.xc_refinement * ke_cutoff))
        check_grid(self.xc_grid.shape)
        self.shape, self.volume = self.grid.shape, float(self.grid.volume)
        # A sphere, so that the result does not depend on the cell's axes.
        self.sphere = self.grid.g2 < 2 * ke_cutoff
        self._fractions = torch.tensor(system.atoms.get_scaled_positions())
        self.ions = self._ions_at(self._fractions)
        self._to_xc_grid = None
        if (offset := _xc_offset(system, self.xc_grid.shape)).any():
            self._to_xc_grid = self.grid.phases(-offset[None])[0]

    def __call__(self, density: Tensor, functional: Functional | None = None) -> Tensor:
        spectrum = self.to_spectrum(density)
        terms = self._exchange_correlation(functional or self.xc, density, spectrum)[1]
        terms = self.grid.crop(self.xc_grid.to_spectrum(terms))
        xc, *slopes = (terms if self._to_xc_grid is None else terms / self._to_xc_grid).unbind(-4)
        for vector, slope in zip(self.grid.vectors, slopes, strict=False):
            xc = xc - 1j * vector * slope
        total = spectrum if density.ndim == 3 else spectrum.sum(0)
        return self.to_values(self.ions + self.grid.coulomb * total + xc)

    def energy(self, density: Tensor) -> float:
        """The energy of which a closed shell's potential is the slope."""
        spectrum = self.to_spectrum(density)
        potential = self.to_values(self.ions + self.grid.coulomb * spectrum / 2)
        xc = self._exchange_correlation(self.xc, density, spectrum)[0]
        return self.volume * float((potential * density).mean() + xc)

    @torch.enable_grad()
    def forces(self, density: Tensor) -> Tensor:
        """The forces (atoms, 3) of the density on the ions' local potentials."""
        fractions = self._fractions.clone().requires_grad_()
        energy = self.volume * (self.to_values(self._ions_at(fractions)) * density).mean()
        return -torch.autograd.grad(energy, fractions)[0] @ self.system.cell.inverse().T

    def free_atoms(self, shares: Tensor | None = None) -> Tensor:
        """The sum of their densities, or of some ``shares`` (atoms,) of those."""
        return self.to_values(
            self._superpose(
                lambda atom: atom.density_transform(self.grid.g2), self._fractions, shares
            )
        )

    def to_spectrum(self, values: Tensor) -> Tensor:
        return self.grid.to_spectrum(values.flatten(-3))

    def to_values(self, spectrum: Tensor) -> Tensor:
        """The values (..., n1, n2, n3) of the waves within the cutoff."""
        return self.grid.to_values(spectrum * self.sphere).unflatten(-1, self.shape)

    def _exchange_correlation(
        self, xc: Functional, density: Tensor, spectrum: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The mean energy density, and its slopes (..., 1 or 4, points) in ρ and its gradient."""
        moved = self.xc_grid.shape != self.shape or self._to_xc_grid is not None
        rho = (self._on_xc_grid(spectrum) if moved else density.flatten(-3)).unsqueeze(-2)
        if xc.is_gga:
            gradient = self._on_xc_grid(1j * self.grid.vectors * spectrum.unsqueeze(-4))
            rho = torch.cat([rho, gradient * (rho > _VACUUM)], dim=-2)
        energy, slopes = xc.potentials(rho.view(-1, *rho.shape[-2:]))
        return energy.mean(), slopes.view(rho.shape)

    def _on_xc_grid(self, spectrum: Tensor) -> Tensor:
        spectrum = spectrum if self._to_xc_grid is None else spectrum * self._to_xc_grid
        return self.xc_grid.to_values(pad_spectrum(spectrum * self.sphere, self.xc_grid.shape))

    def _ions_at(self, fractions: Tensor) -> Tensor:
        return self._superpose(lambda atom: atom.pseudo.local_transform(self.grid.g2), fractions)

    def _superpose(
        self,
        transform: Callable[[FreeAtom], Tensor],
        fractions: Tensor,
        shares: Tensor | None = None,
    ) -> Tensor:
        atoms = self.system.atoms
        total = torch.zeros_like(self.grid.g2, dtype=torch.complex128)
        for symbol, members in atoms.symbols.indices().items():
            x, y, z = (
                torch.exp(-2j * math.pi * m[:, None] * f)
                for m, f in zip(self.grid.axes, fractions[members].T, strict=True)
            )
            z = z if shares is None else z * shares[members]
            total += (x[:, None] * y) @ z.T * transform(solve_atom(self.system.pseudo, symbol))
        return total / self.volume
