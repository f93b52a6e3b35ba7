"""A perfect supercell, as ``run`` computes it, beside ``bands`` on that mesh.

Usage: python -m experiments.validation.cell_size ['MATERIAL REPEATS' ...]. It resumes.
"""

import sys

import koopnet
from experiments.study import resumable
from experiments.validation.measured_gaps import structure

CELLS = ["Si 2", "BN 2", "LiF 2", "Ar 2", "AlP 2", "LiH 3", "C 3", "AlP 3", "C 4"]


def solve(name: str) -> dict:
    material, repeats = name.split()
    bands = koopnet.calculate_bands(structure(material), int(repeats))
    cell = koopnet.calculate(bands.record.system.whole.atoms)
    n, points = int(cell.occupied.sum()), (cell.hamiltonian, *cell.hamiltonian.off_gamma)
    edges = (own.eigenvalues(cell.alphas)[n - 1 : n + 1].tolist() for own in points)
    tops, bottoms = zip(*edges, strict=True)
    return {
        "atoms": len(cell.atoms),
        "bands_gap": bands.gap,
        "run_gap": min(bottoms) - max(tops),
        "run_gap_at_gamma": bottoms[0] - tops[0],
        "bands_eps_inf": bands.eps_inf,
        "run_eps_inf": cell.convention.eps_inf,
    }


print(resumable("cell_size", sys.argv[1:] or CELLS, solve).round(3).to_string(index=False))
