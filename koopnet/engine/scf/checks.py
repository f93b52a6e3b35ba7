"""The reasons to refuse a ground state."""

import math

from koopnet.core.errors import KoopnetError, warn
from koopnet.core.units import HARTREE
from koopnet.engine.pseudo.free_atom import solve_atom
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.system import System

SMALLEST_GAP = 0.05  # eV
GOOD_BASIS, POOR_BASIS = 0.1, 0.5  # eV of error in the gap
_DEEPEST = 2.0  # hartree below the free atoms' lowest level


def no_gap(system: System, evidence: str, advice: str = "") -> KoopnetError:
    """The refusal of anything but a closed-shell insulator."""
    kind = "a metal, at least in this cell" if system.periodic else "an open shell"
    if system.crystal:
        kind = "a metal, a semimetal or a magnet, or the functional takes it for one"
    text = f"{evidence}, so this is {kind}. Screening needs a closed-shell insulator. {advice}"
    return KoopnetError(text.strip())


def check_gap(system: System, gap: float) -> None:
    """``gap`` is the base functional's, in eV."""
    if gap < SMALLEST_GAP:
        raise no_gap(system, f"the DFT gap vanishes ({gap:.3f} eV)")


def check_basis(error: float, message: str, good: float = GOOD_BASIS) -> None:
    """``error`` is that of the gap, in eV."""
    if error > POOR_BASIS:
        raise KoopnetError(message)
    if error > good:
        warn(message)


def check_size(functions: int, system: System) -> None:
    if functions <= system.n_occupied:
        raise KoopnetError("the basis leaves no empty states. Choose a larger engine.basis.")


def check_levels(
    system: System,
    lowest: float,
    gap: float,
    converged: bool,
    settings: EngineSettings,
    needs_gap: bool = True,
) -> None:
    """``lowest`` is in hartree, and ``gap`` in eV."""
    atoms = min(s.energy for x in system.basis for s in solve_atom(system.pseudo, x).occupied)
    if not math.isfinite(lowest) or lowest < atoms - _DEEPEST - max(0, system.charge):
        raise KoopnetError(
            f"the SCF collapsed: it has a level at {HARTREE * lowest:.0f} eV, and the free atoms "
            f"none below {HARTREE * atoms:.0f}. Check the geometry, and leave engine.basis unset."
        )
    if needs_gap or not converged:
        check_gap(system, gap)
    if not converged:
        raise KoopnetError(
            f"the SCF did not converge in {settings.max_cycles} cycles (gap {gap:.2f} eV). "
            "Raise engine.max_cycles, or check that the system is no metal and no open shell."
        )
