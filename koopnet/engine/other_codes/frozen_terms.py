"""The unscreened terms of another code's orbitals, from its densities and in its convention.

They are computed in batches on the snapshot's own grid, and are differentiable. Atomic units.
"""

import torch
from torch import Tensor

from koopnet.core.densities import batches
from koopnet.core.snapshot import Snapshot
from koopnet.engine.koopmans.frozen import both_spins, is_within_reach
from koopnet.engine.koopmans.gradient_terms import NEGLIGIBLE
from koopnet.engine.settings import FUNCTIONALS
from koopnet.engine.xc import LDA, Functional, lda_kernels
from koopnet.numerics.fourier import FourierGrid
from koopnet.numerics.grid import (
    AXES,
    ewald_sum,
)
from koopnet.numerics.minimum_image import minimum_image_kernel
from koopnet.numerics.units import BOHR, HARTREE
from koopnet.runtime.devices import batch_size, widest_float
from koopnet.runtime.errors import KoopnetError

_CPU_BATCH_BYTES = 2**22


class FrozenTerms:
    """What emptying or filling each orbital costs while all orbitals stay frozen.

    Attributes:
        densities: Each channel's, (n1, n2, n3).
        madelung: The cell's constant, which is 0 for a molecule.
    """

    def __init__(self, snapshot: Snapshot, device: torch.device | str = "cpu") -> None:
        self.snapshot, convention = snapshot, snapshot.convention
        if convention.functional not in FUNCTIONALS:
            raise KoopnetError(f"the engine lacks the functional {convention.functional}")
        device = device if widest_float(torch.device(device)) == torch.float64 else "cpu"
        total = snapshot.total_density.to(device, torch.float64)
        self.densities = [BOHR**3 * total]
        if snapshot.spin.any():
            spin = snapshot.spin_density_like(total)
            self.densities = [BOHR**3 / 2 * (total + s * spin).clamp(min=0) for s in (1, -1)]
        cell, shape = (snapshot.cell / BOHR).to(total), total.shape
        self.grid = FourierGrid(cell, shape)
        self.voxel = self.grid.voxel
        self.madelung = ewald_sum(snapshot.cell / BOHR) * convention.periodic

        nearest = minimum_image_kernel(cell, shape)
        own = self.grid.coulomb.real if convention.periodic else nearest
        # An rfftn has one of each two opposite waves, but in its first and any last plane.
        counts = 2 - (2 * self.grid.axes[2] % shape[2] == 0).double()
        self._kernels = (torch.stack([own, nearest]) * counts).flatten(1) * total.numel()

        spins = self.grid.with_gradient(torch.stack([*both_spins(self.densities)]).flatten(1))
        self._local = _Change(LDA, spins[:, :1])
        self._local_kernels = torch.stack(lda_kernels(*spins[:, 0])[::2])
        gradient = Functional(FUNCTIONALS[convention.functional][0], local=False)
        self._gradient = _Change(gradient, spins) if gradient.is_gga else None

    def table(self) -> Tensor:
        """α's denominator, and U's Hartree, LDA and gradient parts, as (n, 4)."""
        snapshot, like = self.snapshot, self.densities[0].contiguous()
        originals, kinds, _ = snapshot.translations
        signs = (1 - 2 * snapshot.occupied.long()).to(like)
        own_signs, spins = signs[originals], snapshot.spin[originals].to(like.device)
        rows, done = [], 0
        size = batch_size(4 * like.nbytes, like.device, _CPU_BATCH_BYTES) * like.nbytes
        for batch in batches(snapshot.distinct_densities, like, size):
            chosen = slice(done, done := done + len(batch))
            rows.append(self._rows(batch, own_signs[chosen], spins[chosen]))
        hartree, nearest, local, gradient = torch.cat(rows)[kinds].T
        if snapshot.convention.minimum_image:
            own = nearest + local + gradient
        elif snapshot.hamiltonian is None:
            own = hartree + self.madelung.to(like) + local + gradient
        else:  # of a code that is not known, only the Hamiltonian can tell the convention
            shifts = torch.cat([v.diagonal().real for v in snapshot.hamiltonian.correction])
            own = 2 / HARTREE * signs * shifts.to(like)
        return torch.column_stack([own, hartree, local, gradient])

    def _rows(self, orbitals: Tensor, signs: Tensor, spins: Tensor) -> Tensor:
        """The Hartree part, that with the nearest image's 1/r, and the other two, as (b, 4)."""
        orbitals = orbitals / (orbitals.sum(AXES, keepdim=True) * self.voxel)
        spectra = self.grid.to_spectrum(n := orbitals.flatten(1))
        hartree = (spectra.real.square() + spectra.imag.square()).flatten(1) @ self._kernels.T
        near = is_within_reach(n.detach(), self._local.spins[spins, 0].detach())
        local = self._local(n[:, None], near, signs, spins)
        local = local + torch.linalg.vecdot(n.square() * ~near, self._local_kernels[spins])
        gradient = torch.zeros_like(local)
        if self._gradient:
            reached = near & (n > NEGLIGIBLE)
            gradient = self._gradient(self.grid.with_gradient(n, spectra), reached, signs, spins)
        return self.voxel * torch.column_stack([hartree, local, gradient])


class _Change:
    """Twice a functional's change beyond the first order, about the densities ``spins``."""

    def __init__(self, functional: Functional, spins: Tensor) -> None:
        self.functional, self.spins = functional, spins
        self.energy, self.potentials = functional.potentials(spins)
        if functional.is_gga:  # whose potential is infinite for a spin that has no electron
            self.potentials = self.potentials * spins.flatten(1).any(1)[:, None, None]

    def __call__(self, orbitals: Tensor, near: Tensor, signs: Tensor, spins: Tensor) -> Tensor:
        """The change (b,) of ``orbitals`` (b, 1 or 4, points), summed where they are ``near``."""
        owners, points = near.nonzero().T
        changes, own = orbitals[owners, :, points].T * signs[owners], spins[owners]
        changed = self.spins[..., points] + torch.stack([1 - own, own])[:, None] * changes
        after = self.functional.energy(changed)
        linear = (self.potentials[own, :, points].T * changes).sum(0)
        terms = 2 * (after - self.energy[points] - linear)
        return torch.segment_reduce(terms, "sum", lengths=near.sum(1), unsafe=True)
