"""kcw.x's curvatures, which are of second order in a Wannier function's occupation.

The function's density is split into the waves q of the mesh, each of which is screened by itself.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.core.plane_wave_run import PlaneWaveRun
from koopnet.engine.other_codes.cell import PlaneWaveCell, SpinKernel
from koopnet.engine.response.sternheimer import Electrons, relaxation_at
from koopnet.numerics.grid import AXES, madelung
from koopnet.numerics.supercell import Supercell
from koopnet.numerics.units import HARTREE
from koopnet.runtime.progress import progress

_EQUIVALENT = 2e-4  # how closely the energies of equivalent waves agree
_TOLERANCE = 2e-5  # hartree, of a step's gain
_BATCH_BYTES = 5e8


class SecondOrderTerms(NamedTuple):
    """The parts of kcw.x's curvature, each (n,), in hartree and without the terms at q = 0.

    ``hartree`` and ``xc`` make up the unscreened one, and the other two its relaxation. With two
    unlike spins, all of that counts as the ``charge`` channel's.
    """

    hartree: Tensor
    xc: Tensor
    charge: Tensor
    spin: Tensor


def bare_image(run: PlaneWaveRun) -> float:
    """The unscreened term at q = 0, in hartree."""
    return madelung(run.whole_cell) if run.regularized else 0.0


def curvatures(
    cell: PlaneWaveCell, spins: Sequence[Electrons], medium: PlaneWaveCell
) -> SecondOrderTerms:
    """The curvatures of one cell's functions, spin by spin.

    Of equivalent functions and waves, one is screened.

    The ``spins`` respond with the kernel of the ``medium``, and the functions have the ``cell``'s.
    """
    run, half = cell.run, cell.run.supercell.half
    owners = [(s, i) for s in range(len(spins)) for i in range(len(run.sums(s)[0].coefficients))]
    waves = torch.stack([_density_waves(run, *owner)[half] / cell.volume for owner in owners])
    spin_of = torch.tensor([spin for spin, _ in owners])

    def densities(chosen: Tensor, index: int) -> Tensor:
        """The densities (b, 2, n1, n2, n3), in each function's own spin."""
        return waves[chosen, index, None] * run.shares[spin_of[chosen], :, None, None, None]

    everything, frozen = torch.arange(len(owners)), []
    for index, q in enumerate(half.tolist()):
        kernel, own = cell.kernel(run.supercell.k_points[q]), densities(everything, index)
        images = kernel.coulomb * own.sum(1, keepdim=True), kernel.xc(own), own
        frozen.append(torch.stack([(own.conj() * x).real.sum((1, *AXES)) for x in images], 1))
    energies = cell.volume * torch.stack(frozen).double()  # (q, n, 3)

    # Symmetry shows in these numbers, whatever the space group and however the functions lie.
    marks = torch.cat([energies, spin_of.expand(len(half), -1)[..., None]], 2).flatten(0, 1)
    firsts = torch.stack([_first_alike(marks, mark) for mark in marks])
    screened = (firsts == torch.arange(len(firsts))).view(len(half), -1)
    size = sum(values.nbytes for electrons in spins for values in electrons.values)
    batches = [
        (index, chosen)
        for index, row in enumerate(screened)
        for chosen in everything[row].split(max(1, int(_BATCH_BYTES / size)))
        if len(chosen)
    ]
    relaxations = torch.zeros(len(half), len(owners), 2, dtype=torch.float64)
    for index, chosen in progress(batches, "Screening"):
        point = run.supercell.k_points[q := int(half[index])]
        potentials, kernel = cell.kernel(point)(densities(chosen, index)), medium.kernel(point)
        relaxations[index, chosen] = _relaxations(q, spins, kernel, potentials, cell)
    relaxations = relaxations.flatten(0, 1)[firsts].view_as(relaxations)
    weights = (1 + (run.supercell.opposite[half] != half)).double() / len(run.supercell)
    return SecondOrderTerms(
        *torch.einsum("q,qnx->xn", weights, torch.cat([energies[..., :2], relaxations], 2))
    )


