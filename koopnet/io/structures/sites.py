"""From the sites that a file lists to all atoms of the cell."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from scipy.spatial import KDTree

from koopnet.core.bonds import TOO_SHORT, shortest_bond
from koopnet.io.structures.space_groups import Operations
from koopnet.io.structures.values import partly_occupied
from koopnet.runtime.errors import KoopnetError

_ONE_PLACE = 0.2  # Å; 0.33 for a third is 0.1 off in a large cell


@dataclass(frozen=True, eq=False)
class Sites:
    """Atoms in a cell.

    Attributes:
        cell: (3, 3) in Å.
        labels: What the file calls each.
        symbols: Each one's element or, where that is unknown, its name.
        fractions: (n, 3), their positions in units of the cell's vectors.
        moments: (n, 3) in μB, Cartesian.
    """

    cell: np.ndarray
    labels: Sequence[str]
    symbols: Sequence[str]
    fractions: np.ndarray
    moments: np.ndarray

    def __len__(self) -> int:
        return len(self.labels)

    def atoms(self) -> Atoms:
        numbers = [atomic_numbers.get(symbol, 0) for symbol in self.symbols]
        return Atoms(numbers, scaled_positions=self.fractions, cell=self.cell, pbc=True)

    def expanded(self, operations: Operations, time_signs: np.ndarray | None = None) -> "Sites":
        """The sites with all their images.

        ``time_signs`` (g,) is −1 for operations that reverse time.
        """
        rotations, translations = operations[:, :3, :3], operations[:, :3, 3]
        # A moment is an axial vector.
        signs = np.linalg.det(rotations) * (1 if time_signs is None else time_signs)
        turns = self.cell.T @ rotations @ np.linalg.inv(self.cell.T) * signs[:, None, None]
        origins, fractions, moments = list[int](), [], []
        for index, (position, moment) in enumerate(zip(self.fractions, self.moments, strict=True)):
            offsets = rotations @ position + translations - position
            offsets -= offsets.round()
            # Rounded coordinates move to the special position that they mean.
            position = position + offsets[self._are_zero(offsets)].mean(0)
            images = rotations @ position + translations
            offsets = images[:, None] - images
            distinct = np.unique(self._are_zero(offsets - offsets.round()).argmax(1))
            origins += [index] * len(distinct)
            fractions.append(images[distinct])
            moments.append(turns[distinct] @ moment)
        wrapped = np.concatenate(fractions).round(12) % 1
        return self._chosen(origins, wrapped, np.concatenate(moments))._merged()

    def check_distances(self, cause: str) -> None:
        """Refuse atoms that overlap, and blame that ``cause``."""
        ratio, bond = shortest_bond(self.atoms())
        if ratio < TOO_SHORT:
            raise KoopnetError(f"atoms overlap ({bond}), {cause}")

    def _are_zero(self, offsets: np.ndarray) -> np.ndarray:
        return np.linalg.norm(offsets @ self.cell, axis=-1) < _ONE_PLACE

    def _chosen(
        self, indices: Sequence[int], fractions: np.ndarray, moments: np.ndarray
    ) -> "Sites":
        labels, symbols = ([names[i] for i in indices] for names in (self.labels, self.symbols))
        return Sites(self.cell, labels, symbols, fractions, moments)

    def _merged(self) -> "Sites":
        """The sites without the atoms that a file lists although they are images of others."""
        tree = KDTree(self.fractions, boxsize=1)
        reach = min(0.5, _ONE_PLACE * np.linalg.norm(np.linalg.inv(self.cell), 2))
        first, second = tree.query_pairs(reach, output_type="ndarray").T
        offsets = self.fractions[first] - self.fractions[second]
        same = self._are_zero(offsets - offsets.round())
        for i, j in zip(first[same], second[same], strict=True):
            if self.symbols[i] != self.symbols[j]:
                raise partly_occupied(f"the site that {self.labels[i]} and {self.labels[j]} share")
        kept = np.setdiff1d(np.arange(len(self)), second[same])
        return self._chosen(kept.tolist(), self.fractions[kept], self.moments[kept])
