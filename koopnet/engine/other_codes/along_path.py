"""Another code's KI Hamiltonian at any k-point.

Its DFT Hamiltonian is solved at that very point, from its own pseudopotentials and density. Only
the KI potential is interpolated, since a run's mesh is far too coarse for the bands themselves.
"""

from collections.abc import Iterator
from itertools import chain

import torch
from torch import Tensor

from koopnet.core.hamiltonian import KIHamiltonian
from koopnet.core.plane_wave_run import PlaneWaveRun
from koopnet.engine.other_codes.cell import PlaneWaveCell
from koopnet.engine.other_codes.electrons import hamiltonian_at, own_electrons
from koopnet.engine.terms.kohn_sham import KohnSham
from koopnet.engine.wannier.functions import WannierFunctions
from koopnet.numerics.products import nearest_unitary
from koopnet.numerics.units import HARTREE
from koopnet.runtime.errors import KoopnetError
from koopnet.runtime.progress import progress

_SPARE = 4  # states, so that the highest one that is wanted converges too
_RESIDUAL, _CYCLES = 1e-3, 80  # hartree


def hamiltonians_along(
    run: PlaneWaveRun, whole: KIHamiltonian, points: Tensor
) -> list[KIHamiltonian]:
    """The supercell's ``whole`` Hamiltonian between one cell's functions, at k-points (k, 3)."""
    if not run.pseudos:
        raise KoopnetError("its pseudopotentials are missing")
    cell = PlaneWaveCell(run)
    potentials = [own.potential.view(own.shape) for own in own_electrons(cell)]
    fillings = len(whole.sizes) // len(potentials)
    spins = [
        _of_one_spin(
            cell, spin, potential, whole, slice(spin * fillings, (spin + 1) * fillings), points
        )
        for spin, potential in enumerate(potentials)
    ]
    each = progress(zip(*spins, strict=True), "Bands", len(points))
    pairs = (list(chain(*blocks)) for blocks in each)
    return [KIHamiltonian([h for h, _ in own], [v for _, v in own]) for own in pairs]


def _of_one_spin(
    cell: PlaneWaveCell,
    spin: int,
    potential: Tensor,
    whole: KIHamiltonian,
    blocks: slice,
    points: Tensor,
) -> Iterator[list[tuple[Tensor, Tensor]]]:
    """At each k-point, the DFT and the KI block of each filling."""
    run, mesh, count = cell.run, cell.run.supercell, len(cell.run.sums(spin)[0].coefficients)
    sizes = [size // len(mesh) for size in whole.sizes[blocks]]
    values = torch.stack([run.function(spin, index).to(torch.cfloat) for index in range(count)])
    functions = [WannierFunctions(run.cell, mesh, own) for own in values.split(sizes)]
    potentials = [
        v[:, :n].unflatten(0, (-1, n)) for v, n in zip(whole.correction[blocks], sizes, strict=True)
    ]

    def solved(k: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The levels in eV, and each filling's overlaps ⟨state|Bloch sum⟩."""
        hamiltonian = hamiltonian_at(cell, k, tuple(potential.shape))
        sums = torch.cat([own.bloch_sums(hamiltonian.waves) for own in functions])
        energies, states = _lowest(hamiltonian, potential, sums)
        overlaps = (states.conj() @ sums.T).to(torch.cdouble).split(sizes)
        return HARTREE * energies, [own.split(sizes, 1)[i] for i, own in enumerate(overlaps)]

    # The potential lacks a constant.
    zero = HARTREE * run.levels[spin][0, 0] - solved(mesh.k_points[0])[0][0]
    for k in points:
        energies, overlaps = solved(k)
        frames = map(nearest_unitary, overlaps)
        parts = zip((energies + zero).split(sizes), frames, functions, potentials, strict=True)
        yield [(u.mH * levels @ u, own.images.at(k, v)) for levels, u, own, v in parts]


def _lowest(hamiltonian: KohnSham, potential: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
    """As many of the lowest levels and states (n, waves) as the ``guess`` has rows, by LOBPCG."""
    kinetic, n = hamiltonian.waves.kinetic.float(), len(guess)
    noise = torch.randn(_SPARE, len(kinetic), generator=torch.Generator().manual_seed(0))
    space, before = torch.cat([guess, noise * torch.exp(-kinetic)]), guess[:0]
    for _ in range(_CYCLES):
        space = torch.linalg.qr(space.T).Q.T
        images = hamiltonian(space, potential)
        energies, vectors = torch.linalg.eigh(space.conj() @ images.T)
        energies, mixtures = energies[: n + _SPARE], vectors[:, : n + _SPARE].T
        states = mixtures @ space
        residuals = mixtures @ images - energies[:, None] * states
        if residuals[:n].norm(dim=1).max() < _RESIDUAL:
            return energies[:n].double(), states[:n]
        space, before = torch.cat([states, residuals / (1 + kinetic), before]), states
    raise KoopnetError("its bands did not converge")
