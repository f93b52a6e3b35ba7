"""Total-energy differences for molecules: equation 8 of the paper."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from pyscf.lib.diis import DIIS
from torch import Tensor

from koopnet.engine.scf.ground_state import GroundState
from koopnet.runtime.errors import KoopnetError


def relaxed_curvature(
    grounds: Sequence[GroundState], spin: int, orbital: Tensor, occupied: bool
) -> float:
    """2 (E[N + s] − E[N] − s h_ii), where s is −1 for an occupied orbital and +1 for an empty one.

    ``orbital`` (states,) is given in the canonical orbitals of that ``spin``. It stays frozen,
    emptied or filled, and all others relax orthogonal to it.
    """
    ground, spins = grounds[spin], [grounds[0], grounds[-1]]
    solver, vector = ground.solver.to_uks(), orbital.numpy()
    spaces = [own.gamma.coefficients.numpy() for own in spins]
    focks = [np.diag(own.gamma.energies.numpy()) for own in spins]
    counts, level = [own.n_occupied for own in spins], vector @ focks[spin] @ vector
    frozen = (not occupied) * np.outer(spaces[spin] @ vector, spaces[spin] @ vector)
    complement = scipy.linalg.null_space(vector[None])
    spaces[spin], focks[spin] = spaces[spin] @ complement, complement.T @ focks[spin] @ complement
    counts[spin] -= occupied

    core, diis = solver.get_hcore(), DIIS(solver, incore=True)
    for _ in range(solver.max_cycle):
        filled = [np.linalg.eigh(fock)[1][:, :n] for fock, n in zip(focks, counts, strict=True)]
        projectors = [states @ states.T for states in filled]
        density = np.array([q @ p @ q.T for q, p in zip(spaces, projectors, strict=True)])
        density[spin] += frozen
        potential = solver.get_veff(dm=density)
        focks = [q.T @ (core + v) @ q for q, v in zip(spaces, potential, strict=True)]
        error = np.concatenate(
            [f @ p - p @ f for f, p in zip(focks, projectors, strict=True)], None
        )
        if error @ error < solver.conv_tol:
            change = solver.energy_tot(density, core, potential) - ground.solver.e_tot
            return 2 * float(change - (-1 if occupied else 1) * level)
        mixed = np.split(diis.update(np.concatenate(focks, None), error), [focks[0].size])
        focks = [flat.reshape(fock.shape) for flat, fock in zip(mixed, focks, strict=True)]
    raise KoopnetError(
        f"a constrained SCF did not converge in {solver.max_cycle} cycles. "
        "Raise engine.max_cycles, or use engine.screening=response."
    )
