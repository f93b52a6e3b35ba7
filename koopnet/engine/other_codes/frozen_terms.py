"""The unscreened terms of another code's orbitals, from its densities and in its convention.

They are computed in batches on the snapshot's own grid, and are differentiable. Atomic units.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from koopnet.core.densities import batches
from koopnet.core.snapshot import Snapshot
from koopnet.engine import lda
from koopnet.engine.gga import gradient_energy
from koopnet.engine.koopmans.frozen import both_spins, is_within_reach
from koopnet.engine.koopmans.gradient_terms import NEGLIGIBLE
from koopnet.engine.settings import FUNCTIONALS, LDA
from koopnet.numerics.grid import (
    AXES,
    coulomb_kernel,
    ewald_sum,
    reciprocal,
    squared_wavenumbers,
    volume,
    wave_indices,
)
from koopnet.numerics.minimum_image import minimum_image_kernel
from koopnet.numerics.units import BOHR, HARTREE
from koopnet.runtime.devices import batch_size, widest_float
from koopnet.runtime.errors import KoopnetError

_CPU_BATCH_BYTES, _CPU_CHUNK_BYTES = 2**22, 2**20

# From two spins' densities with any gradients, (2, 1 or 4, points), to the energy per volume.
Functional = Callable[[Tensor], Tensor]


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
        self.voxel = volume(cell) / total.numel()
        self.madelung = ewald_sum(snapshot.cell / BOHR) * convention.periodic

        nearest = minimum_image_kernel(cell, shape)
        own = coulomb_kernel(squared_wavenumbers(cell, shape)) if convention.periodic else nearest
        indices = wave_indices(shape, cell)
        # An rfftn has one of each two opposite waves, but in its first and any last plane.
        counts = 2 - (2 * indices[..., 2] % shape[2] == 0).double()
        self._kernels = (torch.stack([own, nearest]) * counts).flatten(1) / total.numel()
        # The highest wave of an even grid has no slope at its points.
        indices = indices * (2 * indices.abs() < indices.new_tensor(shape))
        self._derivatives = 1j * (indices @ reciprocal(cell)).movedim(-1, 0)

        spins = torch.stack([*both_spins(self.densities)])
        xc = FUNCTIONALS[convention.functional][0]
        spins = self._with_slopes(spins, torch.fft.rfftn(spins, dim=AXES))
        self._local = _Change(lambda own: lda.energy_density(*own[:, 0]), spins[:, :1], True)
        self._gradient = None if xc == LDA else _Change(partial(gradient_energy, xc), spins, False)

    def table(self) -> Tensor:
        """(n, 4): α's denominator, and U's Hartree, LDA and gradient parts."""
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
        """(b, 4): the Hartree part, that with the nearest image's 1/r, and the other two."""
        orbitals = orbitals / (orbitals.sum(AXES, keepdim=True) * self.voxel)
        spectra, n = torch.fft.rfftn(orbitals, dim=AXES), orbitals.flatten(1)
        hartree = (spectra.real.square() + spectra.imag.square()).flatten(1) @ self._kernels.T
        near = is_within_reach(n.detach(), self._local.spins[spins, 0].detach())
        local = self._local(n[:, None], near, signs, spins)
        local = local + torch.linalg.vecdot(n.square() * ~near, self._local.kernels[spins])
        gradient = torch.zeros_like(local)
        if self._gradient:
            reached = near & (n > NEGLIGIBLE)
            gradient = self._gradient(self._with_slopes(orbitals, spectra), reached, signs, spins)
        return self.voxel * torch.column_stack([hartree, local, gradient])

    def _with_slopes(self, values: Tensor, spectra: Tensor) -> Tensor:
        """(b, 4, points): the values, and then their gradient."""
        slopes = (torch.fft.irfftn(d * spectra, values.shape[1:]) for d in self._derivatives)
        return torch.stack([values, *slopes], dim=1).flatten(2)


class _Change:
    """Twice a functional's change beyond the first order, about the densities ``spins``.

    Attributes:
        kernels: (2, points), each spin's second derivative, if the functional is ``local``.
    """

    def __init__(self, functional: Functional, spins: Tensor, local: bool) -> None:
        self.functional, self.spins, self.local = functional, spins, local
        parts = zip(*map(self._at_rest, self._chunks(spins)), strict=True)
        self.energy, potentials, self.kernels = (torch.cat(part, dim=-1) for part in parts)
        # A GGA's potential is infinite for a spin that has no electron.
        self.potentials = (
            potentials if local else potentials * spins.flatten(1).any(1)[:, None, None]
        )

    def __call__(self, orbitals: Tensor, near: Tensor, signs: Tensor, spins: Tensor) -> Tensor:
        """The change (b,) of ``orbitals`` (b, 1 or 4, points), summed where they are ``near``."""
        owners, points = near.nonzero().T
        changes, own = orbitals[owners, :, points].T * signs[owners], spins[owners]
        changed = self.spins[..., points] + torch.stack([1 - own, own])[:, None] * changes
        after = torch.cat([self.functional(_floored(chunk)) for chunk in self._chunks(changed)])
        linear = (self.potentials[own, :, points].T * changes).sum(0)
        terms = 2 * (after - self.energy[points] - linear)
        return torch.segment_reduce(terms, "sum", lengths=near.sum(1), unsafe=True)

    def _at_rest(self, spins: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        followed = spins.requires_grad
        with torch.inference_mode(False), torch.enable_grad():
            spins = _floored(spins).requires_grad_()
            energy = self.functional(spins)
            (potentials,) = torch.autograd.grad(energy.sum(), spins, create_graph=True)
            kernels = [
                torch.autograd.grad(v.sum(), spins, retain_graph=True, create_graph=followed)[0][
                    s, 0
                ]
                for s, v in enumerate(potentials[:, 0] if self.local else [])
            ]
        dense = 2 * spins[:, 0] > lda.KERNEL_THRESHOLD
        kernel = torch.stack(kernels) * dense if kernels else dense
        if followed:
            return energy, potentials, kernel
        return energy.detach(), potentials.detach(), kernel.detach()

    def _chunks(self, spins: Tensor) -> Sequence[Tensor]:
        size = batch_size(8 * spins.element_size(), spins.device, _CPU_CHUNK_BYTES)
        return spins.split(size, dim=-1)


def _floored(spins: Tensor) -> Tensor:
    return torch.cat([spins[:, :1].clamp(min=2 * lda.EMPTY), spins[:, 1:]], dim=1)
