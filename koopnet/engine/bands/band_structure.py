"""A crystal's bands along the standard path, its band edges, and its density of states."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any
from unicodedata import normalize

import torch
from ase.dft.kpoints import BandPath as AseBandPath
from ase.spectrum.band_structure import BandStructure as AseBandStructure
from torch import Tensor

from koopnet.core.files import reading
from koopnet.core.snapshot import Snapshot
from koopnet.core.tensor_files import load_tensors, save_tensors
from koopnet.engine.bands.masses import Mass
from koopnet.engine.record import Record

_KIND = "band structure"
_TENSORS = ("k_points", "distances", "dft", "ki", "mesh", "edges", "edge_points")
_SINCE_VERSION_2 = ("scalar_gaps", "character", "edge_character")
_PLAIN = str.maketrans({"Γ": "G", "Δ": "Delta", "Σ": "Sigma", "Λ": "Lambda"})
_nothing = partial(torch.empty, 0)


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
        scalar_gaps: (2,), the gaps without spin-orbit coupling, at the k-points that were solved.
        shells: The atomic shells of the next two, such as ``Ga p``.
        character: (points, bands, shells), the share of each KI state that lies in each shell.
        edge_character: (2, shells), the same of KI's two band edges.
        masses: KI's effective masses there, each with its ``edge``, ``band``, ``direction`` and
            ``mass``. This and the four before it are empty in bands of format version 1.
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
    scalar_gaps: Tensor = field(default_factory=_nothing)
    shells: Sequence[str] = ()
    character: Tensor = field(default_factory=_nothing)
    edge_character: Tensor = field(default_factory=_nothing)
    masses: Sequence[Mass] = ()

    def __repr__(self) -> str:
        formula = self.record.system.atoms.get_chemical_formula()
        return f"BandStructure({formula}, gap {self.gap:.3f} eV, DFT gap {self.dft_gap:.3f} eV)"

    @property
    def n_occupied(self) -> int:
        """The number of occupied bands. With spin-orbit coupling, each holds one electron."""
        return self.record.n_occupied * (1 + self.spin_orbit)

    @property
    def spin_orbit(self) -> bool:
        """Whether the bands have spin-orbit coupling."""
        return self.record.system.spin_orbit

    @property
    def gap(self) -> float:
        """KI's fundamental gap."""
        return float(self.edges[1].diff())

    @property
    def method_error(self) -> float:
        """The KI gap's expected distance in eV from experiment, with the default settings."""
        error = self.record.method_error
        assert error is not None  # since it is a crystal's
        return error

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

    def to_ase(self) -> AseBandStructure:
        """KI's bands as ASE's ``BandStructure``, in which Γ is G."""
        names = [normalize("NFKC", label).translate(_PLAIN) for label in self.labels]
        special = {name: k for name, k in zip(names, self.k_points.numpy(), strict=True) if name}
        jumps = [False, *(self.distances.diff() == 0).tolist()]
        text = "".join("," * jump + name for name, jump in zip(names, jumps, strict=True))
        path = AseBandPath(self.record.system.atoms.cell, self.k_points.numpy(), special, text)
        return AseBandStructure(path, self.ki.numpy()[None], reference=0.0)

    def save(self, path: Path) -> None:
        tensors = {name: getattr(self, name) for name in _TENSORS + _SINCE_VERSION_2}
        header = {"labels": self.labels, "shells": self.shells, "masses": self.masses}
        save_tensors(path, _KIND, header, tensors)

    @classmethod
    def load(cls, path: Path, record: Record) -> "BandStructure":
        with reading(path, _KIND):
            header, tensors = load_tensors(path, _KIND)
            fields: dict[str, Any] = {name: tensors[name] for name in _TENSORS}
            fields |= {name: tensors[name] for name in _SINCE_VERSION_2 if name in tensors}
            masses = [Mass(*entry) for entry in header.get("masses", ())]
            return cls(
                record, header["labels"], shells=header.get("shells", ()), masses=masses, **fields
            )
