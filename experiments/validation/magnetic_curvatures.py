"""NiO's screened curvatures in kcw.x, in koopnet's reading of that run, and in the engine.

All three screen the same Wannier functions, to second order and without the term at q = 0. The
engine has other pseudopotentials, so it takes the combinations of its own states that are nearest.
Its kernel is the LDA's, so the run is also screened with that one.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from experiments.geometries.magnets import MAGNETS
from experiments.study import HERE, save
from experiments.validation import espresso
from koopnet.core.plane_wave_run import PlaneWaveRun, Waves
from koopnet.engine.calculation import Calculation
from koopnet.engine.other_codes.cell import PlaneWaveCell
from koopnet.engine.other_codes.electrons import own_electrons
from koopnet.engine.other_codes.second_order import curvatures
from koopnet.engine.preparation import prepare
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.symmetry import Symmetry
from koopnet.engine.wannier.orbitals import Orbitals
from koopnet.engine.wannier.reversed import nearest_orbitals
from koopnet.engine.xc import LDA
from koopnet.io.kcw.layout import find_runs
from koopnet.io.kcw.run import KcwRun
from koopnet.numerics.grid import resampled
from koopnet.numerics.units import HARTREE

FOLDER = HERE / "runs" / "magnets" / "NiO-kcw"
ATOMS, MESH, COUNTS = MAGNETS["NiO"].atoms, (2, 2, 2), (24, 2)
# Of spin up, by their numbers in kcw.x.
ORBITALS = {25: "Ni e_g, empty", 5: "Ni e_g, occupied", 14: "Ni t_2g, minority", 18: "O 2p"}
INDICES = [number - 1 for number in ORBITALS]


def projections(spin: int) -> list[list[str]]:
    """Wannier90's, of the occupied and the empty functions."""
    sites = ["f={:.6f},{:.6f},{:.6f}:".format(*x) for x in ATOMS.get_scaled_positions()]
    full, open_, *oxygens = np.array(sites)[[spin, 1 - spin, 2, 3]]
    occupied = [f"{full}s;p;d", f"{open_}s;p;dxy;dxz;dyz", *(f"{site}s;p" for site in oxygens)]
    return [occupied, [f"{open_}dz2;dx2-y2"]]


def of_kcw() -> np.ndarray:
    """(2, orbitals) in eV, the screened and the unscreened curvatures."""
    espresso.wannier_functions(FOLDER, ATOMS, MESH, list(map(projections, (0, 1))), COUNTS)
    texts = (espresso.kcw(FOLDER, "screen", 0, MESH, COUNTS, orbital) for orbital in ORBITALS)
    found = [re.findall(r" relaxed =\s*(\S+)\s*unrelaxed =\s*(\S+)", text)[-1] for text in texts]
    return HARTREE / 2 * np.array(found, float).T


def of_screen(run: PlaneWaveRun, kernel: str) -> np.ndarray:
    def sums(spin: int) -> list[Waves]:
        return [Waves(g, rows[[] if spin else INDICES]) for g, rows in run.sums(spin)]

    cell = PlaneWaveCell(replace(run, sums=sums, xc=kernel))
    hartree, xc, charge, spin = curvatures(cell, own_electrons(PlaneWaveCell(run)), cell)
    return HARTREE * np.array([hartree + xc - charge - spin, hartree + xc])


def of_engine(run: PlaneWaveRun) -> np.ndarray:
    def localize(ground: GroundState) -> Orbitals:
        rows = []
        for index in range(sum(COUNTS)):
            function = run.function(ground.system.spin, index)
            function = function * function.square().sum().sgn().sqrt().conj()  # which is real
            rows.append(resampled(function.real, ground.system.whole.shape).flatten().float())
        return nearest_orbitals(ground, torch.stack(rows))[0]

    settings = EngineSettings(screening="second_order", tolerance=1e-5)
    system = replace(prepare(ATOMS, settings), supercell=run.supercell, crystal=True)
    system = replace(system, shape=Symmetry.of(system.atoms).fitted(system.shape))
    engine = Calculation(system, settings, localize=localize)
    found = engine.screening.curvatures(torch.tensor(INDICES), engine.medium, solve=True)
    return HARTREE * np.array([found.frozen - found.relaxation, found.frozen])


if __name__ == "__main__":
    results = {"kcw": of_kcw()}
    run = KcwRun(*find_runs(FOLDER)).plane_waves()
    results |= {"screen": of_screen(run, run.xc), "screen_lda": of_screen(run, LDA.name)}
    results |= {"engine": of_engine(run)}
    table = {"orbital": list(ORBITALS.values())}
    for name, (screened, unscreened) in results.items():
        table |= {f"{name}_screened": screened, f"{name}_unscreened": unscreened}
    save("magnetic_curvatures", pd.DataFrame(table))
