"""Checks of localized functions that do not rest on how they were found."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from ase import Atoms
from torch import Tensor

from koopnet.core.material import is_wide_enough
from koopnet.engine.system.symmetry import Symmetry
from koopnet.engine.system.system import System
from koopnet.engine.wannier.spread import Overlaps
from koopnet.numerics.grid import short_distances
from koopnet.runtime.errors import KoopnetError, warn

SAME_PLACE = 0.15  # Å, between the centres of equivalent functions
# Smoothness. Good functions have 0.6 to 0.9 on the default mesh, and down to 0 in a small cell.
ROUGH, _TAILED, _WRONG_SIGN = 0.4, 0.1, -0.1
_COUPLED = 0.6  # of a function's own shift; in bulk crystals, good ones reach 0.4
_ALIKE, _UNLIKE = 0.01, 0.25  # relative differences in spread
_DILUTE = 60.0  # Å³ an atom; solid xenon has 58
_OPERATIONS = 48  # that are tried, of the thousands that a supercell has


class Fault(NamedTuple):
    cause: str
    fatal: bool = True


class Soundness(NamedTuple):
    """Measures of how well one set of functions is localized.

    Attributes:
        smoothness: As :meth:`Overlaps.smoothness` gives it.
        mismatch: The largest relative difference between spreads in equivalent places.
        closed: Whether every place that is equivalent to a function's has one too.
    """

    smoothness: float
    mismatch: float
    closed: bool

    @classmethod
    def of(cls, overlaps: Overlaps, symmetry: Symmetry) -> "Soundness":
        """The measures from the ``overlaps`` between the functions."""
        centers, spreads = overlaps.centers(), overlaps.spreads()
        symmetry = symmetry.keeping(overlaps.supercell)
        order = torch.randperm(len(symmetry), generator=torch.Generator().manual_seed(0))
        # An atom's d functions, say, are equivalent only as a whole.
        here = short_distances(centers, centers, symmetry.cell) < SAME_PLACE
        mismatch, closed = 0.0, True
        for index in order[:_OPERATIONS]:
            images = centers @ symmetry.rotations[index].T + symmetry.translations[index]
            there = short_distances(images, centers, symmetry.cell) < SAME_PLACE
            paired = there.sum(1) == here.sum(1)
            ratios = ((there * spreads).sum(1) / (here * spreads).sum(1))[paired]
            mismatch = max([mismatch, *(ratios.maximum(1 / ratios) - 1).tolist()])
            closed = closed and bool(paired.all())
        return cls(overlaps.smoothness(), mismatch, closed)

    @property
    def even(self) -> bool:
        return self.mismatch < _ALIKE

    @property
    def symmetric(self) -> bool:
        return self.closed and self.even

    @property
    def sound(self) -> bool:
        """Whether no other start is likely to do better."""
        return self.symmetric and self.smoothness > ROUGH

    def faults(self, filling: str, whole: Atoms) -> Iterator[Fault]:
        """The faults of the functions of that ``filling``, in the ``whole`` cell or supercell."""
        wide = is_wide_enough(whole)  # or else they fill it, which has a warning of its own
        if self.smoothness < (ROUGH if wide else _WRONG_SIGN):
            limit = _WRONG_SIGN if is_dilute(whole) else _TAILED
            yield Fault(
                f"the {filling} Wannier functions have tails through the whole supercell (their "
                f"smoothness is {self.smoothness:.2f}, and good ones have over {ROUGH})",
                self.smoothness < limit,
            )
        if wide and self.mismatch > _UNLIKE:
            yield Fault(
                f"{filling} Wannier functions in equivalent places differ in spread by "
                f"{self.mismatch:.0%}"
            )


def localization_faults(system: System, filling: str, sums: Sequence[Tensor]) -> Iterator[Fault]:
    """The faults of one filling's functions, from their Bloch sums (n, points) in half the zone."""
    soundness = Soundness.of(Overlaps.of(system, sums), system.symmetry)
    return soundness.faults(filling, system.whole.atoms)


def is_dilute(atoms: Atoms) -> bool:
    """Whether the cell is mostly vacuum, which its lowest empty state may fill whatever is done."""
    return bool(atoms.get_volume() > _DILUTE * len(atoms))


def coupling_faults(system: System, blocks: Tensor) -> Iterator[Fault]:
    """The faults in the ``blocks`` (N, n, n) of the empty functions' unscreened KI potential."""
    potential = system.supercell.to_k(blocks.double())
    scale = potential.diagonal(dim1=1, dim2=2).mean(0).real.rsqrt()
    if is_wide_enough(system.whole.atoms) and scale.isfinite().all():
        relative = scale[:, None] * (potential + potential.mH) / 2 * scale
        if (share := (torch.linalg.eigvalsh(relative) - 1).abs().max()) > _COUPLED:
            yield Fault(
                "the empty Wannier functions reach so far into one another that their couplings "
                f"change a level's shift by {share:.0%}",
                bool(share > 1),  # enough to turn it round
            )


def report(faults: Iterable[Fault]) -> None:
    """Report the faults of new functions, for which every repair has been tried."""
    advice = (
        "That happens where the DFT gap is about to close, or where the functions are too few for "
        "their bands. Try a larger cell or supercell, or another engine.n_empty or split_eV."
    )
    for cause, fatal in faults:
        if fatal:
            raise KoopnetError(f"the localization failed: {cause}. {advice}")
        warn(f"{cause}, so the gap may be off by some tenths of an eV. {advice}")
