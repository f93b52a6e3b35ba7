"""A screening medium with no parameter, from the occupied densities alone. Atomic units.

The closure and the f-sum rule give the least that a potential v polarizes orbital j (Kirkwood):

    δρ_j = w_j n_j (v − ⟨v⟩_j),    w_j = 8 Var_j(v) / ⟨|∇v|²⟩_j

Summed over j, that is a susceptibility K. The medium solves δρ = cK(v − v_H δρ) for a few c.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from koopnet.descriptors.polarization.lanczos import screened_response
from koopnet.descriptors.polarization.smooth_grid import SmoothGrid
from koopnet.numerics.grid import centers_of


class Extents(NamedTuple):
    """The extents of m orbitals. Each has its own r, which jumps half a cell from its centre.

    Attributes:
        offsets: For each lattice vector, r along it in its units, (m, n_axis).
        covariance: (m, 3, 3), of r.
    """

    offsets: list[Tensor]
    covariance: Tensor

    @classmethod
    def of(cls, grid: SmoothGrid, densities: Tensor) -> "Extents":
        boxes, cell = densities.unflatten(1, grid.shape), grid.cell
        centers = centers_of(boxes, torch.eye(3, device=cell.device))
        planes = [boxes.sum(axis) * grid.voxel for axis in (3, 1, 2)]  # 01, 12 and 02
        planes[2] = planes[2].mT
        offsets = []
        for center, n, plane in zip(centers.T, grid.shape, planes, strict=True):
            r = (torch.arange(n, device=cell.device) / n - center[:, None] + 0.5) % 1 - 0.5
            r = r * ((0.5 - r.abs()) * n).clamp(max=1)  # or rounding would decide the jump's side
            offsets.append(r - (r * plane.sum(2)).sum(1, keepdim=True))
        moments = densities.new_zeros(len(densities), 3, 3)
        for a, plane in enumerate(planes):
            b = (a + 1) % 3
            moments[:, a, a] = (offsets[a].square() * plane.sum(2)).sum(1)
            cross = torch.einsum("jx,jxy,jy->j", offsets[a], plane, offsets[b])
            moments[:, a, b] = moments[:, b, a] = cross
        return cls(offsets, cell.T @ moments @ cell)

    @property
    def spreads(self) -> Tensor:
        """The variance of r, (m,)."""
        return self.covariance.diagonal(dim1=1, dim2=2).sum(1)

    @property
    def field_weights(self) -> Tensor:
        """The weights w, (m,), in a uniform field, on average over its directions."""
        return 1.6 * (self.spreads + 2 * self.covariance.square().sum((1, 2)) / self.spreads)


class Probe(NamedTuple):
    """b potentials, and what each does to each of the m orbitals before any screening."""

    values: Tensor  # (b, points)
    means: Tensor  # (b, m)
    variances: Tensor  # (b, m)
    weights: Tensor  # (b, m)

    @property
    def responses(self) -> Tensor:
        """The terms of ∫vKv, (b, m)."""
        return self.weights * self.variances


class KirkwoodMedium:
    """A medium of ``densities`` (m, points) that integrate to 1, and hold ``pairs`` (m,).

    They come spin after spin, and ``counts`` are those of each. By default they are a closed shell.
    """

    def __init__(
        self,
        grid: SmoothGrid,
        densities: Tensor,
        pairs: Tensor | None = None,
        counts: list[int] | None = None,
    ) -> None:
        self.spins = densities.split(counts or [len(densities)])
        self.filling = 1 / len(self.spins)  # the pairs in a whole orbital
        self.pairs = self.filling if pairs is None else pairs
        self.grid, self.densities, self.extents = grid, densities, Extents.of(grid, densities)
        self.field_weights = self.pairs * self.extents.field_weights
        # Where a potential is flat, w is a ratio of rounding errors.
        self._largest = 16 * self.extents.spreads

    def without_tails(self) -> "KirkwoodMedium":
        """The medium with each point given mostly to the orbital that is densest there.

        Tails on the neighbours keep the orbitals orthogonal, and do not polarize.
        """
        squares = [own.clamp(min=1e-9).square() for own in self.spins]
        parts = [
            square * (own.sum(0).clamp(min=0) / (square.sum(0) + 1e-12))
            for square, own in zip(squares, self.spins, strict=True)
        ]
        shares = torch.cat(parts) if len(parts) > 1 else parts[0]
        sizes = shares.sum(1) * self.grid.voxel
        return KirkwoodMedium(self.grid, shares / sizes[:, None], self.filling * sizes)

    def averages(self, fields: Tensor) -> Tensor:
        """The averages (b, m) over each orbital."""
        return (self.densities @ fields.T).T * self.grid.voxel

    def probe(self, spectra: Tensor) -> Probe:
        values = self.grid.to_values(spectra)
        means = self.averages(values)
        variances = (self.averages(values.square()) - means.square()).clamp(min=1e-12)
        slopes = self.averages(self.grid.squared_slope(spectra)).clamp(min=1e-12)
        weights = self.pairs * (8 * variances / slopes).minimum(self._largest)
        return Probe(values, means, variances, weights)

    def induced(self, probe: Probe) -> Tensor:
        """Kv, (b, points)."""
        softness = probe.weights @ self.densities
        return self._induce(probe.values, probe.means, probe.weights, softness)

    def relax(self, probe: Probe) -> Tensor:
        """∫v δρ in this cell, (b, strengths)."""
        softness = probe.weights @ self.densities
        induced = self._induce(probe.values, probe.means, probe.weights, softness)
        return self._solve(induced, probe.responses.sum(1), probe.weights, softness)

    def dielectric(self) -> Tensor:
        """The medium's own ε∞, with local fields, (strengths,)."""
        grid, weights = self.grid, self.field_weights
        boxes = self.densities.unflatten(1, grid.shape)
        x, y, z = (weights[:, None] * r for r in self.extents.offsets)
        dipoles = boxes.new_zeros(3, *grid.shape)
        columns = boxes, x[:, :, None, None], y[:, None, :, None], z[:, None, None]
        for box, *moments in zip(*(column.split(grid.chunk) for column in columns), strict=True):
            dipoles = dipoles + torch.stack([(box * moment).sum(0) for moment in moments])
        induced = grid.cell.T @ dipoles.flatten(1)
        bare = weights @ self.extents.covariance.diagonal(dim1=1, dim2=2)
        responses = self._solve(induced, bare, weights[None], (weights @ self.densities)[None])
        return 1 + 4 * torch.pi / grid.volume * responses.mean(0)

    def _induce(self, values: Tensor, means: Tensor, weights: Tensor, softness: Tensor) -> Tensor:
        return torch.addmm(values * softness, means * weights, self.densities, alpha=-1)

    def _solve(self, induced: Tensor, bare: Tensor, weights: Tensor, softness: Tensor) -> Tensor:
        def induce(field: Tensor) -> Tensor:
            return self._induce(field, self.averages(field), weights, softness)

        return screened_response(induced, bare, induce, self.grid.potential, self.grid.integral)
