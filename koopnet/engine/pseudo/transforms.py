"""The Fourier transforms of one atom's Gaussians."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyscf import gto


class GaussianTransforms:
    """The Fourier transforms of some ``shells``, in PySCF's form, order and normalization.

    A Gaussian's transform is a Gaussian again, so PySCF evaluates it as it would a function in
    space. Its own ``ft_ao`` is made for products of two, and takes three times as long.
    """

    def __init__(self, shells: Sequence[Sequence[Any]]) -> None:
        self._atom = atom = gto.M(atom="He", basis=list(shells), unit="bohr")
        for shell in range(atom.nbas):
            l, count = atom.bas_angular(shell), atom.bas_nprim(shell)
            exponents = atom._env[atom._bas[shell, gto.PTR_EXP] :][:count]
            weights = atom._env[atom._bas[shell, gto.PTR_COEFF] :][: count * atom.bas_nctr(shell)]
            weights *= np.resize((math.pi / exponents) ** 1.5 / (2 * exponents) ** l, len(weights))
            exponents[:] = 1 / (4 * exponents)

    @property
    def sizes(self) -> NDArray[np.int_]:
        """The number of functions in each shell, (shells,)."""
        return np.diff(self._atom.ao_loc_nr())

    @property
    def contracted(self) -> NDArray[np.bool_]:
        """A mask (shells,) of those that are sums of several Gaussians."""
        return self._atom._bas[:, gto.NPRIM_OF] > 1

    def only(self, shells: NDArray[np.bool_]) -> "GaussianTransforms":
        other = copy.copy(self)
        other._atom = self._atom.copy(deep=False)
        other._atom._bas = self._atom._bas[shells]
        return other

    def __call__(self, vectors: NDArray[np.float64]) -> NDArray[np.complex128]:
        """The transforms (functions, waves) at the wavevectors (waves, 3)."""
        if not self._atom.nbas:
            return np.zeros((0, len(vectors)), complex)
        phases = (-1j) ** self._atom._bas[:, gto.ANG_OF].repeat(self.sizes)
        return self._atom.eval_gto("GTOval_sph", vectors).T * phases[:, None]
