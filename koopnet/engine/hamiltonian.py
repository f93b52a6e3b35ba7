"""Step 4: the KI Hamiltonian."""

from torch import Tensor

from koopnet.core.hamiltonian import KIHamiltonian
from koopnet.core.units import HARTREE
from koopnet.engine.orbitals import Orbitals
from koopnet.engine.states import GroundState


def ki_hamiltonian(
    ground: GroundState, orbitals: Orbitals, frozen: Tensor, couplings: Tensor, madelung: float
) -> KIHamiltonian:
    """From :meth:`Screening.unscreened` of all orbitals. It takes α later."""
    n = ground.n_occupied
    dft = HARTREE * (orbitals.rotation.T * ground.energies) @ orbitals.rotation
    diagonal = HARTREE * (frozen + madelung) / 2
    empty = (HARTREE * couplings[n:].T).diagonal_scatter(diagonal[n:])
    return KIHamiltonian(
        [dft[:n, :n].float(), dft[n:, n:].float()], [-diagonal[:n].diag().float(), empty.float()]
    )
