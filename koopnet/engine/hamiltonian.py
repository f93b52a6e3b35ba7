"""Step 4: the KI Hamiltonian."""

from koopnet.core.hamiltonian import KIHamiltonian
from koopnet.core.units import HARTREE
from koopnet.engine.ground_state import GroundState
from koopnet.engine.orbitals import Orbitals
from koopnet.engine.screening import Curvatures


def ki_hamiltonian(
    ground: GroundState, orbitals: Orbitals, curvatures: Curvatures, madelung: float
) -> KIHamiltonian:
    """From the frozen curvatures of all orbitals. It takes α later."""
    n = ground.n_occupied
    dft = HARTREE * (orbitals.rotation.T * ground.energies) @ orbitals.rotation
    diagonal = HARTREE * (curvatures.frozen + madelung) / 2
    empty = (HARTREE * curvatures.couplings[n:].T).diagonal_scatter(diagonal[n:])
    return KIHamiltonian(
        [dft[:n, :n].float(), dft[n:, n:].float()], [-diagonal[:n].diag().float(), empty.float()]
    )
