"""The snapshots that stand for one temperature, and the error of a mean over them."""

from abc import ABC, abstractmethod

import numpy as np
from ase import Atoms
from torch import Tensor

from koopnet.core.material import spacing_of
from koopnet.numerics.statistics import correlation_factor
from koopnet.runtime.errors import KoopnetError, warn
from koopnet.thermal.phonons.displacements import SpecialDisplacements
from koopnet.thermal.sites import MELTED

Sample = dict[str, Atoms]  # by name, snapshots whose mean is independent of the others'

_LEAST_PAIRS = 2
# Of the edges' shifts. These stand in for the scatter of the samples while those are few.
_PAIR_SCATTER, _FRAME_SCATTER = 0.05, 0.15
_ALIKE = 0.9  # the correlation of two frames' displacements


class Ensemble(ABC):
    """The snapshots of one temperature. ``samples`` are those that are to be computed so far."""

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
        """The standard error of the mean gap, from the ``shifts`` (samples, 2) of the two edges."""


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
        factor = correlation_factor(shifts.diff()[:, 0].tolist())
        return _standard_error(shifts, _FRAME_SCATTER) * factor


def _standard_error(shifts: Tensor, scatter: float) -> float:
    """Few samples can agree by chance, so the usual ``scatter`` counts as one more of them."""
    mean = shifts.mean(0)
    squares = (shifts - mean).diff().square().sum() + (scatter * mean.norm()) ** 2
    return float(squares.sqrt()) / len(shifts)
