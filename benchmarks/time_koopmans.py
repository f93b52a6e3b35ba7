"""Times `koopmans` 1.2.0, from XML densities to their coefficients. Runs in its own environment.

Usage: time_koopmans.py FOLDER SIDE ORBITALS. It prints the seconds taken.
"""

import sys
import time
from pathlib import Path

import numpy as np
from ase_koopmans.cell import Cell
from koopmans.bands import Band
from koopmans.files import LocalFile
from koopmans.ml import compute_decomposition, precompute_parameters_of_radial_basis

folder, side, count = Path(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3])
start = time.perf_counter()
for name, values in zip(
    ("alphas", "betas"), precompute_parameters_of_radial_basis(6, 6, 0.5, 4.0), strict=True
):
    (folder / f"{name}.npy").write_bytes(values.tobytes())
compute_decomposition(
    n_max=6,
    l_max=6,
    r_min=0.5,
    r_max=4.0,
    r_cut=side,
    total_density_xml=LocalFile(folder / "total.xml"),
    orbital_densities_xml=[LocalFile(folder / f"{index}.xml") for index in range(count)],
    bands=[Band(index + 1) for index in range(count)],
    cell=Cell(side * np.eye(3)),
    wannier_centers=np.full((count, 3), side / 2),
    alpha_file=LocalFile(folder / "alphas.npy"),
    beta_file=LocalFile(folder / "betas.npy"),
)
print(time.perf_counter() - start)
