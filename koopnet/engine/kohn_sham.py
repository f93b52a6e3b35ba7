"""The Kohn-Sham Hamiltonian of a periodic cell, in plane waves."""

import math
from typing import Any

import numpy as np
import scipy.linalg
import torch
from pyscf import gto
from pyscf.dft import libxc
from pyscf.dft.numint import NumInt
from pyscf.gto.ft_ao import ft_ao
from scipy.fft import next_fast_len
from scipy.special import eval_genlaguerre
from torch import Tensor

from koopnet.core.grid import coulomb_kernel, crop_spectrum, frequencies, reciprocal, volume
from koopnet.core.limits import check_grid
from koopnet.core.products import matmul
from koopnet.engine.atom import load_pseudo, solve_atom
from koopnet.engine.banded import BandedRows
from koopnet.engine.cutoff import pseudo_at_cutoff
from koopnet.engine.plane_waves import PlaneWaves
from koopnet.engine.system import System

_VACUUM = 1e-9  # bohr⁻³, below which gradients are rounding errors
_ROWS = 192  # of a matrix at once


class LocalPotential:
    """Maps a density to the ions', Hartree and xc potential. Both are grids of ``shape``."""

    def __init__(self, system: System, xc: str, ke_cutoff: float) -> None:
        self.system, self.xc, self.volume = system, xc, float(volume(system.cell))
        points = math.sqrt(2 * ke_cutoff) * system.cell.norm(dim=1) / math.pi
        self.shape = tuple(next_fast_len(math.ceil(n)) for n in points.tolist())
        check_grid(self.shape)
        self.axes = frequencies(self.shape, system.cell)
        indices = torch.stack(torch.meshgrid(*self.axes, indexing="ij"), dim=-1)
        self.vectors = (indices @ reciprocal(system.cell)).movedim(-1, 0)
        self.g2 = self.vectors.square().sum(0)
        self.coulomb = coulomb_kernel(self.g2)
        # A sphere, so that the result does not depend on the cell's axes.
        self.sphere = self.g2 < 2 * ke_cutoff
        self.ions = self._superpose(self._ion)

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
        return self.to_values(self._superpose(self._atom))

    def to_spectrum(self, values: Tensor) -> Tensor:
        return torch.fft.rfftn(values, dim=(-3, -2, -1), norm="forward")

    def to_values(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(spectrum * self.sphere, self.shape, norm="forward")

    def _superpose(self, transform: Any) -> Tensor:
        atoms = self.system.atoms
        total = torch.zeros_like(self.g2, dtype=torch.complex128)
        for symbol, members in atoms.symbols.indices().items():
            fractions = torch.tensor(atoms.get_scaled_positions()[members]).T
            x, y, z = (
                torch.exp(-2j * math.pi * m[:, None] * f)
                for m, f in zip(self.axes, fractions, strict=True)
            )
            total += (x[:, None] * y) @ z.T * transform(symbol)
        return total / self.volume

    def _ion(self, symbol: str) -> Tensor:
        """Equation 5 of Phys. Rev. B 58, 3641 (1998). G = 0 keeps its finite part, as in PySCF."""
        electrons, radius, _, weights = load_pseudo(self.system.pseudo, symbol)[:4]
        x = self.g2 * radius**2 / 2
        short = sum(c * _moment(0, i, x.numpy()) for i, c in enumerate(weights))
        far = torch.where(x > 0, -self.coulomb, 2 * math.pi * radius**2) * sum(electrons)
        return torch.exp(-x) * (far + (2 * math.pi) ** 1.5 * radius**3 * torch.as_tensor(short))

    def _atom(self, symbol: str) -> Tensor:
        g2 = np.linspace(0, math.sqrt(self.g2.max()), 2000) ** 2
        table = np.zeros_like(g2)
        for shell in solve_atom(self.system.pseudo, symbol).occupied:
            weights = shell.coefficients * gto.gto_norm(shell.l, shell.exponents)
            sums = np.add.outer(shell.exponents, shell.exponents).reshape(-1, 1)
            x = g2 / (4 * sums)
            pairs = (
                (math.pi / sums) ** 1.5
                * np.exp(-x)
                * _moment(0, shell.l, x)
                / (2 * sums) ** shell.l
            )
            table += shell.electrons / (4 * math.pi) * np.outer(weights, weights).ravel() @ pairs
        return torch.from_numpy(np.interp(self.g2.numpy(), g2, table))


class KohnSham:
    """The Hamiltonian at one k-point, acting on rows of ``waves``."""

    def __init__(self, system: System, waves: PlaneWaves, shape: tuple[int, ...]) -> None:
        self.waves, self.shape = waves, shape
        parts = {
            symbol: _projectors(pseudo_at_cutoff(system.pseudo, symbol, waves.cutoff), waves)
            for symbol in set(system.atoms.symbols)
        }
        self.projectors = waves.place({s: part[0] for s, part in parts.items()}, system.atoms)
        couplings = scipy.linalg.block_diag(*(parts[s][1] for s in system.atoms.symbols))
        self.couplings = torch.tensor(couplings).to(waves.dtype)

    def __call__(self, rows: Tensor, potential: Tensor) -> Tensor:
        return self.add_fixed(rows, self.local(rows, potential))

    def add_fixed(self, rows: Tensor, result: Tensor) -> Tensor:
        """Add the kinetic and the nonlocal term, which no density changes, to ``result``."""
        result.addcmul_(rows, self.waves.kinetic.float())
        return result.addmm_(rows @ self.projectors.mH @ self.couplings, self.projectors)

    def local(self, rows: Tensor, potential: Tensor) -> Tensor:
        """The local potential alone."""
        return _multiplied(self.waves, rows, potential)

    def nonlocal_matrix(self, basis: BandedRows) -> Tensor:
        overlaps = basis.project(self.projectors)
        couplings = self.couplings if overlaps.is_complex() else self.couplings.real
        return matmul(overlaps @ couplings, overlaps.mH)

    def local_matrix(self, basis: BandedRows, potential: Tensor) -> Tensor:
        """⟨i|T + v|j⟩ in double precision.

        Only the lower triangle is computed, where i is the smoother. A grid that holds the products
        of two functions like j is then fine enough.
        """
        dtype = torch.float64 if self.waves.mirrored else torch.complex128
        matrix = torch.zeros(len(basis), len(basis), dtype=dtype)
        spectrum = torch.fft.rfftn(potential, norm="forward")
        for group, cutoff in basis.groups():
            waves, values = self.waves, potential
            if cutoff < waves.cutoff:
                waves = waves.only(waves.kinetic <= cutoff)
                shape = [min(n, 2 * len(a)) for n, a in zip(self.shape, waves.axes, strict=True)]
                values = torch.fft.irfftn(crop_spectrum(spectrum, shape), shape, norm="forward")
            for start in group[::_ROWS]:
                rows = basis.take(span := range(start, min(start + _ROWS, group.stop)), waves)
                images = _multiplied(waves, rows, values).addcmul_(rows, waves.kinetic.float())
                matrix[start:, start : span.stop] = basis.project(images, waves, start)
        return matrix.tril() + matrix.tril(-1).mH


def _multiplied(waves: PlaneWaves, rows: Tensor, values: Tensor) -> Tensor:
    result, flat, shape = torch.empty_like(rows), values.flatten().float(), values.shape
    for batch, out in zip(waves.batches(rows, shape), waves.batches(result, shape), strict=True):
        out.copy_(waves.from_grid(waves.to_grid(batch, shape).mul_(flat), shape))
    return result


def _moment(l: int, i: int, x: Any) -> Any:
    """What (r/σ)^2i multiplies the transform of r^l exp(−r²/2σ²) by, at x = G²σ²/2."""
    return 2**i * math.factorial(i) * eval_genlaguerre(i, l + 0.5, x)


def _projectors(pseudo: list[Any], waves: PlaneWaves) -> tuple[Tensor, Any]:
    """Their transforms (p, waves) and couplings (p, p)."""
    rows: list[Any] = [np.zeros((0, len(waves)), complex)]
    blocks: list[Any] = [np.zeros((0, 0))]
    for l, (radius, count, couplings) in enumerate(pseudo[5:]):
        shell = gto.M(atom="He", basis=[[l, [0.5 / radius**2, 1]]])
        for i in range(count):
            norm = math.sqrt(math.gamma(l + 1.5) / math.gamma(l + 2 * i + 1.5))
            radial = norm * _moment(l, i, waves.kinetic.numpy() * radius**2)
            rows.append(ft_ao(shell, waves.vectors.numpy()).T * radial)
        blocks.append(np.kron(np.reshape(couplings, (count, count)), np.eye(2 * l + 1)))
    return torch.from_numpy(np.concatenate(rows)), scipy.linalg.block_diag(*blocks)
