"""The local potential of a periodic cell: that of the ions, Hartree, and exchange-correlation."""

import math
from collections.abc import Callable

import torch
from pyscf.dft import libxc
from pyscf.dft.numint import NumInt
from scipy.fft import next_fast_len
from torch import Tensor

from koopnet.core.grid import coulomb_kernel, frequencies, reciprocal, volume, wave_indices
from koopnet.core.limits import check_grid
from koopnet.engine.pseudo.free_atom import FreeAtom, solve_atom
from koopnet.engine.system.system import System

_VACUUM = 1e-9  # bohr⁻³, below which gradients are rounding errors


class LocalPotential:
    """Maps a density to the ions', Hartree and xc potential. Both are grids of ``shape``."""

    def __init__(self, system: System, xc: str, ke_cutoff: float) -> None:
        self.system, self.xc, self.volume = system, xc, float(volume(system.cell))
        points = math.sqrt(2 * ke_cutoff) * system.cell.norm(dim=1) / math.pi
        self.shape = tuple(next_fast_len(math.ceil(n)) for n in points.tolist())
        check_grid(self.shape)
        self.axes = frequencies(self.shape, system.cell)
        self.vectors = (wave_indices(self.shape, system.cell) @ reciprocal(system.cell)).movedim(
            -1, 0
        )
        self.g2 = self.vectors.square().sum(0)
        self.coulomb = coulomb_kernel(self.g2)
        # A sphere, so that the result does not depend on the cell's axes.
        self.sphere = self.g2 < 2 * ke_cutoff
        self.ions = self._superpose(lambda atom: atom.pseudo.local_transform(self.g2))

    def __call__(self, density: Tensor) -> Tensor:
        spectrum = self.to_spectrum(density)
        rho = density.clamp(min=0)[None]
        if gga := libxc.is_gga(self.xc):
            rho = torch.cat([rho, self.to_values(1j * self.vectors * spectrum) * (rho > _VACUUM)])
        terms = NumInt().eval_xc_eff(self.xc, rho.flatten(1).squeeze(0).numpy())[1]
        terms = self.to_spectrum(torch.from_numpy(terms).view(rho.shape))
        xc = terms[0] - (1j * self.vectors * terms[1:]).sum(0) if gga else terms[0]
        return self.to_values(self.ions + self.coulomb * spectrum + xc)

    def free_atoms(self) -> Tensor:
        """The sum of their densities."""
        return self.to_values(self._superpose(lambda atom: atom.density_transform(self.g2)))

    def to_spectrum(self, values: Tensor) -> Tensor:
        return torch.fft.rfftn(values, dim=(-3, -2, -1), norm="forward")

    def to_values(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(spectrum * self.sphere, self.shape, norm="forward")

    def _superpose(self, transform: Callable[[FreeAtom], Tensor]) -> Tensor:
        atoms = self.system.atoms
        total = torch.zeros_like(self.g2, dtype=torch.complex128)
        for symbol, members in atoms.symbols.indices().items():
            fractions = torch.tensor(atoms.get_scaled_positions()[members]).T
            x, y, z = (
                torch.exp(-2j * math.pi * m[:, None] * f)
                for m, f in zip(self.axes, fractions, strict=True)
            )
            total += (x[:, None] * y) @ z.T * transform(solve_atom(self.system.pseudo, symbol))
        return total / self.volume
