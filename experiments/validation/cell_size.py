"""How a crystal's KI gap and ε∞ converge with the size of its cell. It resumes."""

import numpy as np
import torch
from ase.build import bulk, make_supercell

from experiments.study import edges, resumable
from koopnet.engine.calculation import Calculation
from koopnet.engine.settings import EngineSettings

CRYSTALS = {
    "Ar": bulk("Ar", a=5.26),
    "C": bulk("C", a=3.567),
    "MgO": bulk("MgO", "rocksalt", 4.213),
}
CUBE = np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1]])
# By the number of primitive cells: simple, face-centred and body-centred cubic supercells.
SUPERCELLS = {4: CUBE, 8: 2 * np.eye(3), 16: CUBE @ CUBE, 32: 2 * CUBE}
SIZES = {"Ar": [4, 8, 16, 32], "MgO": [4, 8, 16], "C": [4, 32]}


def solve(name: str) -> dict:
    crystal, size = name.split()
    calculation = Calculation(
        make_supercell(CRYSTALS[crystal], SUPERCELLS[int(size)]), EngineSettings()
    )
    record = calculation.run(label=False)
    # Orbitals that are alike in both curvature and uncoupled response share one calculation.
    marks = torch.stack([record.response.curvature, record.response.uncoupled[:, 0, 0]], dim=1)
    first = (torch.cdist(marks, marks) < 1e-3).double().argmax(1)
    record = calculation.run(first.unique().tolist())
    record.alphas[:] = record.alphas[first]
    (top, bottom), (dft_top, dft_bottom) = edges(record), edges(record, 0)
    return {
        "atoms": len(record.system.atoms),
        "empty_orbitals": len(record.alphas) - record.n_occupied,
        "dft_gap": dft_bottom - dft_top,
        "ki_gap": bottom - top,
        "valence_shift": top - dft_top,
        "conduction_shift": bottom - dft_bottom,
        "eps_inf": record.response.eps_inf,
    }


names = [f"{crystal} {size}" for crystal, sizes in SIZES.items() for size in sizes]
print(resumable("cell_size", names, solve).round(3).to_string(index=False))
