"""The potential and the kernel of another code's ground state, on its own grid. Atomic units."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from koopnet.core.plane_wave_run import PlaneWaveRun
from koopnet.engine.other_codes.tabulated import Tabulated
from koopnet.engine.xc import Functional
from koopnet.numerics.fourier import FourierGrid
from koopnet.numerics.grid import coulomb_kernel, reciprocal, volume
from koopnet.numerics.units import BOHR
from koopnet.runtime.errors import KoopnetError

_VACUUM = 1e-6  # bohr⁻³, below which pw.x has no gradient terms


class PlaneWaveCell:
    """The ground state of a plane-wave run. Its spectra are whole ones, since
    a wave q makes the densities complex.

    Attributes:
        vectors: (n1, n2, n3, 3), the G of each point of a spectrum.
        tables: Each element's pseudopotential, if the run has kept them.
    """

    def __init__(self, run: PlaneWaveRun) -> None:
        if run.xc is None:
            raise KoopnetError("the engine lacks its functional")
        if not run.atoms.pbc.all():
            raise KoopnetError("it is a molecule, and kcw.x's kernel is erratic in vacuum")
        self.run, self.xc, self.volume = run, Functional(run.xc), float(volume(run.cell))
        self.grid = FourierGrid(run.cell, run.shape, real=False)
        self.vectors, self.g2 = self.grid.vectors.movedim(0, -1), self.grid.g2
        self.densities = run.densities()
        largest = math.sqrt(self.g2.max())
        self.tables = {s: Tabulated(own, largest) for s, own in (run.pseudos or {}).items()}
        self.sphere = self.g2 < 8 * run.cutoff

        core = self._on_atoms(Tabulated.core) / 2 if self.tables else 0
        spectra = self.grid.to_spectrum(self.densities.flatten(1)) + core * self.sphere
        rho = self.grid.to_values(spectra[:, None] * self.slopes(self.vectors)).real
        dense = rho[:, 0].clamp(min=0).sum(0) > _VACUUM
        _, first, second = self.xc.kernels(rho)
        self._xc, self._kernel = first * dense, (second * dense).float()

    def slopes(self, vectors: Tensor) -> Tensor:
        """The factors (d, n1, n2, n3) that give a spectrum's values and any gradient."""
        one = torch.ones(1, *self.run.shape, dtype=torch.cdouble)
        return torch.cat([one, 1j * vectors.movedim(-1, 0)]) if self.xc.is_gga else one

    def potentials(self) -> Tensor:
        """The local potential of each spin, (2, n1, n2, n3), but for a constant."""
        hartree = self.grid.coulomb * self.grid.to_spectrum(self.densities.sum(0).flatten())
        xc = (self.grid.to_spectrum(self._xc) * self.slopes(self.vectors).conj()).sum(1)
        spectra = (self._on_atoms(Tabulated.local) + hartree + xc) * self.sphere
        return self.grid.to_values(spectra).real.unflatten(1, self.run.shape)

    def kernel(self, q: Tensor, ignored: Tensor | None = None) -> "SpinKernel":
        """Between the two spins, at a wave q in units of the reciprocal lattice vectors.

        The gradients can leave out an ``ignored`` part of the wave.
        """
        run, vectors = self.run, self.vectors + q @ reciprocal(self.run.cell)
        inside = (g2 := vectors.square().sum(-1)) < 8 * run.cutoff
        vectors = vectors if ignored is None else vectors - ignored @ reciprocal(run.cell)
        slopes = (self.slopes(vectors) * inside).to(torch.cfloat)
        return SpinKernel(self.grid, (coulomb_kernel(g2) * inside).float(), slopes, self._kernel)

    def _on_atoms(self, transform: Callable[[Tabulated, Tensor], Tensor]) -> Tensor:
        atoms, total = self.run.atoms, torch.zeros(self.run.shape, dtype=torch.cdouble)
        for symbol, members in atoms.symbols.indices().items():
            positions = torch.tensor(atoms.positions[members]) / BOHR
            phases = sum(torch.exp(-1j * (self.vectors @ position)) for position in positions)
            total += phases * transform(self.tables[symbol], self.g2)
        return total / self.volume


@dataclass(frozen=True, eq=False)
class SpinKernel:
    """Maps the spectra of densities (b, c, n1, n2, n3) to those of their potentials.

    Attributes:
        coulomb: (n1, n2, n3), which acts between all c components.
        slopes: (d, n1, n2, n3), as :meth:`PlaneWaveCell.slopes`.
        local: (c, d, c, d, points), exchange and correlation.
    """

    grid: FourierGrid
    coulomb: Tensor
    slopes: Tensor
    local: Tensor

    def __call__(self, spectra: Tensor) -> Tensor:
        return self.xc(spectra) + self.coulomb * spectra.sum(1, keepdim=True)

    def xc(self, spectra: Tensor) -> Tensor:
        changes = self.grid.to_values(spectra[:, :, None] * self.slopes).flatten(1, 2)
        rows = self.local.flatten(0, 1).flatten(1, 2)
        terms = torch.stack([(row * changes).sum(1) for row in rows], dim=1)
        return (
            self.grid.to_spectrum(terms).unflatten(1, self.local.shape[:2]) * self.slopes.conj()
        ).sum(2)

    def channel(self, sign: int) -> "SpinKernel":
        """A closed shell's kernel, where the other spin follows as ``sign`` times the first."""
        local = self.local[:1, :, :1] + sign * self.local[:1, :, 1:]
        return replace(self, coulomb=(1 + sign) * self.coulomb, local=local)
