"""Label the corpus with the engine, into ``corpus/``. It resumes, and copies share the work.

A crystal's ideal form gives the ε∞ of its other forms. The ideal and rattled forms have their
valence bands localized group by group, as in ``bands``, and the others all together, as in ``run``.
"""

import time
from dataclasses import replace

from experiments.geometries.corpus_materials import Form, forms
from experiments.study import HERE
from koopnet.core.errors import KoopnetError, collected_warnings
from koopnet.core.files import write_atomically
from koopnet.engine.calculation import Calculation
from koopnet.engine.preparation import prepare_crystal
from koopnet.engine.record import Record
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.record_file import load_record, save_record

FOLDER = HERE / "corpus"
SETTINGS = EngineSettings(revision=2, screening="response")


def label(form: Form) -> Record:
    if form.supercell is None:
        return Calculation(form.atoms, SETTINGS).run()
    ideal = FOLDER / form.material / "ideal.safetensors"
    known = load_record(ideal, crystal=True).response.eps_inf if ideal.exists() else None
    settings = replace(SETTINGS, eps_inf=known)
    split = None if form.name in ("sheared", "mixed") else 1.0
    crystal = prepare_crystal(form.atoms, settings, form.supercell, 1e-4)
    return Calculation(crystal, settings, split_eV=split).run()


def main() -> None:
    for form in forms():
        path = FOLDER / form.material / f"{form.name}.safetensors"
        claim, refusal = path.with_suffix(".claim"), path.with_suffix(".refused")
        waits = form.supercell and any(path.parent.glob("ideal.claim"))
        if path.exists() or refusal.exists() or claim.exists() or waits:
            continue
        write_atomically(claim, "Delete this if no copy of corpus.py is running.\n")
        start = time.perf_counter()
        try:
            with collected_warnings() as doubts:
                result = label(form)
            save_record(result.with_doubts(doubts), path)
        except KoopnetError as error:
            write_atomically(refusal, f"{error}\n")
            doubts = [str(error)]
        finally:
            claim.unlink()
        print(form.material, form.name, f"{time.perf_counter() - start:.0f} s", *doubts, flush=True)


if __name__ == "__main__":
    main()
