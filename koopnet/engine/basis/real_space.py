"""Gaussian basis functions sampled on the grid, a slab at a time."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from pyscf import gto
from torch import Tensor

from koopnet.engine.basis.gaussians import to_pyscf
from koopnet.engine.system.system import System

_SLAB_VALUES = 2**22  # basis-function values held at once


def sample(system: System, coefficients: Tensor) -> Tensor:
    """Orbitals (k, points) from coefficients (basis, k), scaled to rows of norm ≈ 1."""
    values = coefficients.new_empty(coefficients.shape[1], math.prod(system.shape))
    weights = coefficients.T * math.sqrt(system.voxel)
    planes = max(1, _SLAB_VALUES // (len(coefficients) * system.shape[1] * system.shape[2]))
    lattice = np.array(system.atoms.cell)
    diagonal = np.allclose(lattice, np.diag(system.atoms.cell.lengths()), rtol=0, atol=1e-10)
    start = 0
    for slab in (_separable_slabs if diagonal else _general_slabs)(system, planes):
        values[:, start : start + slab.shape[1]] = weights @ slab.to(weights.dtype)
        start += slab.shape[1]
    return values


def _general_slabs(system: System, planes: int) -> Iterator[Tensor]:
    cell = to_pyscf(system)
    for points in system.points().split(planes * system.shape[1] * system.shape[2]):
        # PySCF sums only the images near its own cell, which for a left-handed one is not ours.
        inside = points.numpy() @ np.linalg.inv(cell.lattice_vectors()) % 1 @ cell.lattice_vectors()
        yield torch.from_numpy(cell.pbc_eval_gto("GTOval", inside).T)


def _separable_slabs(system: System, planes: int) -> Iterator[Tensor]:
    """The slabs of an orthogonal cell, where each primitive is a product of three factors."""
    mol = to_pyscf(system)
    shells = [_shell_factors(system, mol, index) for index in range(mol.nbas)]
    for start in range(0, system.shape[0], planes):
        rows = slice(start, start + planes)
        yield torch.cat([(xy[:, rows] @ z).flatten(1) for xy, z in shells])


def _shell_factors(system: System, mol: Any, shell: int) -> tuple[Tensor, Tensor]:
    """The two factors (functions, n1, n2, terms) and (terms, n3) of one shell's functions."""
    l, exponents = mol.bas_angular(shell), mol.bas_exp(shell)
    radial = mol.bas_ctr_coeff(shell) * gto.gto_norm(l, exponents)[:, None]
    factors = []
    for n, length, center in zip(
        system.shape, system.cell.diag().tolist(), mol.bas_coord(shell), strict=True
    ):
        reach = math.ceil(math.sqrt(25 / exponents.min()) / length) if system.periodic else 0
        x = length * (np.arange(n) / n + np.arange(-reach, reach + 1)[:, None]) - center
        gaussians = np.exp(-np.minimum(exponents[:, None, None] * x**2, 60))
        factors.append(np.array([(x**power * gaussians).sum(1) for power in range(l + 1)]))

    xy = np.zeros((radial.shape[1], 2 * l + 1, *system.shape[:2], l + 1, len(exponents)))
    powers = [(a, b, l - a - b) for a in range(l, -1, -1) for b in range(l - a, -1, -1)]
    for (a, b, c), angular in zip(powers, gto.cart2sph(l), strict=True):
        plane = factors[0][a].T[:, None] * factors[1][b].T
        xy[..., c, :] += np.einsum("pk,m->kmp", radial, angular)[:, :, None, None] * plane
    terms = (l + 1) * len(exponents)
    return (
        torch.from_numpy(xy.reshape(-1, *system.shape[:2], terms)),
        torch.from_numpy(factors[2].reshape(terms, -1)),
    )
