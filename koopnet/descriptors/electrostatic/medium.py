"""A model of the screening medium that is built from the orbital densities alone.

If all transitions of an occupied orbital j shared one energy (the closure approximation), a
potential φ would move its density by a multiple of n_j (φ − ⟨φ⟩_j). Summed over j, that is a
susceptibility K. Solving δρ = cK(φ − v_H δρ) then brings in how the induced charges act on one
another, which no integral over the total density sees. Atomic units.
"""

import itertools
from functools import reduce

import torch
from torch import Tensor

from koopnet.core.equivalence import Translations
from koopnet.descriptors.base import Descriptor, Feature, Kernel
from koopnet.descriptors.electrostatic.grid import coarse_grid
from koopnet.numerics.fourier import FourierGrid
from koopnet.numerics.units import BOHR
from koopnet.runtime.devices import batch_size, in_widest_float

_WIDTHS = (0.7, 1.5)  # bohr, of the smoothing of φ
_POWERS = (0, 2)  # how much softer a diffuse orbital is: weights of 1/self-energy to this power
_STRENGTHS = (0.5, 1.5, 4.5)  # c
_CHUNK_BYTES = 2**23  # at a time on a CPU; fewer orbitals would make the products wait for memory


class MediumFeatures(Descriptor):
    """A model medium's response to each orbital's potential, over the orbital's self-energy.

    It needs all occupied orbitals at once. Their occupations come from a fit to the total density.
    """

    float32_suffices = True

    def __init__(self) -> None:
        super().__init__()
        names = []
        for width in _WIDTHS:
            names += [f"own variance[{width}]", f"squared variances[{width}]"]
            for power, strength in itertools.product(_POWERS, ("uncoupled", *_STRENGTHS)):
                names.append(f"response[{width},{power},{strength}]")
        self.features = [Feature(name, "medium") for name in names]

    def bind(self, total_density: Tensor, cell: Tensor) -> Kernel:
        grid = coarse_grid(cell, total_density)
        return lambda batch: grid.to_values(BOHR**3 * batch.cropped(grid.shape))

    def combine(self, rows: Tensor, total_density: Tensor, cell: Tensor) -> Tensor:
        return _features(coarse_grid(cell, total_density), rows, total_density, slice(None))

    def _combine_copies(
        self, rows: Tensor, total_density: Tensor, cell: Tensor, copies: Translations
    ) -> Tensor:
        grid = coarse_grid(cell, total_density)
        spectra, size = grid.to_spectrum(rows), _chunk(rows)
        kinds, shifts = copies.kinds.to(rows.device), copies.shifts.to(rows)
        pairs = zip(kinds.split(size), shifts.split(size), strict=True)
        densities = torch.cat(
            [grid.to_values(spectra[own] * grid.phases(moves)) for own, moves in pairs]
        )
        return _features(grid, densities, total_density, copies.originals)[copies.kinds]


def _chunk(densities: Tensor) -> int:
    """How many orbitals to take at a time."""
    return max(16, batch_size(densities[0].nbytes, densities.device, _CHUNK_BYTES))


def _features(
    grid: FourierGrid, densities: Tensor, total: Tensor, chosen: Tensor | slice
) -> Tensor:
    total = grid.to_values(BOHR**3 * grid.crop(torch.fft.rfftn(total, norm="forward")))
    medium = _Medium(grid, densities, total)
    features = torch.cat([medium.features(chunk) for chunk in densities[chosen].split(medium.size)])
    return features / medium.energies[chosen, None]


def _occupations(densities: Tensor, total: Tensor) -> Tensor:
    """The least-squares fit, in float64 wherever there is any: empty orbitals can be much alike."""
    points = batch_size(8 * len(densities), total.device, _CHUNK_BYTES)
    parts = (in_widest_float(part, total.device) for part in densities.split(points, dim=1))
    pairs = zip(parts, total.split(points), strict=True)
    sums = reduce(torch.add, (n @ torch.cat([n, rho[None].to(n)]).T for n, rho in pairs))
    overlap, right = sums[:, :-1], sums[:, -1]
    # The ridge shares the charge out between orbitals that have the same density.
    ridge = (torch.finfo(overlap.dtype).eps ** (2 / 3) * overlap.diag()).diag()
    occupations: Tensor = torch.linalg.solve_ex(overlap + ridge, right).result
    return occupations.to(total)


class _Medium:
    def __init__(self, grid: FourierGrid, densities: Tensor, total: Tensor) -> None:
        self.grid, self.densities = grid, densities
        self.size = _chunk(densities)
        self.energies = torch.cat(
            [grid.self_energy(n, grid.potential(n)) for n in densities.split(self.size)]
        )

        self.pairs = _occupations(densities, total) / 2
        mean = self.pairs @ self.energies / self.pairs.sum()
        self.weights = [self.pairs * (mean / self.energies) ** power / mean for power in _POWERS]
        self.softness = [weights @ densities for weights in self.weights]

    def features(self, own: Tensor) -> Tensor:
        """The features (b, features) of some of the densities, (b, points)."""
        grid, columns = self.grid, []
        spectra = grid.to_spectrum(own) * grid.coulomb
        for width in _WIDTHS:
            phi = grid.to_values(spectra * grid.smoothing(width))
            means = self._averages(phi)
            variances = self._averages(phi.square()) - means.square()
            columns.append(grid.integral(own, phi.square()) - grid.integral(own, phi).square())
            columns.append(variances.square() @ self.pairs)
            for weights, softness in zip(self.weights, self.softness, strict=True):
                columns += self._responses(phi, means, weights, softness)
        return torch.stack(columns, dim=1)

    def _averages(self, potentials: Tensor) -> Tensor:
        return (self.densities @ potentials.T).T * self.grid.voxel

    def _responses(
        self, phi: Tensor, means: Tensor, weights: Tensor, softness: Tensor
    ) -> list[Tensor]:
        """∫φKφ, then ∫φ δρ for each strength, from two Lanczos steps."""
        grid = self.grid
        first = torch.addmm(phi * softness, means * weights, self.densities, alpha=-1)
        field = grid.potential(first)
        second = torch.addmm(
            field * softness, self._averages(field) * weights, self.densities, alpha=-1
        )
        m1, m2 = grid.integral(first, phi), grid.integral(first, field)
        m3, m4 = grid.integral(second, field), grid.integral(second, grid.potential(second))

        responses = [m1]
        for c in _STRENGTHS:
            a, b, d = m1 + c * m2, m2 + c * m3, m3 + c * m4
            responses.append(c * (m1 / a * m1 + (m2 - m1 * b / a).square() / (d - b * b / a)) / 2)
        return responses
