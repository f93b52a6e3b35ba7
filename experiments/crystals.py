"""The gaps that ``koopnet bands`` gives with its defaults, and how they settle with the supercell.

Usage: crystals.py [gaps] [supercells] [perovskite]. It resumes. Lattice constants are experimental.
"""

import sys

from ase import Atoms
from ase.build import bulk
from ase.spacegroup import crystal
from study import resumable, save

import koopnet
from koopnet.core.errors import collected_warnings

CRYSTALS = {
    "Si": bulk("Si", a=5.431),
    "C": bulk("C", a=3.567),
    "BN": bulk("BN", "zincblende", 3.615),
    "AlN": bulk("AlN", "zincblende", 4.38),
    "SiC": bulk("SiC", "zincblende", 4.358),
    "AlP": bulk("AlP", "zincblende", 5.463),
    "Ar": bulk("Ar", "fcc", 5.26),
    "LiCl": bulk("LiCl", "rocksalt", 5.106),
    "LiF": bulk("LiF", "rocksalt", 4.035),
    "MgO": bulk("MgO", "rocksalt", 4.213),
    "Ge": bulk("Ge", a=5.658),
    "CdS": bulk("CdS", "zincblende", 5.818),
    "Ne": bulk("Ne", "fcc", 4.43),
    "ZnS": bulk("ZnS", "zincblende", 5.42),
    "GaAs": bulk("GaAs", "zincblende", 5.648),
    "ZnO": bulk("ZnO", "wurtzite", 3.249, c=5.206, u=0.382),
    "TiO2": crystal(
        "TiO", [(0, 0, 0), (0.305, 0.305, 0)], spacegroup=136, cellpar=[4.594, 4.594, 2.959]
    ),
}  # fmt: skip
SIZES = {"Si": [2, 3, 4, 5, 6], "C": [2, 3, 4, 5, 6], "LiCl": [2, 3, 4, 5], "MgO": [2, 3, 4]}
SITES = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]


def row(atoms: Atoms, supercell: int | None = None, **settings: object) -> dict:
    with collected_warnings() as doubts:
        bands = koopnet.calculate_bands(atoms, supercell, **settings)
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
        "warning": " ".join(doubts),
    }


def gaps() -> None:
    save("crystals", resumable("crystals", CRYSTALS, lambda name: row(CRYSTALS[name])))


def supercells() -> None:
    known = resumable("crystals", [], row).set_index("name")

    def compute(name: str) -> dict:
        material, size = name.split()
        return row(CRYSTALS[material], int(size), eps_inf=known.eps_inf[material])

    names = [f"{material} {size}" for material, sizes in SIZES.items() for size in sizes]
    save("supercells", resumable("supercells", sorted(names, key=lambda name: name[-1]), compute))


def perovskite() -> None:
    """Cubic CsSnI₃, with the volume and the settings of the worked example."""
    atoms = Atoms("CsSnI3", scaled_positions=SITES, cell=[6.175] * 3, pbc=True)
    like_run = {"functional": "pbesol", "eps_inf": 6, "screening": "response", "split_eV": None}
    sizes = resumable("cssni3_bands", [2, 3, 4], lambda size: row(atoms, size, **like_run))
    save("cssni3_bands", sizes)


if __name__ == "__main__":
    for study in sys.argv[1:] or ["gaps", "supercells", "perovskite"]:
        globals()[study]()
