"""A crystal's bands along the standard path, its band edges, and its density of states."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any
from unicodedata import normalize

import torch
from ase.dft.kpoints import BandPath as AseBandPath
from ase.spectrum.band_structure import BandStructure as AseBandStructure
from torch import Tensor

from koopnet.core.snapshot import Snapshot
from koopnet.engine.bands.masses import Mass
from koopnet.engine.bands.tight_binding import Hoppings
from koopnet.engine.record import Record
from koopnet.storage.files import reading
from koopnet.storage.tensor_files import digest, load_tensors, save_tensors

_KIND = "band structure"
_TENSORS = (
    "k_points",
    "distances",
    "dft",
    "ki",
    "mesh",
    "edges",
    "edge_points",
    "scalar_gaps",
    "character",
    "edge_character",
)
_PREFIXES = "", "down."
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
        model: The tight-binding model that ``koopnet bands`` exports, on the scale of the edges.
        spins: With spin polarization, the bands of spin up and of spin down, from the same zeros.
            All of the above is then of both together, in the order of their energies.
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
    model: Hoppings | None = None
    spins: Sequence["BandStructure"] = ()

    def __repr__(self) -> str:
        formula = self.record.system.atoms.get_chemical_formula()
        return f"BandStructure({formula}, gap {self.gap:.3f} eV, DFT gap {self.dft_gap:.3f} eV)"

    @property
    def n_occupied(self) -> int:
        """The number of occupied bands. With spin or its coupling, each holds one electron."""
        return self.record.n_occupied * (1 + self.spin_orbit)

    @property
    def spin_orbit(self) -> bool:
        """Whether the bands have spin-orbit coupling."""
        return self.record.system.spin_orbit

    @property
    def moments(self) -> Tensor:
        """The primitive cell's magnetic moments in μB, by Hirshfeld's partition, (atoms,)."""
        moments = self.record.moments
        return moments.shares if moments else torch.zeros(len(self.record.system.atoms)).double()

    @property
    def models(self) -> list[Hoppings]:
        """Each spin's :attr:`model`, from the top of the valence band."""
        top = float(self.edges[1, 0])
        return [own.model.lowered(top) for own in self.spins or [self] if own.model]

    @property
    def gap(self) -> float:
        """KI's fundamental gap."""
        return float(self.edges[1].diff())

    @property
    def method_error(self) -> float | None:
        """The KI gap's expected distance in eV from experiment, if that is known for its kind."""
        return self.record.method_error

    @property
    def model_error(self) -> float:
        """One standard deviation of the KI gap in eV, from the α that were predicted."""
        return self.record.errors.gap if self.record.errors else 0.0

    @property
    def dft_gap(self) -> float:
        """The base functional's fundamental gap."""
        return float(self.edges[0].diff())

    @property
    def direct_gap(self) -> float:
        """KI's smallest gap at any one k-point of the path or the mesh, within one spin."""
        if self.spins:
            return min(own.direct_gap for own in self.spins)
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
        count = min(own.ki.shape[1] for own in self.spins or [self])
        levels = torch.stack([own.ki[:, :count] for own in self.spins or [self]])
        return AseBandStructure(path, levels.numpy(), reference=0.0)

    def with_record(self, record: Record) -> "BandStructure":
        spins = map(BandStructure.with_record, self.spins, record.channels)
        return replace(self, record=record, spins=tuple(spins))

    @classmethod
    def of_spins(cls, record: Record, spins: Sequence["BandStructure"]) -> "BandStructure":
        """The bands of both spins, from each channel's, which count from their own zeros."""
        if len(spins) == 1:
            return spins[0]
        edges, both = torch.stack([own.edges for own in spins]), torch.arange(2)
        # Which spin holds each edge. Where both do, it is the first.
        holders = (edges * torch.tensor([-1, 1])).round(decimals=4).argmin(0)
        overall = edges[holders, both[:, None], both]
        spins = [own._raised(own.edges[:, 0] - overall[:, 0]) for own in spins]
        top, bottom = (spins[holder] for holder in holders[1])
        ki, order = torch.cat([own.ki for own in spins], dim=1).sort(stable=True)
        character = torch.cat([own.character for own in spins], dim=1)
        return replace(
            spins[0],
            record=record,
            dft=torch.cat([own.dft for own in spins], dim=1).sort().values,
            ki=ki,
            mesh=torch.cat([own.mesh for own in spins], dim=-1).sort().values,
            edges=overall,
            edge_points=torch.stack([s.edge_points for s in spins])[holders, both[:, None], both],
            scalar_gaps=overall.diff()[:, 0],
            character=character.take_along_dim(order[..., None], dim=1),
            edge_character=torch.stack([top.edge_character[0], bottom.edge_character[1]]),
            masses=[
                m
                for own, edge in ((top, "vbm"), (bottom, "cbm"))
                for m in own.masses
                if m.edge == edge
            ],
            model=None,
            spins=tuple(spins),
        )

    def save(self, path: Path) -> None:
        """Spin down goes under names of its own. Each spin is stored from its own zeros."""
        header: dict[str, Any] = {"labels": self.labels, "shells": self.shells}
        header["snapshot"] = _identity(self.record)
        tensors: dict[str, Tensor] = {}
        for prefix, own in zip(_PREFIXES, self.spins or [self], strict=False):
            own = own._raised(self.edges[:, 0] - own.edges[:, 0])
            tensors |= {prefix + name: getattr(own, name) for name in _TENSORS}
            header[f"{prefix}masses"] = own.masses
            if own.model:
                model = own.model._replace(
                    matrices=torch.view_as_real(own.model.matrices.to(torch.cfloat))
                )
                tensors |= {f"{prefix}model.{name}": part for name, part in model._asdict().items()}
        save_tensors(path, _KIND, header, tensors)

    @classmethod
    def load(cls, path: Path, record: Record) -> "BandStructure | None":
        """The stored bands, or nothing if they were made from another ``record``."""
        with reading(path, _KIND):
            header, tensors = load_tensors(path, _KIND)
            if header["snapshot"] not in (None, _identity(record)):
                return None
            spins = []
            for prefix, own in zip(_PREFIXES, record.channels, strict=False):
                fields: dict[str, Any] = {name: tensors[prefix + name] for name in _TENSORS}
                fields["masses"] = [Mass(*entry) for entry in header[f"{prefix}masses"]]
                if f"{prefix}model.cells" in tensors:
                    *places, parts = (tensors[f"{prefix}model.{name}"] for name in Hoppings._fields)
                    fields["model"] = Hoppings._make(
                        [*places, torch.view_as_complex(parts).to(torch.cdouble)]
                    )
                spins.append(cls(own, header["labels"], shells=header["shells"], **fields))
            return cls.of_spins(record, spins)

    def _raised(self, shifts: Tensor) -> "BandStructure":
        """A copy with DFT's and KI's levels higher by these (2,).

        The edges have their own scale.
        """
        mesh = self.mesh + shifts.view(2, 1, 1, 1, 1)
        return replace(self, dft=self.dft + shifts[0], ki=self.ki + shifts[1], mesh=mesh)


def _identity(record: Record) -> str:
    return digest(record.dft, record.alphas)
