"""One snapshot's result, stored compactly as basis coefficients."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from ase import Atoms
from torch import Tensor

from koopnet.core.convention import Convention, functional_name
from koopnet.core.errors import check_choice, check_number, warn
from koopnet.core.files import reading
from koopnet.core.hamiltonian import KIHamiltonian
from koopnet.core.limits import check_grid
from koopnet.core.response import Response, out_of_reach
from koopnet.core.snapshot import LazySequence, Snapshot, geometry_id
from koopnet.core.tensor_files import digest, load_tensors, save_tensors
from koopnet.core.units import BOHR
from koopnet.engine.settings import FUNCTIONALS
from koopnet.engine.system import System

_SINCE_VERSION_1: dict[str, Any] = {
    "screened_madelung": None,
    "charge": 0,
    "cutoff": None,
    "free": 0,
    "tail": 0,
    "doubts": [],
    "numerics": None,
}
_COLLAPSED = -200.0  # eV; the deepest shell of any pseudopotential is near −120


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """What every calculation stores. ``alphas`` is (n,), and NaN where α was not computed.

    ``doubts`` are the warnings that the calculation gave.
    """

    kind: ClassVar[str]

    system: System
    source: str
    coefficients: Tensor
    response: Response
    alphas: Tensor
    seconds: dict[str, float]
    doubts: tuple[str, ...] = ()
    numerics: str | None = None

    @property
    def convention(self) -> Convention:
        return Convention(
            functional_name(self.source.partition("/")[2].split()[0]),
            self.system.periodic,
            eps_inf=self.response.eps_inf,
            minimum_image=not self.system.periodic,
            numerics=self.numerics,
        )

    def fingerprint(self) -> str:
        return digest(
            json.dumps([self.source, self.numerics, self.system.basis, self.system.shape]),
            json.dumps([self.response.eps_inf, self.response.image]),
            geometry_id(self.system.atoms),
            torch.tensor(self.system.atoms.positions),
            self.coefficients,
            self.response.curvature if self.response.deferred else self.response.uncoupled,
        )

    def save(self, path: Path) -> None:
        system, response = self.system, self.response
        header = {
            "source": self.source,
            "symbols": list(system.atoms.symbols),
            "periodic": system.periodic,
            "basis": system.basis,
            "pseudo": system.pseudo,
            "grid": system.shape,
            "madelung": response.madelung,
            "eps_inf": response.eps_inf,
            "screened_madelung": response.screened_madelung,
            "charge": system.charge,
            "cutoff": system.cutoff,
            "free": system.free,
            "tail": system.tail,
            "doubts": self.doubts,
            "numerics": self.numerics,
            "seconds": {step: round(value, 2) for step, value in self.seconds.items()},
        }
        tensors = {
            "positions": torch.tensor(system.atoms.positions),
            "cell": torch.tensor(system.atoms.cell.array),
            "coefficients": self.coefficients,
            "curvature": response.curvature,
            "alphas": self.alphas,
        }
        if not response.deferred:
            tensors["uncoupled"] = response.uncoupled
        if response.dielectric is not None:
            tensors["dielectric"] = response.dielectric
        save_tensors(path, self.kind, header, tensors | self._own_tensors())

    @classmethod
    def load(cls, path: Path) -> Self:
        with reading(path, cls.kind):
            header, tensors = load_tensors(path, cls.kind)
            header = _SINCE_VERSION_1 | header
            image = float(header["madelung"]), float(header["eps_inf"])
            medium = tensors.get("dielectric"), header["screened_madelung"]
            response = Response(tensors["curvature"], tensors["curvature"], *image, *medium)
            return cls(
                system=_stored_system(header, tensors),
                source=header["source"],
                response=response.completed(tensors.get("uncoupled", out_of_reach)),
                alphas=tensors["alphas"],
                coefficients=tensors["coefficients"],
                seconds=header["seconds"],
                doubts=tuple(map(str, header["doubts"])),
                numerics=header["numerics"],
                **cls._own_fields(tensors),
            )

    def _own_tensors(self) -> dict[str, Tensor]:
        raise NotImplementedError

    @classmethod
    def _own_fields(cls, tensors: Mapping[str, Tensor]) -> dict[str, Any]:
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class Record(Result):
    """Of a molecule, or of a cell at Γ. ``coefficients`` is (basis, n)."""

    kind = "engine snapshot"

    hamiltonian: KIHamiltonian

    @property
    def n_occupied(self) -> int:
        return self.hamiltonian.sizes[0]

    def snapshot(self, name: str) -> Snapshot:
        count, atoms = len(self.alphas), self.system.atoms.copy()
        if self.system.charge:
            atoms.info["charge"] = self.system.charge
        if (lowest := float(self.hamiltonian.dft[0].diag().min())) < _COLLAPSED:
            warn(f"{name} has an orbital at {lowest:.0f} eV: its SCF collapsed. Compute it again.")
        return Snapshot(
            name,
            atoms,
            lambda: 2 * _densities(self)[: self.n_occupied].sum(0).double(),
            LazySequence(lambda index: _densities(self)[index].double(), count),
            torch.arange(count) < self.n_occupied,
            alphas=self.alphas,
            hamiltonian=self.hamiltonian,
            source=self.source,
            response=self.response,
            convention=self.convention,
            fingerprint=self.fingerprint,
        )

    def _own_tensors(self) -> dict[str, Tensor]:
        return self.hamiltonian.to_tensors()

    @classmethod
    def _own_fields(cls, tensors: Mapping[str, Tensor]) -> dict[str, Any]:
        return {"hamiltonian": KIHamiltonian.from_tensors(tensors)}


def _stored_system(header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> System:
    check_grid(header["grid"])
    positions, cell = tensors["positions"].numpy(), tensors["cell"].numpy()
    atoms = Atoms(header["symbols"], positions, cell=cell, pbc=header["periodic"])
    # Only numbers go to PySCF: it would take text for a file to parse, with eval().
    basis = {
        symbol: [[int(l), *([float(x) for x in row] for row in rows)] for l, *rows in shells]
        for symbol, shells in header["basis"].items()
    }
    check_choice("pseudo", header["pseudo"], {pseudo for _, pseudo in FUNCTIONALS.values()})
    charge, cutoff, free = int(header["charge"]), header["cutoff"], float(header["free"])
    if cutoff is not None:
        check_number("cutoff", cutoff, 1, 2000)
    check_number("tail", tail := header["tail"], 0, 1e-3)
    shape = tuple(header["grid"])
    return System(atoms, basis, header["pseudo"], shape, charge, cutoff, free, tail)


@lru_cache(maxsize=1)
def _densities(record: Record) -> Tensor:
    """(n, n1, n2, n3) in Å⁻³. Only the snapshot in use is kept, so memory stays flat."""
    system = record.system
    densities = system.evaluate(record.coefficients).square_()
    densities /= densities.sum(1, keepdim=True) * (system.voxel * BOHR**3)
    return densities.view(-1, *system.shape)
