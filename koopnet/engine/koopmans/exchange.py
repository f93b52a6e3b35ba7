"""The couplings between orbitals that exchange makes.

KI gives each orbital the right mean energy, but moves a whole band with it, and so overcorrects the
band's edge. The true self-energy is not local, and stretches the band about that mean. Its elements
between two orbitals are taken to be those of a part of the exchange, less that part's LDA:

    x_ij = −Σ_k (ik|w|kj) − ⟨i|v_x|j⟩        w(r) = c [erf(μr) − erf(νr)] / r

Here k runs over the occupied orbitals of that spin. The base functional holds the shorter ranges,
and KI's screened diagonal the longer ones. In between, matter of any kind screens about alike. As w
ends within a few Å, the couplings do not depend on the cell or on the mesh of k-points.
"""

import math
from dataclasses import replace

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from koopnet.engine.basis.plane_waves import PlaneWaves
from koopnet.engine.system.system import System
from koopnet.engine.wannier.orbitals import Orbitals, in_supercell
from koopnet.engine.xc import long_range_exchange
from koopnet.numerics.fourier import FourierGrid
from koopnet.numerics.grid import crop_spectrum, volume
from koopnet.numerics.products import gram
from koopnet.runtime.cores import cores, in_parallel

# Chosen on the tuning parts of `measured_gaps.py` and `gw100.py` in `experiments/validation`.
STRENGTH, SHORT, LONG = 0.45, 1.0, 0.3  # c, and μ and ν in bohr⁻¹

SMOOTH = 6.0  # bohr⁻¹, the orbitals' shortest wave that is kept
FADED = 4.5  # bohr⁻¹, the wavenumber at which the interaction has died out
_APART = 0.003  # ∫|φ_i φ_k|, below which two orbitals do not exchange
_AT_ONCE = 4  # products on the grid


def interaction(squares: Tensor) -> Tensor:
    """The Fourier transform of w, at squared wavenumbers in bohr⁻²."""
    squares = squares.clamp(min=1e-12)
    inner, outer = (torch.expm1(-squares / (2 * rate) ** 2) for rate in (SHORT, LONG))
    return STRENGTH * 4 * math.pi * (inner - outer) / squares


def exchange_couplings(orbitals: Orbitals) -> Tensor:
    """The couplings ⟨i in cell R|x|j⟩ within each filling, (N, n, n) in hartree."""
    system, values = (smooth := smoothed(orbitals)).system, smooth.values
    mesh, n = system.supercell, system.n_occupied
    density = system.density(values[:n]) / system.occupation
    potential = STRENGTH * (
        long_range_exchange(density, SHORT) - long_range_exchange(density, LONG)
    )
    blocks = values.new_zeros(len(mesh), len(values), len(values), dtype=torch.float64)
    for part in (slice(n), slice(n, None)) if n else ():
        local = mesh.overlaps(values[part], potential.float() * values[part], system.whole.shape)
        blocks[:, part, part] = _fock(system, values[:n], values[part]) - local.permute(1, 2, 0)
    blocks[0].diagonal().zero_()
    return blocks


def smoothed(orbitals: Orbitals) -> Orbitals:
    """The orbitals on a coarse grid, without their short waves and orthonormal again."""
    fine, mesh = orbitals.system, orbitals.system.supercell
    steps = (math.ceil(SMOOTH * a / math.pi) for a in fine.cell.norm(dim=1).tolist())
    system = replace(fine, shape=tuple(map(min, fine.shape, map(next_fast_len, steps))))
    shape = system.whole.shape
    kept = FourierGrid(system.whole.cell, shape).g2 < SMOOTH**2
    spectra = (torch.fft.rfftn(row.view(fine.whole.shape)) for row in orbitals.values)
    rows = [torch.fft.irfftn(crop_spectrum(s, shape) * kept, shape).flatten() for s in spectra]
    sums = torch.stack(rows)[None]
    if not system.at_gamma:
        sums = mesh.to_k(mesh.split(sums[0], shape))[mesh.half]
    weights, vectors = torch.linalg.eigh(sums @ sums.mH)
    values = in_supercell(system, list(vectors / weights.sqrt()[:, None] @ vectors.mH @ sums))
    return replace(orbitals, system=system, values=values)


def _fock(system: System, occupied: Tensor, orbitals: Tensor) -> Tensor:
    """The first term of x between some ``orbitals`` (m, points) of the first cell, (N, m, m)."""
    mesh, shape = system.supercell, system.whole.shape
    waves, points = PlaneWaves(system.whole.cell, FADED**2 / 2), math.prod(shape)
    roots = (interaction(2 * waves.kinetic) * points / volume(system.whole.cell)).sqrt().float()

    reach = mesh.overlaps(orbitals.abs(), occupied.abs(), shape)
    corners = (mesh.cells * torch.tensor(system.shape)).tolist()
    grids = orbitals.view(-1, *shape).unbind()
    angles = mesh.cells.double() @ system.cell @ waves.vectors.T
    cosines, sines = roots * angles.cos().float(), roots * angles.sin().float()

    def through(partner: int) -> tuple[Tensor, Tensor, Tensor]:
        """The cells and indices of the orbitals near one occupied one, and their matrix.

        The partner is moved to each orbital, and then the waves of their product are moved back.
        """
        near = (reach[partner] > _APART).nonzero()
        twice = occupied[partner].view(shape).repeat([min(2, count) for count in mesh.repeats])
        pairs, (n1, n2, n3) = orbitals.new_empty(len(near), len(waves)), shape
        for batch, rows in zip(near.split(_AT_ONCE), pairs.split(_AT_ONCE), strict=True):
            products = orbitals.new_empty(len(batch), *shape)
            for (cell, member), out in zip(batch.tolist(), products, strict=True):
                x, y, z = corners[cell]
                torch.mul(grids[member], twice[x : x + n1, y : y + n2, z : z + n3], out=out)
            moved, cells = waves.from_grid(products, shape), batch[:, 0]
            torch.addcmul(moved * cosines[cells], moved.flip(1), sines[cells], out=rows)
        return near[:, 0], near[:, 1], gram(pairs)

    blocks = torch.zeros(len(mesh), len(orbitals), len(orbitals), dtype=torch.float64)
    for partners in torch.arange(len(occupied)).split(4 * cores()):
        for cells, members, energies in in_parallel(through, partners.tolist()):
            between = mesh.index(mesh.cells[cells, None] - mesh.cells[cells])
            places = between, members[:, None], members
            blocks.index_put_(places, -energies.double(), accumulate=True)
    return blocks
