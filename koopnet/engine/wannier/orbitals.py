"""The variational orbitals: those whose occupations the KI functional corrects.

Each filling, occupied or empty, offers two ways to its functions. ``descend()`` is the quick one at
Γ, and returns a real rotation of the filling's states with the position matrices that result.
``search(guess)`` tries many starts on any mesh, and returns a rotation for each k-point.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from koopnet.core.equivalence import invariants, look_alike
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.system import System
from koopnet.engine.wannier.checks import (
    ROUGH,
    SAME_PLACE,
    Fault,
    Soundness,
    is_dilute,
    localization_faults,
)
from koopnet.engine.wannier.empty_subspace import EmptySubspace, empty_counts
from koopnet.engine.wannier.shells import ONE_SHELL, WHOLE_SHELL, deep_beyond, even_shells
from koopnet.engine.wannier.spread import Overlaps
from koopnet.engine.wannier.valence_bands import ValenceBands
from koopnet.numerics.grid import centers_of, short_distances, shortest_vector
from koopnet.numerics.units import BOHR
from koopnet.runtime.cores import in_parallel
from koopnet.runtime.limits import check_orbital_count

_ROOMY = 7.0 / BOHR  # in a narrower cell, even the best orbitals are rough
_MUCH_ALIKE = 0.03  # the functions of a whole d shell, once they have one shape, are within that


@dataclass(frozen=True, eq=False)
class Orbitals:
    """The variational orbitals of one cell and one spin channel. The occupied ones come first.

    Attributes:
        system: Theirs.
        rotations: (states, n) at each k-point, in terms of the canonical orbitals.
        values: (n, points of the supercell), each row of norm 1.
    """

    system: System
    rotations: list[Tensor]
    values: Tensor

    @classmethod
    def of(cls, ground: GroundState, rotations: list[Tensor]) -> "Orbitals":
        values = in_supercell(ground.system, ground.bloch_sums(rotations))
        return cls(ground.system, rotations, values)

    @classmethod
    def restored(cls, ground: GroundState, coefficients: Tensor) -> "Orbitals":
        """The orbitals from the :meth:`coefficients` of an earlier solution."""
        rotations = []
        for states, stored in zip(ground.states, coefficients, strict=True):
            stored = stored[: len(states.overlap)].to(
                torch.promote_types(stored.dtype, torch.double)
            )
            rotations.append(
                states.coefficients.mH.to(stored) @ (states.overlap.to(stored) @ stored)
            )
        return cls.of(ground, rotations)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def n_occupied(self) -> int:
        return self.system.n_occupied

    @cached_property
    def density(self) -> Tensor:
        """The channel's total, as :meth:`System.density` gives it."""
        return self.system.density(self.values[: self.system.n_occupied])

    def coefficients(self, ground: GroundState) -> Tensor:
        """The coefficients (K, basis, n) in single precision.

        A k-point with a smaller basis ends in zeros.
        """
        pairs = zip(ground.states, self.rotations, strict=True)
        rows = pad_sequence([s.coefficients.to(u) @ u for s, u in pairs], batch_first=True)
        return rows.to(torch.cfloat if rows.is_complex() else torch.float32)

    def representatives(self, depths: Tensor) -> Tensor:
        """The first orbital of a crystal that looks like each, in an equivalent place, (2, n).

        The second row is the one that is screened in its place. Given the ``depths`` (n,) of their
        levels in eV, functions of a deep shell need only look much alike, to relax alike.
        """
        system, n = self.system, self.system.n_occupied
        if not system.crystal:
            return torch.arange(len(self)).repeat(2, 1)
        marks = invariants((row.square().double() for row in self.values), self.density / BOHR**3)
        centers = centers_in_cells(system, self.values)
        symmetry = system.symmetry.keeping(system.supercell)

        def firsts(alike: Tensor) -> Tensor:
            chosen = list[int]()
            for i, center in enumerate(centers):
                earlier = (j for j in sorted(set(chosen)) if alike[i, j] and (i < n) == (j < n))
                chosen.append(
                    next((j for j in earlier if symmetry.maps(centers[j], center, SAME_PLACE)), i)
                )
            return torch.tensor(chosen)

        equivalent = firsts(alike := look_alike(marks))
        deep = depths > deep_beyond(system)
        one_shell = deep[:, None] & deep & ((depths[:, None] - depths).abs() < ONE_SHELL)
        alike |= one_shell & look_alike(marks, _MUCH_ALIKE)
        # The functions of a whole deep shell can look alike by chance, and yet differ in U.
        distances = short_distances(centers, centers, torch.tensor(system.atoms.cell.array))
        in_shell = deep & (((distances < SAME_PLACE) & deep).sum(1) >= WHOLE_SHELL)
        own = torch.arange(len(self)).where(in_shell, equivalent)
        return torch.stack([own, firsts(alike)[equivalent]])


