"""Another code's pseudopotentials, from their radial tables to plane waves. Atomic units."""

import math

import numpy as np
import scipy.linalg
import torch
from pyscf.symm.sph import real_sph_vec
from scipy.integrate import simpson
from scipy.interpolate import CubicSpline
from scipy.special import erf, spherical_jn
from torch import Tensor

from koopnet.core.plane_wave_run import RadialPseudo
from koopnet.numerics.grid import coulomb_kernel

_STEP = 0.05  # bohr⁻¹
_REACH = 10.0  # bohr, beyond which pw.x ignores a table too


class Tabulated:
    """Fourier transforms, up to a ``largest`` wavenumber."""

    def __init__(self, pseudo: RadialPseudo, largest: float) -> None:
        self.pseudo, r = pseudo, pseudo.radii.numpy()
        g = np.arange(0, largest + 3 * _STEP, _STEP)

        def transform(values: np.ndarray, l: int = 0) -> CubicSpline:
            """The transform of a radial function that is given times r."""
            n = max(3, 1 + int(np.flatnonzero((r < _REACH) & (values != 0)).max(initial=0)))
            weighted = 4 * math.pi * (values * r * pseudo.steps.numpy())[:n]
            return CubicSpline(g, simpson(weighted * spherical_jn(l, np.outer(g, r[:n]))))

        self._near = transform(r * pseudo.local.numpy() + pseudo.charge * erf(r))
        self._core = transform(r * pseudo.core.numpy())
        self._projectors = list(map(transform, pseudo.projectors.numpy(), pseudo.angular))

    def local(self, g2: Tensor) -> Tensor:
        far = self.pseudo.charge * coulomb_kernel(g2) * torch.exp(-g2 / 4)
        return torch.from_numpy(self._near(g2.sqrt().numpy())) - far

    def core(self, g2: Tensor) -> Tensor:
        return torch.from_numpy(self._core(g2.sqrt().numpy()))

    def projectors(self, vectors: Tensor) -> Tensor:
        """The projectors (p, waves), less a factor (−i)^l that cancels."""
        g, angular = vectors.norm(dim=1).numpy(), self.pseudo.angular
        harmonics = real_sph_vec(vectors.numpy() + 1e-12, max(angular, default=0))
        rows = (f(g) * harmonics[l] for f, l in zip(self._projectors, angular, strict=True))
        return torch.from_numpy(np.concatenate([np.zeros((0, len(g))), *rows]))

    def couplings(self) -> np.ndarray:
        """The couplings (p, p) between the :meth:`projectors`."""
        labels = [(i, l, m) for i, l in enumerate(self.pseudo.angular) for m in range(2 * l + 1)]
        i, l, m = np.array(labels, dtype=int).reshape(-1, 3).T
        return self.pseudo.couplings.numpy()[i[:, None], i] * (l[:, None] == l) * (m[:, None] == m)


def all_couplings(tables: list[Tabulated]) -> Tensor:
    """The projectors' couplings (p, p), one atom after the other."""
    return torch.tensor(scipy.linalg.block_diag(*(table.couplings() for table in tables)))
