"""A crystal's bands along the standard path, its band edges, and its density of states."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from koopnet.core.files import reading
from koopnet.core.snapshot import Snapshot
from koopnet.core.tensor_files import load_tensors, save_tensors
from koopnet.engine.record import Record

_KIND = "band structure"
_TENSORS = ("k_points", "distances", "dft", "ki", "mesh", "edges", "edge_points")


@dataclass(frozen=True, eq=False, repr=False)
class BandStructure:
    """A crystal's DFT and KI bands, in eV from the top of each one's own valence band.

    k-points are in units of the primitive cell's reciprocal lattice vectors. Wherever the first
    axis has two entries, they are DFT and KI.

    Attributes:
        record: The Wannier functions and their screening.
        labels: For each point of the path its name, or an empty text.
        k_points: (points, 3).
        distances: (points,) along the path, in Å⁻¹.
        dft: (points, bands), of the base functional.
        ki: (points, bands).
        mesh: (2, n1, n2, n3, bands), the levels throughout the zone.
        edges: (2, 2), the valence band's top and the conduction band's bottom, on one scale.
        edge_points: (2, 2, 3), where they are.
    """

    record: Record
    labels: list[str]
    k_points: Tensor
    distances: Tensor
    dft: Tensor
    ki: Tensor
    mesh: Tensor
    edges: Tensor
    edge_points: Tensor

    def __repr__(self) -> str:
        formula = self.record.system.atoms.get_chemical_formula()
        return f"BandStructure({formula}, gap {self.gap:.3f} eV, DFT gap {self.dft_gap:.3f} eV)"

    @property
    def n_occupied(self) -> int:
        """The number of occupied bands."""
        return self.record.n_occupied

    @property
    def gap(self) -> float:
        """KI's fundamental gap."""
        return float(self.edges[1].diff())

    @property
    def dft_gap(self) -> float:
        """The base functional's fundamental gap."""
        return float(self.edges[0].diff())

    @property
    def direct_gap(self) -> float:
        """KI's smallest gap at any one k-point of the path or the mesh."""
        levels = torch.cat([self.ki, self.mesh[1].flatten(0, 2)])
        return max(self.gap, float(levels.diff()[:, self.n_occupied - 1].min()))

    @property
    def eps_inf(self) -> float:
        """The optical dielectric constant in the image correction."""
        return self.record.response.eps_inf

    @property
    def snapshot(self) -> Snapshot:
        """The whole supercell, whose levels are those of its own k-points."""
        return self.record.snapshot(self.record.system.atoms.get_chemical_formula())

    def save(self, path: Path) -> None:
        tensors = {name: getattr(self, name) for name in _TENSORS}
        save_tensors(path, _KIND, {"labels": self.labels}, tensors)

    @classmethod
    def load(cls, path: Path, record: Record) -> "BandStructure":
        with reading(path, _KIND):
            header, tensors = load_tensors(path, _KIND)
            return cls(record, header["labels"], *(tensors[name] for name in _TENSORS))
