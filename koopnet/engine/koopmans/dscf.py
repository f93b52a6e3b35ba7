"""Total-energy differences for molecules: equation 8 of the paper."""

import numpy as np
import scipy.linalg
from pyscf.lib.diis import DIIS
from torch import Tensor

from koopnet.core.errors import KoopnetError
from koopnet.engine.scf.ground_state import GroundState


def relaxed_curvature(ground: GroundState, orbital: Tensor, occupied: bool) -> float:
    """2 (E[N + s] − E[N] − s h_ii), where s is −1 for an occupied orbital and +1 for an empty one.

    ``orbital`` (states,) is given in the canonical orbitals. It stays frozen, emptied or filled,
    and all others relax orthogonal to it.
    """
    solver, count = ground.solver.to_uks(), ground.n_occupied
    canonical, energies = ground.gamma.coefficients.numpy(), ground.gamma.energies.numpy()
    vector = orbital.numpy()
    complement = scipy.linalg.null_space(vector[None])
    spaces = [canonical @ complement, canonical]
    counts = [count - occupied, count]
    frozen = (not occupied) * np.outer(canonical @ vector, canonical @ vector)

    core, diis = solver.get_hcore(), DIIS(solver, incore=True)
    focks = [complement.T * energies @ complement, np.diag(energies)]
    for _ in range(solver.max_cycle):
        filled = [np.linalg.eigh(fock)[1][:, :n] for fock, n in zip(focks, counts, strict=True)]
        projectors = [states @ states.T for states in filled]
        density = np.array([q @ p @ q.T for q, p in zip(spaces, projectors, strict=True)])
        density[0] += frozen
        potential = solver.get_veff(dm=density)
        focks = [q.T @ (core + v) @ q for q, v in zip(spaces, potential, strict=True)]
        error = np.concatenate(
            [f @ p - p @ f for f, p in zip(focks, projectors, strict=True)], None
        )
        if error @ error < solver.conv_tol:
            change = solver.energy_tot(density, core, potential) - ground.solver.e_tot
            return 2 * float(change - (-1 if occupied else 1) * (vector**2 @ energies))
        mixed = np.split(diis.update(np.concatenate(focks, None), error), [focks[0].size])
        focks = [flat.reshape(fock.shape) for flat, fock in zip(mixed, focks, strict=True)]
    raise KoopnetError(
        f"a constrained SCF did not converge in {solver.max_cycle} cycles. "
        "Raise engine.max_cycles, or use engine.screening=response."
    )