def ki_potentials(cell: PlaneWaveCell, spin: int) -> list[Tensor]:
    """⟨i|v_j|j⟩ of the occupied and the empty functions, unscreened, (N, n, n) at each k in eV.

    They are those of kcw.x's ``ham`` step. In the constant term −U/2, that leaves q out of the
    density's gradient, which its ``screen`` step does not.
    """
    run, mesh, sums = cell.run, cell.run.supercell, cell.run.sums(spin)
    n, count, image = run.levels[spin].shape[1], len(sums[0].coefficients), bare_image(run)
    matrices = torch.zeros(len(mesh), count, count, dtype=torch.cdouble)
    own_spin = run.shares[spin, :, None, None, None]
    for j in progress(range(count), "KI potentials"):
        waves = _density_waves(run, spin, j)[:, None, None] * own_spin / cell.volume
        kernels = map(cell.kernel, mesh.k_points, run.points)
        energies = [
            (wave.conj() * f(wave)).real.sum() for f, wave in zip(kernels, waves, strict=True)
        ]
        matrices[:, j, j] = -(cell.volume * torch.stack(energies).mean() + image) / 2
        if j < n:
            continue
        parts = [
            cell.kernel(q)(wave)[0, spin] for q, wave in zip(mesh.k_points, waves, strict=True)
        ]
        values = torch.fft.ifftn(torch.stack(parts), dim=AXES, norm="forward").flatten(1)
        potential = mesh.join(mesh.to_cells(values * _phases(run))[:, None].real, run.whole_shape)
        moved = (potential.view(run.whole_shape) + image) * run.function(spin, j)
        spectrum = math.sqrt(len(mesh)) * torch.fft.fftn(moved, norm="ortho")
        for k, own in enumerate(sums):
            matrices[k, :, j] += own.coefficients.conj().to(moved) @ spectrum[run.places(k, own)]
    return [HARTREE * matrices[:, part, part] for part in (slice(n), slice(n, None))]


def _first_alike(marks: Tensor, mark: Tensor) -> Tensor:
    return torch.isclose(marks, mark, rtol=_EQUIVALENT, atol=0).all(1).int().argmax()


def _relaxations(
    q: int, spins: Sequence[Electrons], kernel: SpinKernel, potentials: Tensor, cell: PlaneWaveCell
) -> Tensor:
    """The relaxations (b, 2) in the charge and in the spin channel."""
    volume, restricted = cell.volume, cell.run.restricted
    if len(spins) > 1:
        both = relaxation_at(q, spins, kernel, potentials, volume, _TOLERANCE)
        return torch.stack([both, 0 * both], dim=1)
    parts = torch.zeros(len(potentials), 2, dtype=torch.float64)
    for index, sign in enumerate((1,) if restricted else (1, -1)):
        own, channel = (potentials[:, :1] + sign * potentials[:, 1:]) / 2, kernel.channel(sign)
        parts[:, index] = 2 * relaxation_at(q, spins, channel, own, volume, _TOLERANCE / 2)
    return parts


def _density_waves(run: PlaneWaveRun, spin: int, index: int) -> Tensor:
    """The spectra of a function's density at each q, (N, n1, n2, n3). The first entry is 1."""
    density, mesh = run.function(spin, index).abs().square().view(1, -1), run.supercell
    periodic = mesh.to_k(mesh.split(density, run.whole_shape)[:, 0]) * _phases(run).conj()
    return torch.fft.fftn(periodic.unflatten(1, run.shape), dim=AXES).to(torch.cfloat)


def _phases(run: PlaneWaveRun) -> Tensor:
    """The phases exp(iq·r) in the first cell, (N, points)."""
    fractions = Supercell(run.shape).cells / torch.tensor(run.shape).double()
    return torch.exp(2j * math.pi * (run.supercell.k_points @ fractions.T))
