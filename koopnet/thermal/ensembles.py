"""The snapshots that stand for one temperature, and the error of a mean over them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import spglib
from ase import Atoms
from torch import Tensor

from koopnet.core.errors import KoopnetError, warn
from koopnet.core.material import spacing_of
from koopnet.engine.preparation import SYMPREC
from koopnet.engine.system.symmetry import call_spglib
from koopnet.thermal.displacements import SpecialDisplacements
from koopnet.thermal.sites import MELTED, MOST_STRAIN

Sample = dict[str, Atoms]  # by name, snapshots whose mean is independent of the others'

_LEAST_PAIRS = 2
# Of the edges' shifts. These stand in for the scatter of the samples while those are few.
_PAIR_SCATTER, _FRAME_SCATTER = 0.05, 0.15
_ALIKE = 0.9  # the correlation of two frames' displacements


class Ensemble(ABC):
    """``samples`` are those that are to be computed, as things stand."""

    kelvin: float | None
    samples: list[Sample]

    @property
    def snapshots(self) -> Sample:
        return {name: atoms for sample in self.samples for name, atoms in sample.items()}

    def grow(self) -> bool:
        """Add a sample, if there is one to add."""
        return False

    @abstractmethod
    def sampling_std(self, shifts: Tensor) -> float:
        """That of the mean gap, from the ``shifts`` (samples, 2) of the two edges."""


class Harmonic(Ensemble):
    """Pairs of special displacements from the ``perfect`` supercell, which may be strained."""

    kelvin: float

    def __init__(
        self, kelvin: float, perfect: Atoms, displacements: SpecialDisplacements, max_pairs: int
    ) -> None:
        self.kelvin, self.perfect, self.displacements = kelvin, perfect, displacements
        self.max_pairs, self.samples = max_pairs, []
        for _ in range(_LEAST_PAIRS):
            self.grow()

    def grow(self) -> bool:
        if (index := len(self.samples)) == self.max_pairs:
            return False
        moves, pair = self.displacements(self.kelvin, index), Sample()
        size = float(moves.square().sum(1).mean().sqrt())
        if size > MELTED * spacing_of(self.perfect):
            raise KoopnetError(
                f"at {self.kelvin:g} K the phonons move the atoms by {size:.1f} Å, which is far "
                "from harmonic. Give a trajectory from MD or SSCHA, as trajectory=md.xyz."
            )
        for name, sign in (("plus", 1), ("minus", -1)):
            pair[f"{self.kelvin:g} K, pair {index + 1}, {name}"] = atoms = self.perfect.copy()
            atoms.positions += sign * moves.numpy()
        self.samples.append(pair)
        return True

    def sampling_std(self, shifts: Tensor) -> float:
        return _standard_error(shifts, _PAIR_SCATTER)


class Trajectory(Ensemble):
    """A user's ``frames``, once they are in the order and the axes of the ``perfect`` supercell."""

    def __init__(self, kelvin: float | None, frames: Sample, perfect: Atoms) -> None:
        self.kelvin, self.samples = kelvin, [{name: atoms} for name, atoms in frames.items()]
        places = np.array([atoms.get_scaled_positions(wrap=False) for atoms in frames.values()])
        moves = places - perfect.get_scaled_positions(wrap=False)
        if len(moves) == 1:
            warn("the trajectory has one frame, so its sampling error is only a guess")
        elif (moves[1:] * moves[:-1]).sum() > _ALIKE * (moves[1:] ** 2).sum() + 1e-9:
            warn(
                "the trajectory's frames are much alike, so the sampling error may be far too "
                "small. Take them further apart, as with frames=::100."
            )

    def sampling_std(self, shifts: Tensor) -> float:
        """Frames that follow one another may be correlated."""
        offsets = (shifts - shifts.mean(0)).diff()[:, 0]
        lag = float((offsets[1:] @ offsets[:-1] / (offsets @ offsets + 1e-12)).clamp(0, 0.9))
        return _standard_error(shifts, _FRAME_SCATTER) * math.sqrt((1 + lag) / (1 - lag))


def strained(atoms: Atoms, primitive: Atoms, constants: Sequence[float]) -> Atoms:
    """With these lattice ``constants`` of the conventional cell in Å: a alone, or a, b and c."""
    found = call_spglib(spglib.get_symmetry_dataset, primitive, symprec=SYMPREC)
    vectors = found.std_lattice @ found.std_rotation_matrix
    lengths = np.linalg.norm(vectors, axis=1)
    ratios = np.broadcast_to(constants / lengths[: len(constants)], 3)
    if np.abs(ratios - 1).max() > MOST_STRAIN:
        own = ", ".join(f"{length:.3f}" for length in lengths)
        raise KoopnetError(
            f"lattice_constants has {constants}, which is over {MOST_STRAIN:.0%} from the "
            f"conventional cell's ({own} Å)"
        )
    result, stretch = atoms.copy(), np.linalg.solve(vectors, ratios[:, None] * vectors)
    result.set_cell(atoms.cell.array @ stretch, scale_atoms=True)
    return result


def _standard_error(shifts: Tensor, scatter: float) -> float:
    """Few samples can agree by chance, so the usual ``scatter`` counts as one more of them."""
    mean = shifts.mean(0)
    squares = (shifts - mean).diff().square().sum() + (scatter * mean.norm()) ** 2
    return float(squares.sqrt()) / len(shifts)
