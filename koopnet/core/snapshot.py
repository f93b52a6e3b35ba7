"""One geometry, with its orbital densities and whatever is known about their screening."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from koopnet.core.charge import stated_charge
from koopnet.core.convention import Convention
from koopnet.core.densities import Densities, as_grid, batches, finite, needs_gradient
from koopnet.core.equivalence import Translations, invariants, look_alike
from koopnet.core.hamiltonian import KIHamiltonian
from koopnet.core.origin import Origin
from koopnet.core.plane_wave_run import PlaneWaveRun
from koopnet.core.response import Response
from koopnet.numerics.grid import centers_of, volume
from koopnet.runtime.errors import KoopnetError, blame, warn
from koopnet.runtime.limits import check_orbital_count
from koopnet.storage.tensor_files import digest


class Distortion(NamedTuple):
    """How a supercell with n orbitals differs from the perfect crystal's.

    Attributes:
        original: (n,), the primitive cell's orbital that each is a copy of.
        kind: (n,), equal for those whose originals are equivalent.
        displacement: The atoms' mean square displacement, over the square of their spacing.
        log_volume: The logarithm of the volume over the perfect one.
        log_eps: The same of ε∞.
    """

    original: Tensor
    kind: Tensor
    displacement: float
    log_volume: float
    log_eps: float


class Snapshot:
    """One geometry with its orbitals, ordered by spin and then occupied first. In Å, eV and Å⁻³.

    Args:
        name: Names the snapshot in tables and output folders.
        atoms: The geometry. Its cell is the box that the grids fill.
        total_density: (n1, n2, n3), or a function that loads it.
        orbital_densities: n grids of the same shape, each integrating to 1.
        occupied: (n,) true or false.
        spin: (n,) 0 or 1. Without it there is one channel.
        alphas: (n,) ab initio screening parameters, NaN for an orbital that has none.
        computed: (n,) true where α had a calculation of its own, and is no copy of another
            orbital's. Only those are labels. By default every α is one.
        hamiltonian: Turns α into eigenvalues.
        source: What computed the snapshot, such as ``kcp.x/PBE``. Labels of different sources
            do not belong in one model.
        convention: What the code behind it means by α.
        response: The engine's uncoupled response.
        folder: That of the ``koopmans`` calculation behind it.
        files: Those of the total density and of each orbital, for error messages to name.
        fingerprint: Hashes what the densities are made from, if that is quicker than hashing them.
        translations: In a perfect crystal, which orbitals are mere copies of others.
        origins: The calculation behind each label, by the orbital's index, as far as it is known.
        plane_waves: The ground state and the Wannier functions of a kcw.x run.
    """

    distortion: Distortion | None = None  # which only ``thermal`` knows

    def __init__(
        self,
        name: str,
        atoms: Atoms,
        total_density: Tensor | Callable[[], Tensor],
        orbital_densities: Sequence[Tensor] | Tensor,
        occupied: Sequence[bool] | Tensor,
        *,
        spin: Sequence[int] | Tensor | None = None,
        alphas: Sequence[float] | Tensor | None = None,
        hamiltonian: KIHamiltonian | None = None,
        source: str = "unknown",
        response: Response | None = None,
        files: Sequence[Path] = (),
        fingerprint: Callable[[], str] | None = None,
        computed: Sequence[bool] | Tensor | None = None,
        convention: Convention | None = None,
        folder: Path | None = None,
        translations: Translations | None = None,
        origins: Mapping[int, Origin] | None = None,
        plane_waves: PlaneWaveRun | None = None,
    ) -> None:
        self.name, self.atoms, self.source = name, atoms, source
        self.hamiltonian, self.response = hamiltonian, response
        self.cell = torch.tensor(np.array(atoms.cell))
        self.occupied = torch.as_tensor(occupied, dtype=torch.bool)
        self.spin = torch.as_tensor([0] * len(occupied) if spin is None else spin, dtype=torch.long)
        self.alphas = None if alphas is None else torch.as_tensor(alphas, dtype=torch.float64)
        if self.alphas is not None and self.alphas.isnan().all():
            self.alphas = None
        if computed is None:
            computed = [False] * len(occupied) if self.alphas is None else self.alphas.isfinite()
        self.computed = torch.as_tensor(computed, dtype=torch.bool)
        self.convention, self.folder = convention or Convention(), folder
        self.translations = translations or Translations.none(len(occupied))
        self.origins, self.plane_waves = dict(origins or {}), plane_waves
        self._total, self._files, self._fingerprint = total_density, files, fingerprint
        self.orbital_densities = Densities(
            orbital_densities,
            float(volume(self.cell)),
            lambda index: files[index + 1] if files else f"{name}, orbital {index + 1}",
        )
        with blame(name):
            self._check()

    def __repr__(self) -> str:
        labelled = int(self.labels.isfinite().sum())
        return f"Snapshot({self.name!r}, {len(self.occupied)} orbitals, {labelled} labelled)"

    @property
    def labels(self) -> Tensor:
        """The computed α, and NaN for the rest, (n,)."""
        none = torch.full((len(self.occupied),), torch.nan, dtype=torch.float64)
        return none if self.alphas is None else self.alphas.where(self.computed, none)

    def with_labels(
        self, labels: Tensor, origins: Mapping[int, Origin] | None = None
    ) -> "Snapshot":
        """A copy that also has these computed α, (n,) with NaN for none. Equivalents share them."""
        result, new = copy.copy(self), labels.isfinite()
        result.origins = {i: o for i, o in self.origins.items() if not new[i]} | {**(origins or {})}
        vars(result).pop("exact_alphas", None)
        result.computed = self.computed | new
        if new.any():
            result.alphas = labels.where(new, torch.nan if self.alphas is None else self.alphas)
        for index in new.nonzero()[:, 0] if not result.computed.all() else []:
            assert result.alphas is not None
            result.alphas[result._equivalent[index] & ~result.computed] = labels[index]
        return result

    def without_labels(self) -> "Snapshot":
        result = copy.copy(self)
        vars(result).pop("exact_alphas", None)
        result.alphas, result.computed, result.origins = None, torch.zeros_like(self.computed), {}
        return result

    @cached_property
    def exact_alphas(self) -> Tensor:
        """The labels and those copies whose orbital is equivalent to the computed one, (n,)."""
        if self.alphas is None or self.computed.equal(self.alphas.isfinite()):
            return self.labels
        exact = self.labels
        for index in self.computed.nonzero()[:, 0]:
            copies = self._equivalent[index] & (self.alphas == self.alphas[index])
            exact[copies] = self.alphas[index]
        return exact

    @cached_property
    def _equivalent(self) -> Tensor:
        """A mask (n, n) of the orbitals of one spin and filling whose densities are alike."""
        with torch.no_grad():
            alike = look_alike(invariants(self.distinct_densities, self.total_density)).cpu()
        kinds = self.translations.kinds
        block = 2 * self.spin + self.occupied
        return alike[kinds][:, kinds] & (block[:, None] == block)

    @property
    def total_density(self) -> Tensor:
        """The total density, (n1, n2, n3).

        It is loaded on every access, so that a trajectory takes no memory.
        """
        with blame(self._files[0] if self._files else f"{self.name}, total density"):
            density = as_grid(self._total() if callable(self._total) else self._total)
            if finite(float(density.detach().mean())) <= 0:
                raise KoopnetError("holds no electrons")
        return density

    @property
    def distinct_densities(self) -> Densities:
        """The densities of the orbitals that are no mere translations of others."""
        return self.orbital_densities.only(self.translations.originals.tolist())

    @property
    def requires_grad(self) -> bool:
        """Whether autograd follows its cell, or any of its densities that are in memory."""
        return self.orbital_densities.requires_grad or any(
            map(needs_gradient, (self._total, self.cell))
        )

    @property
    def spin_density(self) -> Tensor:
        """The spin density (n1, n2, n3), up less down, from the occupied orbitals."""
        return self.spin_density_like(self.total_density)

    def spin_density_like(self, total: Tensor) -> Tensor:
        """The spin density, on the device and in the dtype of the ``total`` one."""
        own, copies = torch.zeros_like(total), self.translations
        if not self.spin.any():
            return own
        occupied = copies.originals[self.occupied[copies.originals]]
        signs, done = (1 - 2 * self.spin[occupied]).to(total), 0
        for batch in batches(self.orbital_densities.only(occupied.tolist()), total):
            own = own + (batch * signs[done : (done := done + len(batch)), None, None, None]).sum(0)
        cells = (copies.kinds == 0).nonzero()[:, 0].tolist()
        return functools.reduce(torch.add, (copies.moved(own, index) for index in cells))

    @cached_property
    def centers(self) -> Tensor:
        """The orbitals' centres, (n, 3) in Å and inside the cell."""
        each = batches(self.orbital_densities, self.orbital_densities[0])
        return torch.cat([centers_of(batch, self.cell.to(batch)) for batch in each])

    @property
    def geometry_id(self) -> str:
        """A hash of the atoms and their places, whatever the snapshot is called."""
        return geometry_id(self.atoms) if len(self.atoms) else self.fingerprint()

    def fingerprint(self) -> str:
        """A hash of everything that descriptors are computed from."""
        if self._fingerprint is not None:
            return digest(self.cell, self._fingerprint())
        return digest(self.cell, self.total_density, *map(digest, self.orbital_densities))

    def _check(self) -> None:
        count = len(self.orbital_densities)
        check_orbital_count(count)
        if not volume(self.cell) > 1e-6:
            raise KoopnetError("the cell has no volume")
        lists = {"fillings": self.occupied, "spins": self.spin, "screening parameters": self.alphas}
        lists["marks of being computed"] = self.computed
        for what, values in lists.items():
            if values is not None and values.shape != (count,):
                raise KoopnetError(f"{values.numel()} {what} for {count} orbitals")
        block = 2 * self.spin + ~self.occupied
        if (block.diff() < 0).any() or block.min() < 0 or block.max() > 3:
            raise KoopnetError(
                "orbitals must be ordered by spin (0, 1), then occupied before empty"
            )
        sizes = block.unique(return_counts=True)[1].tolist()
        if self.hamiltonian is not None and self.hamiltonian.sizes != sizes:
            raise KoopnetError(
                f"the Hamiltonian has blocks of {self.hamiltonian.sizes} orbitals, not {sizes}"
            )
        if self.labels[self.computed].isnan().any():
            raise KoopnetError("an orbital is marked as computed, and has no α")
        if self.alphas is not None:
            check_alphas(self.alphas, self.name)


