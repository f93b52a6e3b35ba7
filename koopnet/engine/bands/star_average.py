"""The KI potential, averaged over the crystal's symmetry.

The most localized functions need not have that symmetry: the empty one of LiCl sits in one of two
equal holes. Each image of such a set is as good as the set itself, and no band should tell which
one was found.
"""

import math

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from koopnet.engine.system.symmetry import Symmetry
from koopnet.engine.system.system import System
from koopnet.numerics.grid import reciprocal
from koopnet.numerics.products import nearest_unitary
from koopnet.numerics.supercell import Supercell

_LARGEST_WAVE = 8.0  # Å⁻¹; slower waves suffice to tell how functions turn into one another


def star_average(blocks: Tensor, functions: Tensor, system: System) -> Tensor:
    """The symmetric part of an operator.

    Args:
        blocks: (N, n, n), its elements ⟨i in cell R|…|j⟩.
        functions: (n, n1, n2, n3), the first cell's functions on the supercell's grid.
        system: The crystal.
    """
    supercell = system.supercell
    symmetry, repeats = system.symmetry.keeping(supercell), torch.tensor(supercell.repeats)
    if len(symmetry) == 1:
        return blocks
    waves, filled, box = _waves(supercell, symmetry, functions.shape[1:])
    kept = torch.meshgrid(*map(_frequencies, box.repeats), indexing="ij")
    spectra = torch.stack([torch.fft.fftn(values)[kept].flatten() for values in functions])

    def coefficients(wavevectors: Tensor) -> Tensor:
        return (spectra[:, box.index(wavevectors)] * filled).permute(1, 2, 0)

    # The Bloch sums (N, waves, n), made orthonormal again after the cut.
    sums = nearest_unitary(coefficients(waves))
    spectra[:, box.index(waves[filled])] = sums[filled].T
    # Only what varies is turned, since an image may reach beyond the span of the functions.
    mean = blocks[0].diag().mean() * torch.eye(len(functions))
    operator, total = supercell.to_k(blocks) - mean, torch.zeros_like(blocks, dtype=torch.cdouble)
    fractions = waves.double() / repeats
    for rotation, translation in zip(symmetry.rotations, symmetry.translations, strict=True):
        images = (fractions @ rotation * repeats).round().long()
        phases = torch.exp(2j * math.pi * (fractions @ translation))
        turn = (coefficients(images).mH @ (sums * phases[..., None].to(sums))).to(total)
        total += turn.mH @ operator[supercell.index(images[:, 0])] @ turn
    return supercell.to_cells(total / len(symmetry) + mean).real


def _waves(
    supercell: Supercell, symmetry: Symmetry, shape: torch.Size
) -> tuple[Tensor, Tensor, Supercell]:
    """The supercell's waves in a sphere, by k-point (N, p, 3), which are no padding, and a box."""
    cell = torch.tensor(supercell.repeats)[:, None] * symmetry.cell
    lengths = cell.norm(dim=1)
    radius = min(_LARGEST_WAVE, math.pi * float(((torch.tensor(shape) - 1) / lengths).min()))
    box = Supercell(tuple((2 * (radius * lengths / (2 * math.pi)).long() + 1).tolist()))
    waves = torch.cartesian_prod(*map(_frequencies, box.repeats))
    waves = waves[(waves.double() @ reciprocal(cell)).norm(dim=1) < radius * (1 - 1e-6)]
    index = supercell.index(waves)
    groups = [waves[index == k] for k in range(len(supercell))]
    filled = pad_sequence([torch.ones(len(g), dtype=torch.bool) for g in groups], batch_first=True)
    return pad_sequence(groups, batch_first=True), filled, box


def _frequencies(size: int) -> Tensor:
    return (torch.arange(size) + size // 2) % size - size // 2
