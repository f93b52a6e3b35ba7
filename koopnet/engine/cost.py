"""The memory and the time that a system will take, from its sizes alone.

Each term is one of the engine's large arrays or products. Their factors are fitted to the runs that
`benchmarks/estimates.py` compares them with.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.system import System
from koopnet.runtime.errors import KoopnetError, is_out_of_memory
from koopnet.runtime.limits import check_grid, check_orbital_count
from koopnet.runtime.memory import usable_bytes
from koopnet.runtime.progress import duration, note

GRIDS_PER_ORBITAL = 14  # float32 grids that the response holds for each orbital in a block
MOST_VALUES = 2e9  # of all states on the grid, which is 8 GB
_LIBRARIES, _INTEGRALS = 0.58e9, 4e9  # bytes; PySCF puts any further integrals on disk
_LONG = 600  # seconds


class Cost(NamedTuple):
    """The peak of memory in bytes, and the time on one core in seconds."""

    memory: float
    seconds: float


def cost_of(system: System, settings: EngineSettings, labelled: bool = True) -> Cost:
    """The cost of a :class:`Calculation`, with or without its screening."""
    spins, cells, points = len(system.channels), len(system.supercell), math.prod(system.shape)
    occupied, waves = system.electrons / 2, _waves(system, system.cutoff or 0)
    shells = (shell for symbol in system.atoms.symbols for shell in system.basis[symbol])
    functions = sum((2 * shell[0] + 1) * (len(shell[-1]) - 1) for shell in shells)
    functions += _waves(system, system.free)
    states = spins * cells * functions * points
    if not system.at_gamma:
        k_points = len(
            system.symmetry.keeping(system.supercell).irreducible(system.supercell.k_points)
        )
        transitions = spins * cells**2 * occupied * functions
        memory = 14 * spins * k_points * functions * waves + 4.5 * states + 72 * transitions
        seconds = 8e-6 * states / cells + 6e-7 * spins * occupied * transitions
        return Cost(_LIBRARIES + memory + 190 * spins * cells * points, 10 + seconds)

    if system.periodic:
        memory = 4.5 * spins * functions * waves
        seconds = spins * functions * waves * (2e-7 + 6e-11 * functions)
        states *= functions * points <= MOST_VALUES
    else:
        memory = 4 * states + min(12 * functions**3, _INTEGRALS)
        seconds, states = 2e-5 * spins * functions**2 * len(system.atoms), 0
    if labelled:
        each = 4 * GRIDS_PER_ORBITAL * spins * points
        block = max(each, min(1.5 * spins * occupied * each, 1e9 * settings.memory_gb))
        memory += max(4.5 * states, block)
        seconds += 3e-8 * (spins * occupied) ** 2 * points
    return Cost(_LIBRARIES + memory, 4 + seconds)


def check_fits(system: System, cost: Cost, advice: str, at_once: int = 1) -> None:
    """Refuse what this machine cannot hold, if it computes so many such systems ``at_once``."""
    if (needed := at_once * cost.memory) > (usable := usable_bytes()):
        if cost.memory <= usable:
            advice = f"Lower cluster.workers to {int(usable // cost.memory)}."
        raise KoopnetError(
            f"{_size(system)} would need about {_gigabytes(needed)} of memory, and "
            f"{_gigabytes(usable)} are free. {advice}"
        )
    check_limits(system)


def check_limits(system: System) -> None:
    """Refuse a system beyond the limits that hold on any machine."""
    check_grid(system.whole.shape)
    check_orbital_count(system.whole.n_occupied)


def announce(seconds: float) -> None:
    """Say so if something will take long."""
    if seconds > _LONG:
        note(f"This will take roughly {duration(seconds)} on one core.")


def advice_for(system: System, mesh: str = "supercell") -> str:
    """What makes it smaller. ``mesh`` is the setting that chose a crystal's k-points."""
    if not system.periodic:
        return "Take a smaller molecule, lower engine.vacuum, or raise engine.spacing."
    setting = f"lower {mesh}" if len(system.supercell) > 1 else "raise engine.spacing"
    return f"Take a cell with fewer atoms or less vacuum, or {setting}."


@contextmanager
def within_memory(
    system: System, settings: EngineSettings, mesh: str = "supercell"
) -> Iterator[None]:
    """Around one whole calculation, which is refused if it cannot fit."""
    check_fits(system, cost := cost_of(system, settings), advice := advice_for(system, mesh))
    announce(cost.seconds)
    with lack_of_memory(advice):
        yield


@contextmanager
def lack_of_memory(advice: str) -> Iterator[None]:
    """Explain a failed allocation, which the estimate did not foresee."""
    try:
        yield
    except (MemoryError, RuntimeError, OSError) as error:
        if not is_out_of_memory(error):
            raise
        raise KoopnetError(f"out of memory. {advice}") from None


def _waves(system: System, cutoff: float) -> float:
    return float(system.cell.det().abs()) * (2 * cutoff) ** 1.5 / (6 * math.pi**2)


def _size(system: System) -> str:
    atoms, points = (
        len(system.supercell) * n for n in (len(system.atoms), math.prod(system.shape))
    )
    return f"{atoms:,} atoms on {points / 1e6:,.1f} million grid points"


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{int(size < 1e10)}f} GB"
