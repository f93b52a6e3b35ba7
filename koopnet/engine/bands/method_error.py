"""How far from experiment the gap of each kind of crystal is expected to be."""

from collections.abc import Sequence

from ase.data import atomic_numbers
from torch import Tensor

from koopnet.core.material import VACUUM, is_wide_enough, widest_vacuum
from koopnet.engine.bands.character import Character
from koopnet.engine.record import Record
from koopnet.engine.scf.ground_state import GroundState, PlaneWaveStates

# In eV, each kind's root mean square error in the tuning part of
# `experiments/validation/measured_gaps.py`, and for magnets that in `magnets.py` beside it.
ERRORS = {"ordinary": 0.21, "compact edge": 0.83, "light ions": 0.66, "magnet": 1.22}

_COMPACT = 0.4  # of a band edge, in 3d and 4f shells
_IONIC = 5.5  # eV of DFT gap; only the compounds of light ions have wider ones


def kind_of(record: Record, gap: float, shells: Sequence[str], at_edges: Tensor) -> str:
    """The crystal's key in ``ERRORS``, from its DFT gap and its edges' character (2, shells)."""
    if record.magnetic:
        return "magnet"
    if at_edges[:, list(map(_is_compact, shells))].sum(1).max() > _COMPACT:
        return "compact edge"
    return "light ions" if gap > _IONIC and len(record.system.basis) > 1 else "ordinary"


def method_error(
    record: Record, gap: float, shells: Sequence[str], at_edges: Tensor
) -> float | None:
    """The error in eV. None was measured for plain KI, or for a layer or a wire in vacuum."""
    if record.exchange is None or widest_vacuum(record.system.atoms) > VACUUM:
        return None
    return ERRORS[kind_of(record, gap, shells, at_edges)]


def error_of_a_cell(grounds: Sequence[GroundState], record: Record) -> float | None:
    """The :func:`method_error` of a perfect supercell. None was measured for any other cell."""
    system, ground = record.system, grounds[0]
    if len(system.symmetry.shifts) == 1 or not is_wide_enough(system.atoms):
        return None
    assert isinstance(ground.gamma, PlaneWaveStates)
    levels, n, character = ground.gamma.levels, ground.n_occupied, Character(system)
    edges = levels.basis.combine(levels.vectors[:, max(0, n - 1) : n + 1].T)
    return method_error(record, ground.gap, character.names, character.at_gamma(edges))


def _is_compact(shell: str) -> bool:
    """Whether a shell such as ``Ti d`` is the first of its kind, and so has no node."""
    symbol, letter = shell.split()
    return letter == "f" or (letter == "d" and atomic_numbers[symbol] < atomic_numbers["Rb"])
