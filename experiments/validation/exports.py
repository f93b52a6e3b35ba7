"""How closely the exported tight-binding model follows the bands, and the electrons' masses.

It runs ``koopnet bands`` with the default settings, and resumes.
"""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

from ase.build import bulk

from experiments.study import resumable
from experiments.validation.measured_gaps import structure
from koopnet.cli.main import main
from koopnet.engine.storage.crystal_folder import CrystalFolder

CRYSTALS = {name: structure(name) for name in ("Si", "C", "MgO", "AlN_wz", "GaAs")} | {
    "InP": bulk("InP", "zincblende", 5.869),
    "CdTe": bulk("CdTe", "zincblende", 6.481),
}


def compute(name: str) -> dict:
    with TemporaryDirectory() as folder:
        CRYSTALS[name].write(path := Path(folder, "crystal.xyz"))
        main(["bands", f"structure={path}", f"output={(output := path.with_name('out'))}"])
        errors = json.loads((output / "summary.json").read_text())["tight_binding_error_eV"]
        bands = CrystalFolder(output).bands()
        return errors | {
            "gap": bands.gap,
            "electron_masses": json.dumps([m.mass for m in bands.masses if m.edge == "cbm"]),
            "megabytes": (output / "ki_hr.dat").stat().st_size / 1e6,
        }


if __name__ == "__main__":
    print(resumable("exports", CRYSTALS, compute).round(3).to_string(index=False))