@dataclass(frozen=True)
class Unfinished:
    """Stands in for a snapshot whose calculation has not ended."""

    name: str
    reason: str


@dataclass(frozen=True)
class Unusable:
    """Stands in for a finished calculation that holds nothing to learn from or to predict."""

    name: str
    reason: str


def geometry_id(atoms: Atoms) -> str:
    """A hash of the elements, places, cell and charge, and then any open boundaries."""
    coordinates = torch.tensor(np.concatenate([atoms.positions, atoms.cell]))
    charge = round(stated_charge(atoms))
    ion = [str(charge)] if charge else []
    places = digest(torch.tensor(atoms.numbers), (coordinates * 1e4).round().long(), *ion)
    return places if atoms.pbc.all() else f"{places}-{''.join('FT'[int(p)] for p in atoms.pbc)}"


def placement(geometry: str) -> str:
    """A :func:`geometry_id` without its boundaries, which those in older files lack."""
    return geometry.partition("-")[0]


def check_alphas(alphas: Tensor, subject: object) -> None:
    known = alphas[~alphas.isnan()]
    if len(wrong := known[(known < -0.5) | (known > 2)]):
        raise KoopnetError(f"{subject}: α = {wrong[0]:.4g} is far outside (0, 1]")
    if len(odd := known[(known <= 0) | (known > 1.1)]):
        warn(f"{subject}: α = {odd[0]:.4g} is outside (0, 1]. Did its calculation converge?")
