"""The Kohn-Sham Hamiltonian of a periodic cell, in plane waves."""

import numpy as np
import torch
from torch import Tensor

from koopnet.engine.basis.plane_waves import PlaneWaves
from koopnet.engine.basis.truncated_rows import TruncatedRows
from koopnet.engine.pseudo.cutoff import pseudo_at_cutoff
from koopnet.engine.system.system import System
from koopnet.engine.terms.projectors import couplings_of, projectors_in_waves
from koopnet.numerics.grid import crop_spectrum
from koopnet.numerics.products import matmul

_ROWS = 192  # of a matrix at once


class KohnSham:
    """The Hamiltonian at one k-point, acting on rows of ``waves``."""

    def __init__(
        self, waves: PlaneWaves, shape: tuple[int, ...], projectors: Tensor, couplings: Tensor
    ) -> None:
        self.waves, self.shape = waves, shape
        self.projectors, self.couplings = projectors, couplings.to(waves.dtype)

    @classmethod
    def of(cls, system: System, waves: PlaneWaves, shape: tuple[int, ...]) -> "KohnSham":
        channels = {
            s: pseudo_at_cutoff(system.pseudo, s, waves.cutoff).channels for s in system.basis
        }
        couplings = couplings_of(system, channels, lambda l: np.eye(2 * l + 1))
        return cls(waves, shape, projectors_in_waves(system, channels, waves), couplings)

    def __call__(self, rows: Tensor, potential: Tensor) -> Tensor:
        return self.add_fixed(rows, self.local(rows, potential))

    def add_fixed(self, rows: Tensor, result: Tensor) -> Tensor:
        """Add the kinetic and the nonlocal term, which no density changes, to ``result``."""
        result.addcmul_(rows, self.waves.kinetic.float())
        return result.addmm_(rows @ self.projectors.mH @ self.couplings, self.projectors)

    def local(self, rows: Tensor, potential: Tensor) -> Tensor:
        """The local potential alone."""
        return _multiplied(self.waves, rows, potential)

    def nonlocal_matrix(self, basis: TruncatedRows) -> Tensor:
        overlaps = basis.project(self.projectors)
        couplings = self.couplings if overlaps.is_complex() else self.couplings.real
        return matmul(overlaps @ couplings, overlaps.mH)

    def local_matrix(self, basis: TruncatedRows, potential: Tensor) -> Tensor:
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
                waves = waves.only(waves.nominal <= cutoff)
                shape = [min(n, 2 * len(a)) for n, a in zip(self.shape, waves.axes, strict=True)]
                values = torch.fft.irfftn(crop_spectrum(spectrum, shape), shape, norm="forward")
            for start in group[::_ROWS]:
                rows = basis.take(span := range(start, min(start + _ROWS, group.stop)), waves)
                images = _multiplied(waves, rows, values).addcmul_(rows, waves.kinetic.float())
                matrix[start:, start : span.stop] = basis.project(images, waves, start)
        return matrix.tril() + matrix.tril(-1).mH


def _multiplied(waves: PlaneWaves, rows: Tensor, values: Tensor) -> Tensor:
    result, flat, shape = torch.empty_like(rows), values.flatten().to(rows.dtype), values.shape
    for batch, out in zip(waves.batches(rows, shape), waves.batches(result, shape), strict=True):
        out.copy_(waves.from_grid(waves.to_grid(batch, shape).mul_(flat), shape))
    return result
