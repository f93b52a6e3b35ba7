"""An antiferromagnet's functions of spin down, as the images of those of spin up.

A search of their own could end in another minimum, and the two spins would then differ by chance.
"""

import math

import torch
from torch import Tensor

from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.system.symmetry import Symmetry
from koopnet.engine.system.system import System
from koopnet.engine.wannier.orbitals import Orbitals
from koopnet.numerics.products import nearest_unitary
from koopnet.numerics.supercell import Supercell

_WHOLE = 0.99  # of an image, which the states must hold


def reversed_orbitals(up: Orbitals, down: GroundState) -> Orbitals | None:
    """The other spin's orbitals reversed, unless the crystal or its SCF lacks that symmetry."""
    if (flips := down.system.flips) is None:
        return None
    orbitals, held = nearest_orbitals(down, _images(up.values, down.system, flips))
    return orbitals if held > _WHOLE else None


def with_images(blocks: Tensor, system: System) -> Tensor:
    """An operator's blocks (N, 2n, 2n) for both spins, from spin up's (N, n, n)."""
    assert system.flips is not None
    mesh = system.supercell
    images = blocks[mesh.index(mesh.cells @ system.flips.rotations[0].T.long())]
    return torch.stack(list(map(torch.block_diag, blocks, images)))


def nearest_orbitals(ground: GroundState, values: Tensor) -> tuple[Orbitals, float]:
    """The orbitals most like some functions (n, points), and the least overlap with their span."""
    n, mesh, rotations, held = ground.n_occupied, ground.system.supercell, [], []
    bloch_sums = mesh.to_k(mesh.split(values, ground.system.whole.shape))[mesh.half]
    for states, sums in zip(ground.states, bloch_sums, strict=True):
        sums = sums if states.coefficients.is_complex() else sums.real
        overlaps = states.overlaps(sums).T.to(torch.double if len(mesh) == 1 else torch.cdouble)
        blocks = overlaps[:n, :n], overlaps[n:, n:]
        held += [float(torch.linalg.svdvals(block).min()) for block in blocks]
        rotations.append(torch.block_diag(*map(nearest_unitary, blocks)))
    return Orbitals.of(ground, rotations), min(held)


def _images(values: Tensor, system: System, flips: Symmetry) -> Tensor:
    """w(W x + t) for the first operation, of functions w (n, points of the supercell)."""
    grid, repeats = Supercell(system.whole.shape), torch.tensor(system.supercell.repeats)
    sizes = torch.tensor(grid.repeats)
    waves = (grid.k_points * sizes).round() / repeats
    turned = (waves @ flips.rotations[0] * repeats).round().long()
    held = (2 * turned.abs() <= sizes).all(1)
    phases = torch.exp(2j * math.pi * (waves[held] @ flips.translations[0])).to(torch.cfloat)
    places, images = grid.index(turned[held]), torch.empty_like(values)
    for row, image in zip(values, images, strict=True):
        spectrum = phases.new_zeros(len(grid))
        spectrum[places] = grid.to_k(row)[held] * phases
        image.copy_(grid.to_cells(spectrum).real)
    return images
