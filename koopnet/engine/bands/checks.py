"""What a finished band structure shows about the trust that its gap deserves."""

from koopnet.engine.scf.checks import SMALLEST_GAP, check_gap, no_gap
from koopnet.engine.scf.lift import TOUCHING
from koopnet.engine.system.system import System
from koopnet.runtime.errors import KoopnetError, warn


def check_gaps(system: System, dft: float, ki: float, lifted: float) -> None:
    """Refuse a crystal that has no gap. The gaps are in eV, and without spin-orbit coupling."""
    check_gap(system, dft if dft < -TOUCHING else lifted)
    if ki < SMALLEST_GAP:
        raise no_gap(system, f"the bands overlap in KI too (by {-ki:.2f} eV)")
    if dft < SMALLEST_GAP:
        warn(
            "the DFT gap is closed, so KI was told which bands to fill, by how they continue. That "
            "is right for a semiconductor such as InAs, but can give a semimetal a gap too."
        )


def check_order(gap: float, inversion: float) -> None:
    """KI has corrected the states by the filling that they have without spin-orbit coupling."""
    if gap < SMALLEST_GAP or inversion > 1:
        raise KoopnetError(
            "spin-orbit coupling closes the KI gap or turns its edges over, as in a semimetal or a "
            "topological insulator. KI would correct the wrong states there."
        )
