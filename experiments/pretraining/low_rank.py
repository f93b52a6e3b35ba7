"""What the low-rank response adds to a predicted snapshot's time, and what it loses."""

from dataclasses import replace

import ase.io

import koopnet
from experiments.geometries.corpus_crystals import crystals
from experiments.study import HERE, resumable
from koopnet.data import Resources
from koopnet.engine.calculation import Calculation
from koopnet.engine.settings import EngineSettings
from koopnet.runtime.progress import timed


def cell(name: str) -> ase.Atoms:
    if name in crystals():
        (atoms := crystals()[name].repeat(2)).rattle(0.05, seed=0)
        return atoms
    return ase.io.read(HERE / "geometries" / f"{name}.xyz", 0)


def compared(name: str) -> dict[str, float]:
    """ε∞ is given, which makes the rest of the snapshot as quick as it can be."""
    model = koopnet.load_model("pretrained")
    calculation = Calculation(cell(name), EngineSettings(eps_inf=2))
    cheap = calculation.run(False, "cheap")
    seconds, snapshot = dict(cheap.seconds), cheap.snapshot(name)
    with timed(seconds, "features"):
        data = koopnet.featurize([snapshot], model.descriptor, Resources(cache=False))
    added = seconds.pop("uncoupled")

    response = replace(calculation.run(False).response, low_rank=None)
    exact = replace(cheap, response=response).snapshot(name)
    ours, theirs = (snapshot.hamiltonian.eigenvalues(model.predict(s)) for s in (data, exact))
    return {
        "electrons": cheap.system.electrons,
        "without": sum(seconds.values()),
        "low_rank": added,
        "exact": calculation.seconds["uncoupled"] - added,
        "moved_meV": 1000 * (ours - theirs).abs().mean().item(),
    }


if __name__ == "__main__":
    resumable("pretrained_low_rank", ["liquid16", "MgO", "water32"], compared)
