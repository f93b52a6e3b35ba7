"""A perfect supercell at Γ, as ``run`` computes it, beside ``bands`` on that mesh. It resumes."""

from experiments.study import edges, resumable
from experiments.validation.measured_gaps import structure
from koopnet.engine.calculation import Calculation
from koopnet.engine.preparation import prepare_crystal
from koopnet.engine.settings import EngineSettings

CELLS = ["C 2", "Si 2", "BN 2", "LiF 2", "Ar 2", "AlP 2", "LiH 3", "MgO 2", "AgBr 2", "C 3"]


def solve(name: str) -> dict:
    material, repeats = name.split()
    crystal = prepare_crystal(structure(material), settings := EngineSettings(), int(repeats))
    row: dict = {"atoms": len(crystal.whole.atoms)}
    for command, system in (("bands", crystal), ("run", crystal.whole.atoms)):
        top, bottom = edges(record := Calculation(system, settings).run())
        row |= {f"{command}_gap": bottom - top, f"{command}_eps_inf": record.response.eps_inf}
    return row


print(resumable("cell_size", CELLS, solve).round(3).to_string(index=False))
