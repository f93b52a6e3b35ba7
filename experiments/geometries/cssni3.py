"""Snapshots of CsSnI₃ from the SevenNet-0 potential. Needs ``pip install sevenn==0.13.0``."""

from ase import Atoms
from ase.build import make_supercell
from ase.spacegroup import crystal
from dynamics import sample
from sevenn.calculator import SevenNetCalculator


def black(a: float = 12.35 / 2) -> Atoms:
    """2×2×2 cubic perovskite cells, by default with the paper's lattice constant."""
    sites = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0)]
    return crystal(["Cs", "Sn", "I"], sites, spacegroup=221, cellpar=[a] * 3 + [90] * 3).repeat(2)


def doubled(a: float) -> Atoms:
    """80 atoms in the next larger cell in which the octahedra can tilt."""
    return make_supercell(black(a), [[0, 1, 1], [1, 0, 1], [1, 1, 0]])


def yellow() -> Atoms:
    """1×2×1 Pnma cells, with the paper's lattice.

    The Wyckoff positions are the PBEsol ones deposited with Phys. Rev. B 91, 144107 (2015):
    github.com/WMD-group/hybrid-perovskites, 2015_cssni3_phonons_PBEsol/CsSnI3-Y.cif.
    """
    x_z = [(0.0825, 0.3293), (0.3418, 0.5602), (0.4688, 0.3864), (0.8370, 0.4992), (0.2045, 0.7109)]
    sites = [(x, 0.25, z) for x, z in x_z]
    lattice = [10.49, 9.49 / 2, 17.77, 90, 90, 90]
    return crystal(["Cs", "Sn", "I", "I", "I"], sites, spacegroup=62, cellpar=lattice).repeat(
        (1, 2, 1)
    )


if __name__ == "__main__":
    for name, atoms, kelvin, count in [
        ("cssni3-250K", black(), 250, 10),
        ("cssni3-450K", black(), 450, 6),
        ("cssni3-yellow", yellow(), 300, 3),
        ("cssni3-80-250K", doubled(6.13), 250, 6),
        ("cssni3-80-450K", doubled(6.19), 450, 6),
    ]:
        atoms.calc = SevenNetCalculator("7net-0")
        sample(name, atoms, kelvin, step_fs=12.5, settle_ps=3, spacing_ps=1.5, count=count)
