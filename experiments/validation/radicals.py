"""The ionization energies of radicals and of open-shell atoms, in eV.

Six radicals are held to vertical CCSD(T) values, at the geometries of those. The rest are held to
the measurements in NIST's CCCBDB, as ASE has them, at the geometries of the G2 set.
"""

from ase import Atoms
from ase.build import molecule
from ase.data.cccbdb_ip import IP

import koopnet
from experiments.study import resumable
from koopnet.runtime.errors import collected_warnings

_SILYL = [[0, 0, 0.4513], [0, 1.4123, 0], [1.2231, -0.7062, 0], [-1.2231, -0.7062, 0]]
RADICALS = {
    "OH": ([[0, 0, 0], [0, 0, 0.9689]], 12.98),
    "NH2": ([[0, 0, 0], [0, 0.7991, 0.6411], [0, -0.7991, 0.6411]], 12.03),
    "NO": ([[0, 0, 0], [0, 0, 1.1468]], 9.54),
    "HCO": ([[1.1159, -0.0665, 0], [0, 0, 0], [-0.6147, 1.0011, 0]], 9.18),
    "SiH3": (_SILYL, 8.80),
    "ClO": ([[0, 0, 0], [0, 0, 1.5914]], 10.95),
}
ATOMS = ["H", "Li", "B", "C", "N", "O", "F", "Na", "P"]
# Where no vertical value is listed, the ion has nearly the same geometry.
OTHERS = ["Al", "Si", "S", "Cl", "CH", "NH", "CH3", "O2", "S2"]
SETS = {"radicals": RADICALS, "atoms": ATOMS, "others": OTHERS}


def ionize(name: str) -> dict:
    if name in RADICALS:
        atoms, reference = Atoms(name, RADICALS[name][0]), RADICALS[name][1]
    else:
        atoms, reference = molecule(name), IP[name][1] or IP[name][0]
    with collected_warnings() as warnings:
        snapshot = koopnet.calculate(atoms)
    levels = snapshot.hamiltonian.eigenvalues(snapshot.alphas)
    return {
        "set": next(key for key, members in SETS.items() if name in members),
        "ki": -float(levels[snapshot.occupied].max()),
        "reference": reference,
        "warning": " ".join(warnings),
    }


if __name__ == "__main__":
    rows = resumable("radicals", [*RADICALS, *ATOMS, *OTHERS], ionize)
    print((rows.ki - rows.reference).abs().groupby(rows.set).agg(["mean", "max", "size"]))
