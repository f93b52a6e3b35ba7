"""The self-consistent response to one wave q, from the occupied states alone.

Each state's change x is sought among all plane waves, where a sum over empty states has only
those of a basis. It minimizes

    ⟨x|H − ε|x⟩ + 2 Re ⟨x|v|ψ⟩ + ⟨δρ|f|δρ⟩ / 2,

so that conjugate gradients solve Sternheimer's equation and Dyson's at once. The response is
variational, and its error is the square of that in x.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import starmap
from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.engine.response.dyson import UnstableError
from koopnet.engine.terms.kohn_sham import KohnSham
from koopnet.numerics.grid import resized
from koopnet.numerics.supercell import Supercell
from koopnet.runtime.errors import KoopnetError

_MAX_STEPS = 200
_SHIFT = 0.4  # hartree, the least transition energy in the preconditioner


class OccupiedStates(NamedTuple):
    """The states at one k-point: their ``rows`` (n, waves), and ``energies`` (n,)."""

    hamiltonian: KohnSham
    rows: Tensor
    energies: Tensor


class Electrons:
    """The electrons of one spin. Atomic units.

    Args:
        states: At each k-point of the ``mesh``.
        potential: The local one, on the grid that products are to be taken on.
    """

    def __init__(
        self, states: Sequence[OccupiedStates], potential: Tensor, mesh: Supercell
    ) -> None:
        self.states, self.mesh, self.shape = states, mesh, tuple(potential.shape)
        self.potential = potential.flatten().float()
        self.values = [s.hamiltonian.waves.to_grid(s.rows, self.shape) for s in states]
        self.top = max(float(s.energies.max()) for s in states)


class _Transitions:
    """The transitions from each k to k + q.

    A change is one row for each of b potentials, over all k and states.
    """

    def __init__(self, electrons: Electrons, q: int, volume: float) -> None:
        mesh, self.electrons = electrons.mesh, electrons
        targets = mesh.index(mesh.cells + mesh.cells[q])
        self.finals = [electrons.states[k] for k in targets.tolist()]
        self.energies = [states.energies.float()[:, None] for states in electrons.states]
        # Where k + q leaves the zone, the states take the wave that brings it back.
        wraps = (mesh.k_points + mesh.k_points[q] - mesh.k_points[targets]).round()
        grid = Supercell(electrons.shape).k_points
        self.initials = [
            values * torch.exp(2j * math.pi * (grid @ wrap)).to(values) if wrap.any() else values
            for values, wrap in zip(electrons.values, wraps, strict=True)
        ]
        self.weight = 2 * len(grid) / volume / len(mesh)  # −q gives as much again
        blocks = [
            1 / (final.hamiltonian.waves.kinetic.float() + electrons.top - energies + _SHIFT)
            for final, energies in zip(self.finals, self.energies, strict=True)
        ]
        self.sizes = [block.numel() for block in blocks]
        self.inverse = torch.cat([block.flatten() for block in blocks])

    def on_grid(self, changes: Tensor) -> tuple[list[Tensor], Tensor]:
        """The changes' values (b, n, points) at each k, and their densities (b, points)."""
        values, shape = [], self.electrons.shape
        densities = changes.new_zeros(len(changes), math.prod(shape))
        for k, rows in enumerate(self._split(changes)):
            grids = self.finals[k].hamiltonian.waves.to_grid(rows.flatten(0, 1), shape)
            values.append(grids.unflatten(0, rows.shape[:2]))
            for j, state in enumerate(self.initials[k].conj().resolve_conj()):
                densities.addcmul_(values[k][:, j], state)
        return values, self.weight * densities

    def sources(self, potentials: Tensor) -> Tensor:
        """v ψ, of ``potentials`` (b, points)."""
        return self._empty_part(
            final.hamiltonian.waves.from_grid(potentials[:, None] * initial, self.electrons.shape)
            for final, initial in zip(self.finals, self.initials, strict=True)
        )

    def images(self, potentials: Tensor, changes: Tensor, values: Sequence[Tensor]) -> Tensor:
        """(H − ε) x + v ψ. It overwrites the ``values`` of the changes x."""

        def image(k: int, rows: Tensor) -> Tensor:
            hamiltonian, grids = self.finals[k].hamiltonian, values[k]
            grids.mul_(self.electrons.potential).addcmul_(potentials[:, None], self.initials[k])
            local = hamiltonian.waves.from_grid(grids, self.electrons.shape)
            local -= (rows * self.energies[k]).flatten(0, 1)
            return hamiltonian.add_fixed(rows.flatten(0, 1), local)

        return self._empty_part(starmap(image, enumerate(self._split(changes))))

    def preconditioned(self, residuals: Tensor) -> Tensor:
        parts = self._split(residuals * self.inverse)
        return self._empty_part(rows.flatten(0, 1) for rows in parts)

    def _empty_part(self, parts: Iterable[Tensor]) -> Tensor:
        """Changes, from rows (b n, waves) at each k + q that may still hold its occupied states."""
        blocks = [
            torch.addmm(rows, rows @ final.rows.mH, final.rows, alpha=-1).view(-1, size)
            for rows, final, size in zip(parts, self.finals, self.sizes, strict=True)
        ]
        return torch.cat(blocks, dim=1)

    def _split(self, changes: Tensor) -> list[Tensor]:
        count = len(self.energies[0])
        return [part.unflatten(1, (count, -1)) for part in changes.split(self.sizes, dim=1)]


