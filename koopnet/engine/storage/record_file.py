"""A :class:`Record` as a safetensors file, in the layout of a snapshot or in that of a crystal."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from ase import Atoms
from torch import Tensor

from koopnet.core.hamiltonian import KIHamiltonian
from koopnet.core.response import Response, out_of_reach
from koopnet.engine.record import ModelErrors, Record
from koopnet.engine.settings import FUNCTIONALS
from koopnet.engine.system.moments import Moments
from koopnet.engine.system.system import System
from koopnet.numerics.supercell import Supercell
from koopnet.runtime.errors import check_choice, check_number
from koopnet.runtime.limits import check_grid
from koopnet.storage.files import reading
from koopnet.storage.tensor_files import load_tensors, save_tensors

_OF_THE_SYSTEM = ("periodic", "basis", "pseudo", "charge", "cutoff", "free", "tail")
_OF_THE_RECORD = ("source", "numerics", "method_error", "algorithm")
_OF_THE_IMAGES = ("madelung", "eps_inf", "screened_madelung")
_OF_THE_MOMENTS = ("shares", "in_spheres", "absolute")
_KINDS = {False: "engine snapshot", True: "crystal snapshot"}
_OF_A_CRYSTAL = ("representatives", "dft", "couplings")


def save_record(record: Record, path: Path) -> None:
    system, response = record.system, record.response
    header = {name: getattr(system, name) for name in _OF_THE_SYSTEM}
    header |= {name: getattr(response, name) for name in _OF_THE_IMAGES}
    header |= {name: getattr(record, name) for name in _OF_THE_RECORD}
    header |= {
        "doubts": record.warnings,
        "symbols": list(system.atoms.symbols),
        "grid": system.shape,
    }
    header["seconds"] = {step: round(value, 2) for step, value in record.seconds.items()}
    tensors = {
        "positions": torch.tensor(system.atoms.positions),
        "cell": torch.tensor(system.atoms.cell.array),
        "curvature": response.curvature,
        "alphas": record.alphas,
    }
    if not response.deferred:
        tensors["uncoupled"] = response.uncoupled
    if response.low_rank is not None:
        tensors["low_rank"] = response.low_rank
    if response.dielectric is not None:
        tensors["dielectric"] = response.dielectric
    if record.moments:
        header["spin"] = {
            "unpaired": system.unpaired,
            "stated": system.stated,
            "n_down": record.n_down,
        }
        tensors |= {f"moments.{name}": getattr(record.moments, name) for name in _OF_THE_MOMENTS}
        tensors["moments.initial"] = torch.tensor(system.atoms.get_initial_magnetic_moments())
    if system.crystal:
        optional = {"spin_orbit": record.spin_orbit, "exchange": record.exchange}
        tensors |= {name: term for name, term in optional.items() if term is not None}
        tensors |= {name: getattr(record, name) for name in _OF_A_CRYSTAL}
        tensors["coefficients"] = torch.view_as_real(record.coefficients.to(torch.cfloat))
        tensors["supercell"] = torch.tensor(system.supercell.repeats)
        if record.errors:
            tensors["alpha_std"] = record.errors.alphas
            header["model_errors"] = [record.errors.gap, record.errors.levels]
            header["model"] = record.errors.model
    else:
        tensors |= {"coefficients": record.coefficients[0], **record.hamiltonian.to_tensors()}
    save_tensors(path, _KINDS[system.crystal], header, tensors)


def load_record(path: Path, crystal: bool = False) -> Record:
    with reading(path, _KINDS[crystal]):
        header, tensors = load_tensors(path, _KINDS[crystal])
        system, fields = _stored_system(header, tensors), dict[str, Any]()
        if crystal:
            mesh = Supercell(tuple(tensors["supercell"].tolist()))
            system = replace(system, supercell=mesh, crystal=True)
            coefficients = torch.view_as_complex(tensors["coefficients"])
            fields["coefficients"] = coefficients.real if system.at_gamma else coefficients
            fields |= {name: tensors[name] for name in _OF_A_CRYSTAL}
            fields["exchange"] = tensors.get("exchange")
            if "alpha_std" in tensors:
                gap, levels = map(float, header["model_errors"])
                fields["errors"] = ModelErrors(tensors["alpha_std"], gap, levels, header["model"])
        else:
            hamiltonian = KIHamiltonian.from_tensors(tensors)
            fields["coefficients"] = tensors["coefficients"][None]
            fields["dft"] = torch.block_diag(*hamiltonian.dft)[None]
            fields["couplings"] = torch.block_diag(*hamiltonian.correction)[None]
            if hamiltonian.exchange:
                fields["exchange"] = torch.block_diag(*hamiltonian.exchange)[None]
            fields["off_gamma"] = hamiltonian.off_gamma
            fields["representatives"] = torch.arange(len(tensors["alphas"]))
        if spin := header.get("spin"):
            system.atoms.set_initial_magnetic_moments(tensors["moments.initial"].numpy())
            system = replace(system, unpaired=int(spin["unpaired"]), stated=bool(spin["stated"]))
            fields["moments"] = Moments(
                header["symbols"], *(tensors[f"moments.{name}"] for name in _OF_THE_MOMENTS)
            )
            fields["n_down"] = int(spin["n_down"])
        if "spin_orbit" in tensors:
            system = replace(system, spin_orbit=True)
            fields["spin_orbit"] = tensors["spin_orbit"].view(-1, 3, *fields["dft"].shape[1:])
        image = float(header["madelung"]), float(header["eps_inf"])
        medium = tensors.get("dielectric"), header["screened_madelung"], tensors.get("low_rank")
        uncoupled = tensors.get("uncoupled", out_of_reach)
        return Record(
            system=system,
            source=header["source"],
            numerics=header["numerics"],
            method_error=header["method_error"] and float(header["method_error"]),
            response=Response.of(tensors["curvature"], uncoupled, *image, *medium),
            alphas=tensors["alphas"],
            seconds=header["seconds"],
            algorithm=int(header["algorithm"]),
            warnings=tuple(map(str, header["doubts"])),
            **fields,
        )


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
