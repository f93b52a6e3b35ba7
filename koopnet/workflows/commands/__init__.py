"""The table of commands.

A command ``NAME`` is the module ``NAME.py`` here, with a dataclass ``Settings`` and a function
``run(job, settings)``, and the file ``conf/NAME.yaml``, which has a key for each of those settings.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Command:
    """What the command line must know without importing torch.

    Attributes:
        purpose: One line, for ``--help``.
        inputs: The settings that are paths to read. The output may not overlap them.
        resumes: For a command that writes in place, the file that marks an output to go on with.
    """

    purpose: str
    inputs: tuple[str, ...] = ("data.path",)
    resumes: str | None = None


_MODEL_AND_DATA = ("checkpoint", "data.path")

COMMANDS = {
    "screen": Command(
        "every α of a koopmans run, from the labels it has", _MODEL_AND_DATA, "plan.json"
    ),
    "compare": Command("try every learner, with learning curves and a report"),
    "train": Command("fit one learner, or sweep over many with -m"),
    "evaluate": Command("measure a model's errors on labelled snapshots", _MODEL_AND_DATA),
    "predict": Command("α, eigenvalues and gaps for new snapshots", _MODEL_AND_DATA),
    "suggest": Command("rank the orbitals most worth computing next", _MODEL_AND_DATA),
    "featurize": Command("compute descriptors into a features.h5"),
    "run": Command(
        "from a trajectory file to gaps, with the built-in engine",
        ("trajectory", "cells", "topology", "checkpoint"),
        "run.json",
    ),
    "bands": Command(
        "from a crystal structure to its band structure",
        ("structure", "checkpoint"),
        "crystal.json",
    ),
    "thermal": Command(
        "a crystal's gap and spectral function at some temperatures",
        ("structure", "trajectory", "phonons", "cells", "topology", "checkpoint"),
        "thermal.json",
    ),
}
