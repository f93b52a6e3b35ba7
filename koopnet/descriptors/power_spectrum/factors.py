"""The basis functions as sums of products of band-limited factors along the three lattice vectors.

On an orthogonal cell the factors are analytic. On any other they come from a Tucker decomposition.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from koopnet.descriptors.power_spectrum.basis import GaussianBasis
from koopnet.numerics.grid import reciprocal
from koopnet.numerics.harmonics import polynomials, rotation, solid_harmonics

# What may be dropped of a factor, relative to its norm after orthonormalization. Densities overlap
# so little with what is dropped that the coefficients stay good to a few 1e-7.
RANK_TOLERANCE = 4e-6
_TAIL = 1e-7  # a Gaussian's transform is cut where it has fallen to this, after orthonormalization
_LINES = 11  # along each of the other axes, of which a skewed cell's factors are made


class Factors:
    """The factors along each axis.

    These are ``spectra`` (n_max, rows, n // 2 + 1), and the same ``weighted`` by how much
    an error in them matters.
    """

    spectra: list[Tensor]
    weighted: list[Tensor]

    def overlaps(self, cores: Tensor, mixing: Sequence[Tensor], shells: slice) -> Tensor:
        """The overlaps (shells, (l_max + 1)², b), from a grid's ``cores`` (r1, r2, r3, b).

        ``mixing`` is (shells, rows, r) for each axis, and turns the cores' functions into factors.
        """
        raise NotImplementedError


class OrthogonalFactors(Factors):
    """The rows are (l, power): a Gaussian times a power of the coordinate."""

    def __init__(
        self, basis: GaussianBasis, cell: Tensor, shape: Sequence[int], like: Tensor
    ) -> None:
        lengths, self.spectra, self.weighted = cell.norm(dim=1), [], []
        self.tables = [
            _harmonic_table(l, cell / lengths[:, None]).to(like) for l in range(basis.l_max + 1)
        ]
        l, power = torch.tril_indices(basis.l_max + 1, basis.l_max + 1)
        gamma = basis.exponents()[l].T[..., None]
        phase = torch.tensor([1, -1j, -1, 1j])[power % 4, None]
        for length, n in zip(lengths.tolist(), shape, strict=True):
            g = torch.arange(n // 2 + 1, dtype=torch.float64) * (2 * math.pi / length)
            gaussian = (math.pi / gamma).sqrt() * torch.exp((-(g**2) / (4 * gamma)).clamp(min=-200))
            factors = phase * (g / (2 * gamma)) ** power[:, None] * gaussian
            norms = factors.abs().norm(dim=-1).clamp(min=1e-100)
            self.spectra.append(factors)
            self.weighted.append(factors * (basis.amplification()[l].T / norms)[..., None])

    def overlaps(self, cores: Tensor, mixing: Sequence[Tensor], shells: slice) -> Tensor:
        by_l = [m.split(list(range(1, len(self.tables) + 1)), dim=1) for m in mixing]
        overlaps = [
            table.T @ _mixed(cores, *three)
            for table, *three in zip(self.tables, *by_l, strict=True)
        ]
        return torch.cat(overlaps, dim=1)


class SkewedFactors(Factors):
    """The factors in a skewed cell.

    Each radial shell has its own, and a dense table from their products to its Y_lm.
    """

    def __init__(
        self, basis: GaussianBasis, cell: Tensor, shape: Sequence[int], like: Tensor
    ) -> None:
        self.tables, self.ranks, found = [], [], []
        for n in range(basis.n_max):
            shell = _Shell(basis, n, cell, shape)
            found.append([shell.factors(axis) for axis in range(3)])
            self.ranks.append([len(weights) for _, weights in found[-1]])
            self.tables.append(shell.table([spectra for spectra, _ in found[-1]]).to(like))
        self.spectra, self.weighted = [], []
        for along, size in zip(zip(*found, strict=True), shape, strict=True):
            padded = torch.zeros(2, len(along), size + 1, size // 2 + 1, dtype=torch.complex128)
            for n, (spectra, weights) in enumerate(along):
                rows, columns = spectra.shape
                padded[:, n, :rows, :columns] = torch.stack([spectra, weights[:, None] * spectra])
            self.spectra.append(padded[0])
            self.weighted.append(padded[1])

    def overlaps(self, cores: Tensor, mixing: Sequence[Tensor], shells: slice) -> Tensor:
        overlaps = []
        for table, ranks, *three in zip(
            self.tables[shells], self.ranks[shells], *mixing, strict=True
        ):
            own = (m[None, :rank] for m, rank in zip(three, ranks, strict=True))
            overlaps.append(table @ _mixed(cores, *own)[0])
        return torch.stack(overlaps)


class _Shell:
    """The transforms of one radial shell's Gaussians, at whole or fractional frequencies."""

    def __init__(self, basis: GaussianBasis, n: int, cell: Tensor, shape: Sequence[int]) -> None:
        self.gammas, self.reciprocal = basis.exponents()[:, n].tolist(), reciprocal(cell)
        self.amplification, self.shape = basis.amplification()[:, n].tolist(), shape
        reach = _reach(basis)[:, n].max().sqrt() * cell.norm(dim=1) / (2 * math.pi)
        limits = [min(size // 2, int(m)) for m, size in zip(reach.tolist(), shape, strict=True)]
        self.axes = [torch.arange(-m, m + 1, dtype=torch.float64) for m in limits]

    def factors(self, axis: int) -> tuple[Tensor, Tensor]:
        """Half spectra (r, m + 1) that span all lines along this axis, and their weights (r,)."""
        grids = [
            m if a == axis or len(m) <= _LINES else torch.linspace(m[0], m[-1], _LINES).to(m)
            for a, m in enumerate(self.axes)
        ]
        lines = []
        for l, amplification in enumerate(self.amplification):
            values = self._transforms(l, grids).movedim(axis + 1, -1).flatten(0, -2)
            scale = amplification * (2 * l + 1) ** 0.5 / values.norm().clamp(min=1e-100)
            lines.append(values * scale)
        whole = torch.cat(lines)
        ahead, behind = (part[:, whole.shape[1] // 2 :] for part in (whole, whole.flip(1)))
        spectra, weights = [], []
        for part, phase in ((ahead + behind, 1 + 0j), (ahead - behind, 1j)):
            _, values, vectors = torch.linalg.svd(torch.linalg.qr(part / 2, mode="r").R, False)
            spectra.append(phase * vectors[values > RANK_TOLERANCE / 4])
            weights.append(values[values > RANK_TOLERANCE / 4])
        return torch.cat(spectra), torch.cat(weights)

    def table(self, spectra: Sequence[Tensor]) -> Tensor:
        """The functions in terms of the factors' products, ((l_max + 1)², r1 r2 r3)."""
        duals, odd = [], []
        for half in spectra:
            odd.append((half.imag.norm(dim=1) > 0).long())
            right = (half.real + half.imag) / 2
            left = right[:, 1:].flip(1) * (1 - 2 * odd[-1][:, None])
            duals.append(torch.cat([left, 2 * right[:, :1], right[:, 1:]], dim=1))
        x, y, z = duals
        # Half of the frequencies will do, since the others give the same or cancel.
        middle = z.shape[1] // 2
        z = torch.cat([z[:, middle : middle + 1], 2 * z[:, middle + 1 :]], dim=1)
        turns, rows = odd[0][:, None, None] + odd[1][:, None] + odd[2], []
        for l in range(len(self.gammas)):
            grids = ([m[None], self.axes[1], self.axes[2][middle:]] for m in self.axes[0])
            planes = torch.cat([y @ (self._transforms(l, g) @ z.T) for g in grids], dim=1)
            sign = x.new_tensor([1, 0, -1, 0])[(l + turns) % 4]  # the real part of (−i)ⁿ
            rows.append(x @ planes.flatten(2) * sign.flatten(1))
        return torch.cat(rows).flatten(1)

    def _transforms(self, l: int, grids: Sequence[Tensor]) -> Tensor:
        """The Gaussians' transforms (2l + 1, n1, n2, n3), without their factor (−i)ˡ."""
        (x, y, z), (a, b, c), gamma = grids, self.reciprocal[..., None, None, None], self.gammas[l]
        vectors = (a * x[:, None, None] + b * y[:, None] + c * z).flatten(1)
        # Clear of subnormals, which are slow.
        decay = torch.exp((-vectors.square().sum(0) / (4 * gamma)).clamp(min=-60))
        scale = (math.pi / gamma) ** 1.5 / (2 * gamma) ** l
        return (solid_harmonics(l, vectors.T) * (scale * decay)).view(-1, *map(len, grids))


def _mixed(cores: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    """The ``cores`` contracted with each shell's factors, (shells, rows³, b)."""
    planes = (x @ cores.flatten(1)).unflatten(2, (y.shape[2], -1))
    lines = (y[:, None] @ planes).view(len(x), x.shape[1] * y.shape[1], *cores.shape[2:])
    return (z[:, None] @ lines).flatten(1, 2)


def _reach(basis: GaussianBasis) -> Tensor:
    """The G², (l_max + 1, n_max), beyond which a Gaussian's transform is negligible."""
    depth = (basis.amplification() / _TAIL).log()
    half_l = torch.arange(basis.l_max + 1, dtype=torch.float64)[:, None] / 2
    t = depth  # G²/4γ. The transform is t^(l/2) exp(−t), which peaks at t = l/2.
    for _ in range(5):
        t = depth + half_l + half_l * t.log() - torch.xlogy(half_l, half_l)
    return 4 * basis.exponents() * t


def _harmonic_table(l: int, axes: Tensor) -> Tensor:
    """The table ((l + 1)³, 2l + 1) from moments along the cell's axes to Cartesian harmonics."""
    a, b, c = torch.meshgrid(*[torch.arange(l + 1)] * 3, indexing="ij")
    table = polynomials(l)[..., None] * (a + b + c == l)
    return (rotation(l, axes) @ table.flatten(1)).T
