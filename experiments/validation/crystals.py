"""Gaps of ``koopnet bands``: how they settle with the supercell, and those of plain KI.

Only ``supercells`` has the default settings. The others take those of published KI.

Usage: python -m experiments.validation.crystals [gaps] [meshes] [supercells]. It
resumes. Lattice constants are experimental, most of them from Wyckoff, Crystal Structures (1963).
"""

import math
import sys

from ase import Atoms
from ase.build import bulk
from ase.spacegroup import crystal

import koopnet
from experiments.study import PUBLISHED_KI, resumable, save
from koopnet.engine.preparation import prepare_crystal
from koopnet.engine.settings import EngineSettings
from koopnet.runtime.errors import collected_warnings

CRYSTALS = {
    "Si": bulk("Si", a=5.431),
    "C": bulk("C", a=3.567),
    "BN": bulk("BN", "zincblende", 3.615),
    "AlN": bulk("AlN", "zincblende", 4.38),
    "SiC": bulk("SiC", "zincblende", 4.358),
    "AlP": bulk("AlP", "zincblende", 5.463),
    "LiH": bulk("LiH", "rocksalt", 4.083),
    "hBN": crystal(
        "BN", [(1 / 3, 2 / 3, 0.25), (2 / 3, 1 / 3, 0.25)], spacegroup=194,
        cellpar=[2.504, 2.504, 6.661, 90, 90, 120],
    ),
    "PbS": bulk("PbS", "rocksalt", 5.936),
    "CsI": bulk("CsI", "cesiumchloride", 4.567),
    "KCl": bulk("KCl", "rocksalt", 6.293),
    "Ar": bulk("Ar", "fcc", 5.26),
    "LiCl": bulk("LiCl", "rocksalt", 5.106),
    "LiF": bulk("LiF", "rocksalt", 4.035),
    "MgO": bulk("MgO", "rocksalt", 4.213),
    "Ge": bulk("Ge", a=5.658),
    "CdS": bulk("CdS", "zincblende", 5.818),
    "Ne": bulk("Ne", "fcc", 4.43),
    "ZnSe": bulk("ZnSe", "zincblende", 5.668),
    "CuCl": bulk("CuCl", "zincblende", 5.406),
    "Cu2O": crystal("CuO", [(0.25, 0.25, 0.25), (0, 0, 0)], spacegroup=224, cellpar=[4.27] * 3),
    "NaI": bulk("NaI", "rocksalt", 6.473),
    "CaO": bulk("CaO", "rocksalt", 4.811),
    "CaF2": bulk("CaF2", "fluorite", 5.463),
    "ZnS": bulk("ZnS", "zincblende", 5.42),
    "GaAs": bulk("GaAs", "zincblende", 5.648),
    "ZnO": bulk("ZnO", "wurtzite", 3.249, c=5.206, u=0.382),
    "TiO2": crystal(
        "TiO", [(0, 0, 0), (0.305, 0.305, 0)], spacegroup=136, cellpar=[4.594, 4.594, 2.959]
    ),
}  # fmt: skip
FINER = ["C", "Si", "LiH", "Ar", "LiCl", "AlP", "BN", "PbS", "MgO", "hBN"]


def row(atoms: Atoms, supercell: int | list[int] | None = None, **settings: object) -> dict:
    with collected_warnings() as warnings:
        bands = koopnet.calculate_bands(atoms, supercell, spin_orbit=False, **settings)
    snapshot, response = bands.snapshot, bands.record.response
    n, alphas = int(snapshot.occupied.sum()), snapshot.alphas
    ki, dft = (
        snapshot.hamiltonian.eigenvalues(a).diff()[n - 1].item() for a in (alphas, 0 * alphas)
    )
    return {
        "supercell": str(bands.record.supercell),
        "dft": bands.dft_gap,
        "ki": bands.gap,
        "valence_shift": (bands.edges[1, 0] - bands.edges[0, 0]).item(),
        "dft_at_gamma": dft,
        "ki_at_gamma": ki,
        "eps_inf": bands.eps_inf,
        "image_eV": 27.2114 * response.image,
        "top_splitting": splitting(bands),
        "warning": " ".join(warnings),
    }


def splitting(bands: koopnet.BandStructure) -> float:
    """In eV, how far KI splits the highest valence level at Γ, which symmetry forbids."""
    dft, ki = (
        levels[bands.labels.index("Γ"), : bands.n_occupied] for levels in (bands.dft, bands.ki)
    )
    return float(ki[-1] - ki[dft > dft[-1] - 2e-3].min())


def gaps() -> None:
    save("crystals", resumable("crystals", CRYSTALS, lambda n: row(CRYSTALS[n], **PUBLISHED_KI)))


def meshes() -> None:
    """One repeat fewer than the default along each axis that has more than two."""

    def compute(name: str) -> dict:
        default = prepare_crystal(CRYSTALS[name], EngineSettings()).supercell.repeats
        return row(CRYSTALS[name], [n - (n > 2) for n in default], **PUBLISHED_KI)

    save("meshes", resumable("meshes", CRYSTALS, compute))


def supercells() -> None:
    """The default mesh, and one with half as many points again along each axis."""

    def compute(name: str) -> dict:
        material, factor = name.split()
        default = prepare_crystal(CRYSTALS[material], EngineSettings()).supercell.repeats
        return row(CRYSTALS[material], [math.ceil(float(factor) * n) for n in default])

    names = [f"{material} {factor}" for material in FINER for factor in (1, 1.5)]
    save("supercells", resumable("supercells", names, compute))


if __name__ == "__main__":
    for study in sys.argv[1:] or ["gaps", "meshes", "supercells"]:
        globals()[study]()
