"""The reasons to refuse a ground state."""

import math
from collections.abc import Sequence

from koopnet.core.spin import SPINS
from koopnet.engine.pseudo.free_atom import solve_atom
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.system import System
from koopnet.numerics.units import HARTREE
from koopnet.runtime.errors import KoopnetError, warn

SMALLEST_GAP = 0.05  # eV
GOOD_BASIS, POOR_BASIS = 0.1, 0.5  # eV of error in the gap
_DEEPEST = 2.0  # hartree below the free atoms' lowest level


def no_gap(system: System, evidence: str, advice: str = "", metal: str = "a metal") -> KoopnetError:
    """The refusal of anything but an insulator."""
    if system.polarized:
        evidence += "" if system.spin is None or system.flips else f" for spin {SPINS[system.spin]}"
        kind = "a degenerate level is partly filled, and breaking the symmetry does not split it"
        advice = advice or f"Check engine.{'moments' if system.periodic else 'multiplicity'}."
        if system.periodic:
            kind = (
                f"this is {metal}, or a degenerate level is partly filled and the functional does "
                "not split it, as in FeO"
            )
    else:
        kind = "a metal, at least in this cell" if system.periodic else "an open shell"
        if system.crystal:
            kind = "a metal, a semimetal or a magnet, or the functional takes it for one"
        kind, advice = f"this is {kind}", f"{advice} {spin_advice(system.periodic)}".strip()
    return KoopnetError(f"{evidence}, so {kind}. Screening needs an insulator. {advice}")


def spin_advice(periodic: bool) -> str:
    """The setting that gives a closed shell its spin."""
    if periodic:
        return "For a magnet, give each atom's moment in the file or as engine.moments=[2,-2,0,0]."
    return (
        "For an open shell, set engine.multiplicity, which is 3 for a triplet. For a singlet such "
        "as C₂, give opposed moments, as in engine.moments=[1,-1]."
    )


def check_spins(system: System, edges: Sequence[Sequence[float]], across: bool = True) -> None:
    """Check the gaps between each spin's ``edges``, its highest and lowest level in eV.

    Each spin needs a gap, and so do both together unless ``across`` is off.
    """
    gaps, (tops, bottoms) = [bottom - top for top, bottom in edges], zip(*edges, strict=True)
    advice = "Another magnetic order, or a distorted cell, may have a gap." * system.periodic
    if (least := min(gaps)) < SMALLEST_GAP:
        evidence = f"the DFT gap vanishes ({least:.3f} eV)"
        if max(gaps) < SMALLEST_GAP:
            raise no_gap(system, f"{evidence} for both spins", advice)
        raise no_gap(system.channels[gaps.index(least)], evidence, advice, "a half-metal")
    if across and (overlap := max(tops) - min(bottoms)) > -SMALLEST_GAP:
        evidence = f"one spin's empty levels lie {overlap:.2f} eV below the other's occupied ones"
        if system.crystal:
            raise no_gap(system, evidence, advice)
        warn(
            f"{evidence} in DFT, so this is probably not the ground state. "
            "Check engine.multiplicity."
        )


def check_gap(system: System, gap: float) -> None:
    """Refuse a DFT ``gap`` in eV that vanishes."""
    if gap < SMALLEST_GAP:
        raise no_gap(system, f"the DFT gap vanishes ({gap:.3f} eV)")


def check_basis(error: float, message: str) -> None:
    """Refuse a basis whose ``error`` in the gap, in eV, is large, and warn of a smaller one."""
    if error > POOR_BASIS:
        raise KoopnetError(message)
    if error > GOOD_BASIS:
        warn(message)


def check_size(functions: int, system: System) -> None:
    if functions <= max(channel.n_occupied for channel in system.channels):
        raise KoopnetError("the basis leaves no empty states. Choose a larger engine.basis.")


def check_levels(
    system: System,
    lowest: float,
    edges: Sequence[Sequence[float]],
    converged: bool,
    settings: EngineSettings,
    needs_gap: bool = True,
) -> None:
    """Check the ``lowest`` level and each channel's ``edges``, all in hartree."""
    edges = [[HARTREE * level for level in pair] for pair in edges]
    gap = min(bottom - top for top, bottom in edges)
    atoms = min(s.energy for x in system.basis for s in solve_atom(system.pseudo, x).occupied)
    if not math.isfinite(lowest) or lowest < atoms - _DEEPEST - max(0, system.charge):
        raise KoopnetError(
            f"the SCF collapsed: it has a level at {HARTREE * lowest:.0f} eV, and the free atoms "
            f"none below {HARTREE * atoms:.0f}. Check the geometry, and leave engine.basis unset."
        )
    if system.polarized:
        if converged or gap < SMALLEST_GAP:
            check_spins(system, edges, needs_gap)
    elif needs_gap or not converged:
        check_gap(system, gap)
    if not converged:
        warning = "has no partly filled degenerate level" if system.polarized else "no open shell"
        raise KoopnetError(
            f"the SCF did not converge in {settings.max_cycles} cycles (gap {gap:.2f} eV). "
            f"Raise engine.max_cycles, or check that the system is no metal and {warning}."
        )