def variational_orbitals(
    ground: GroundState,
    settings: EngineSettings,
) -> tuple[Orbitals, list[Fault]]:
    """The localized orbitals, and any faults of theirs that could not be repaired."""
    choices = empty_counts(ground, settings)
    check_orbital_count(total := ground.n_occupied + choices[0][0])
    if settings.orbitals == "kohn_sham":
        return Orbitals.of(ground, [torch.eye(len(ground.gamma.energies), total).double()]), []
    occupied: list[Tensor] = [torch.zeros(0, 0, dtype=torch.float64)] * len(ground.states)
    faults: Iterable[Fault] = []
    if ground.n_occupied:
        occupied, faults = _localized(ValenceBands(ground, settings.split_eV))
    for count, chosen in choices:
        empty, found = _localized(EmptySubspace(ground, count, chosen))
        if not (more := list(found)):
            break
    orbitals = Orbitals.of(ground, list(map(torch.block_diag, occupied, empty)))
    centers = centers_in_cells(ground.system, orbitals.values)
    turned = even_shells(ground, orbitals.rotations, orbitals.values, centers)
    orbitals = orbitals if turned is orbitals.rotations else Orbitals.of(ground, turned)
    return orbitals, [*faults, *more]


def in_supercell(system: System, sums: Sequence[Tensor]) -> Tensor:
    """The first cell's functions (n, points) as rows of norm 1, from their Bloch sums."""
    mesh, values = system.supercell, sums[0]
    if not system.at_gamma:
        values, shape = torch.empty(len(values), math.prod(system.whole.shape)), system.whole.shape

        def fill(i: int) -> None:
            values[i] = mesh.join(mesh.real_to_cells([own[i] for own in sums]), shape)[0]

        in_parallel(fill, range(len(values)))
    return values.div_(torch.stack([row.square().sum() for row in values]).sqrt()[:, None])


def centers_in_cells(system: System, values: Tensor) -> Tensor:
    """The centres (n, 3) of functions (n, points), in units of the cell's vectors."""
    lattice, shape = torch.tensor(system.supercell.repeats).diag().float(), system.whole.shape
    return torch.stack([centers_of(row.square().view(shape), lattice) for row in values]).double()


def _localized(filling: ValenceBands | EmptySubspace) -> tuple[list[Tensor], Iterable[Fault]]:
    """A crystal always gets the search, and a snapshot only if the descent falls short."""
    system, guess = filling.ground.system, None
    if not system.crystal:
        guess, positions = filling.descend()
        if not system.periodic:
            return [guess], []
        soundness = Soundness.of(Overlaps.at_gamma(system, positions), system.symmetry)
        if not _falls_short(soundness, system):
            return [guess], soundness.faults(filling.name, system.atoms)
    rotations = [u.real if system.at_gamma else u for u in filling.search(guess)]
    sums = filling.ground.bloch_sums(rotations, filling.first)
    return rotations, localization_faults(system, filling.name, sums)


def _falls_short(soundness: Soundness, system: System) -> bool:
    if is_dilute(system.atoms):
        return False
    if len(system.symmetry.shifts) > 1:  # a perfect crystal's supercell
        return soundness.smoothness < ROUGH or not soundness.even
    return soundness.smoothness < ROUGH and shortest_vector(system.cell) > _ROOMY
