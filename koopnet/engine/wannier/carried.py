"""A perfect crystal's Wannier functions, carried along with the atoms of a snapshot.

Every snapshot then has the same functions in the same order, and they change smoothly with the
geometry. A fresh search would find slightly other ones each time, and drown a shift of 50 meV.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from koopnet.engine.scf.ground_state import GroundState, PlaneWaveStates
from koopnet.engine.terms.position import position_matrices
from koopnet.engine.wannier.descent import relax
from koopnet.engine.wannier.orbitals import Orbitals
from koopnet.numerics.products import matmul, nearest_unitary
from koopnet.runtime.errors import KoopnetError

_TETHER = 1.0  # bohr²
_LOST = 0.3  # the least overlap of the functions' span with the states that they are to become
_WIDTH = 0.15  # hartree, over which the virtuals fade out
_BATCH = 32


@dataclass(frozen=True, eq=False)
class Template:
    """The n functions of one cell, as sums of a supercell's plane waves.

    Attributes:
        spectra: (n, m1, m2, m3), the coefficient of each wave, in the order of an ``fftn``.
        whole: How many of the supercell's lowest virtuals the empty functions hold whole.
        faded: In hartree above the lowest virtual, where the empty functions have died out.
    """

    spectra: Tensor
    whole: int
    faded: float

    def carried(self, ground: GroundState, kinds: Tensor, places: Tensor) -> Orbitals:
        """The orbitals that are most like the functions ``kinds``, once those are at ``places``.

        The places (orbitals, 3) are moves, in units of the supercell's lattice vectors.
        """
        states, n = ground.gamma, ground.n_occupied
        overlaps = self._overlaps(ground, kinds, places)
        energies = states.energies[n:] - states.energies[n]
        # A function that moves as a whole gets a little of the highest states, which it should not.
        virtuals = overlaps[n:, n:] * torch.erfc((energies - self.faded) / _WIDTH)[:, None] / 2
        # Another kind of band may dip among the lowest virtuals, and has no part in the functions.
        whole = (virtuals[: self.whole].square().sum(1) > 0.5).nonzero()[:, 0]
        rest = torch.linalg.svd(virtuals.index_fill(0, whole, 0), full_matrices=False).U
        held = one_hot(whole, len(virtuals)).T.to(rest)
        space = torch.cat([held, rest[:, : rest.shape[1] - len(whole)]], dim=1)
        occupied, empty = _nearest(overlaps[:n, :n]), space @ _nearest(space.T @ virtuals)
        occupied = occupied @ relax(occupied.T @ ground.positions @ occupied, _TETHER)
        empty = empty @ relax(position_matrices(ground.system, states.combined(empty, n)), _TETHER)
        return Orbitals.of(ground, [torch.block_diag(occupied, empty)])

    def _overlaps(self, ground: GroundState, kinds: Tensor, places: Tensor) -> Tensor:
        """The functions' overlaps with the states, (states, orbitals)."""
        assert isinstance(ground.gamma, PlaneWaveStates)
        levels = ground.gamma.levels
        indices, box = levels.waves.indices, torch.tensor(self.spectra.shape[1:])
        spectra = self.spectra[(slice(None), *(indices % box).T)] * (2 * indices.abs() < box).all(1)
        parts = []
        for batch in torch.arange(len(kinds)).split(_BATCH):
            phases = torch.exp(-2j * math.pi * (places[batch] @ indices.T.double()).float())
            rows = levels.waves.from_exponentials(spectra[kinds[batch]] * phases)
            parts.append(levels.basis.project(rows))
        return matmul(levels.vectors.T, torch.cat(parts, dim=1).double())


def _nearest(overlaps: Tensor) -> Tensor:
    if (least := torch.linalg.svdvals(overlaps).min()) < _LOST:
        raise KoopnetError(
            f"the perfect crystal's Wannier functions do not fit this snapshot (an overlap is "
            f"{least:.2f}). Its bonds or the order of its bands have changed."
        )
    return nearest_unitary(overlaps)