def relaxation_at(
    q: int,
    spins: Sequence[Electrons],
    kernel: Callable[[Tensor], Tensor],
    potentials: Tensor,
    volume: float,
    tolerance: float,
) -> Tensor:
    """The relaxation −∫ v* δρ over one cell, (b,).

    Args:
        q: The wave's index in the mesh.
        spins: The c kinds of electrons.
        kernel: Maps densities to potentials, both given as the next argument is.
        potentials: (b, c, n1, n2, n3), the spectra of their periodic parts.
        volume: The cell's.
        tolerance: The error allowed in the result.
    """
    shape, fine = spins[0].shape, potentials.shape[2:]
    parts = [_Transitions(electrons, q, volume) for electrons in spins]
    sizes = [len(part.inverse) for part in parts]

    def on_grid(spectra: Tensor) -> tuple[Tensor, ...]:
        values = torch.fft.ifftn(resized(spectra, shape), dim=(2, 3, 4), norm="forward")
        return values.flatten(2).unbind(1)

    def operator(changes: Tensor) -> Tensor:
        own = changes.split(sizes, dim=1)
        values, densities = zip(*map(_Transitions.on_grid, parts, own), strict=True)
        grids = torch.stack(densities, dim=1).unflatten(2, shape)
        induced = kernel(resized(torch.fft.fftn(grids, dim=(2, 3, 4), norm="forward"), fine))
        return torch.cat(list(map(_Transitions.images, parts, on_grid(induced), own, values)), 1)

    def preconditioned(residuals: Tensor) -> Tensor:
        own = residuals.split(sizes, dim=1)
        return torch.cat(list(map(_Transitions.preconditioned, parts, own)), dim=1)

    weight = 2 / len(spins[0].mesh)
    sources = torch.cat(list(map(_Transitions.sources, parts, on_grid(potentials))), dim=1)
    return weight * _inverse_form(operator, preconditioned, sources, tolerance / weight)


def _inverse_form(
    operator: Callable[[Tensor], Tensor],
    preconditioned: Callable[[Tensor], Tensor],
    residuals: Tensor,
    tolerance: float,
) -> Tensor:
    """⟨b|A⁻¹|b⟩ for each row b of ``residuals``, by conjugate gradients. It needs no solution."""
    total, active = torch.zeros(len(residuals), dtype=torch.float64), torch.arange(len(residuals))
    directions = preconditioned(residuals)
    norms, before = _inner(residuals, directions), torch.full_like(total, torch.inf)
    for _ in range(_MAX_STEPS):
        images = operator(directions)
        if ((curvatures := _inner(directions, images)) < 0).any():
            raise UnstableError(
                "its ground state is unstable to some change of the spins' densities"
            )
        steps = norms / curvatures.clamp(min=1e-30)
        total[active] += (gains := steps * norms)
        going = torch.maximum(gains, before / 3) > tolerance
        if not going.any():
            return total
        residuals = (residuals - steps.float()[:, None] * images)[going]
        active, before, fresh = active[going], gains[going], preconditioned(residuals)
        ratios = _inner(residuals, fresh) / norms[going]
        directions = fresh.addcmul_(ratios.float()[:, None], directions[going])
        norms = ratios * norms[going]
    raise KoopnetError(f"the electrons' response did not converge in {_MAX_STEPS} steps")


def _inner(left: Tensor, right: Tensor) -> Tensor:
    return (torch.view_as_real(left) * torch.view_as_real(right)).sum((1, 2)).double()
