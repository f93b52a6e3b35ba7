"""Label the corpus with the engine, into ``corpus/``. It resumes, and copies share the work.

No relaxation depends on ε∞, which would take a third of the time. So a closed shell gets a rough
one, and a crystal's ideal form gives that of its rattled one. Coefficients are rounded, so that
they compress well. That moves no feature by over 0.1%.
"""

import gc
import time
from dataclasses import replace
from pathlib import Path

import torch

from experiments.geometries.corpus_materials import Form, forms
from experiments.study import HERE
from koopnet.engine.calculation import Calculation
from koopnet.engine.preparation import prepare, prepare_crystal
from koopnet.engine.record import Record
from koopnet.engine.response.dielectric import dielectric_tensor
from koopnet.engine.scf.cell import solve_cell
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.record_file import load_record, save_record
from koopnet.engine.system.crystal import supercell_of_width
from koopnet.engine.system.system import System
from koopnet.engine.wannier.orbitals import Orbitals
from koopnet.runtime.errors import KoopnetError, collected_warnings
from koopnet.storage.files import write_atomically

FOLDER = HERE / "corpus"
SETTINGS = EngineSettings(spin_orbit=False)
_STEP = 2**-12


def prepared(form: Form) -> System:
    if not form.width:
        return prepare(form.atoms, SETTINGS)
    symmetry = prepare_crystal(form.atoms, SETTINGS, 1).symmetry
    return prepare_crystal(form.atoms, SETTINGS, supercell_of_width(symmetry, form.width).repeats)


def label(form: Form) -> Record:
    system, ideal = prepared(form), FOLDER / form.material / "ideal.safetensors"
    if system.polarized or not system.periodic:
        return Calculation(system, SETTINGS, whole_zone=False).run()

    def dielectric(ground: GroundState, orbitals: Orbitals) -> torch.Tensor:
        if not system.crystal and ideal.exists():
            return load(ideal).response.dielectric
        medium = None if system.crystal else calculation.medium
        return dielectric_tensor([ground], [orbitals], medium, rough=True)

    (ground,) = solve_cell(system, SETTINGS, insulator=True)
    calculation = Calculation(
        ground.system, SETTINGS, ground=ground, dielectric=dielectric, whole_zone=False
    )
    return calculation.run()


def load(path: Path) -> Record:
    return load_record(path, crystal=path.stem == "ideal")


def rounded(record: Record) -> Record:
    parts = torch.view_as_real(record.coefficients.cfloat()).div(_STEP).round().mul(_STEP)
    coefficients = (
        torch.view_as_complex(parts) if record.coefficients.is_complex() else parts[..., 0]
    )
    return replace(record, coefficients=coefficients.contiguous())


def main() -> None:
    for form in forms():
        path = FOLDER / form.material / f"{form.name}.safetensors"
        claim, refusal = path.with_suffix(".claim"), path.with_suffix(".refused")
        waits = form.name == "rattled" and any(path.parent.glob("ideal.claim"))
        if path.exists() or refusal.exists() or claim.exists() or waits:
            continue
        write_atomically(claim, "Delete this if no copy of corpus.py is running.\n")
        start = time.perf_counter()
        try:
            with collected_warnings() as warnings:
                result = label(form)
            save_record(rounded(result).with_warnings(warnings), path)
        except KoopnetError as error:
            write_atomically(refusal, f"{error}\n")
            warnings = [str(error)]
        finally:
            claim.unlink()
            gc.collect()  # the calculation and its callback hold each other
        print(
            form.material, form.name, f"{time.perf_counter() - start:.0f} s", *warnings, flush=True
        )


if __name__ == "__main__":
    main()
