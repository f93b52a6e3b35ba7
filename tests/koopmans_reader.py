"""What koopmans makes of some inputs. It runs in koopmans' own environment, and prints JSON."""

import contextlib
import json
import os
import sys
from pathlib import Path

from koopmans.io import read
from koopmans.settings import Wannier90SettingsDict
from koopmans.workflows import KoopmansDSCFWorkflow


def understood(path):
    os.chdir(path.parent)
    parsed = read(path.name)
    parsed._run_sanity_checks()
    for block in parsed.projections:  # koopmans checks these only when it gets to Wannier90
        Wannier90SettingsDict(projections=block.projections)
    workflow = KoopmansDSCFWorkflow.fromparent(parsed)
    bands, kcp = workflow.bands, workflow.calculator_parameters["kcp"]
    return {
        "workflow": type(parsed).__name__,
        "computes": workflow.parameters.calculate_alpha,
        "solved": [b.spin * bands.n_bands[0] + b.index - 1 for b in bands.to_solve],
        "alphas": bands.alphas,
        "positions": workflow.atoms.positions.tolist(),
        "cell": workflow.atoms.cell.tolist(),
        "periodic": bool(workflow.atoms.pbc.all()),
        "isolated": bool(workflow.parameters.mt_correction),
        "eps_inf": workflow.parameters.eps_inf,
        "pseudopotentials": sorted(p.filename.name for p in workflow.pseudopotentials.values()),
        **{key: kcp.get(key) for key in ("ecutwfc", "passop", "maxiter")},
    }


answers = []
with contextlib.redirect_stdout(sys.stderr):
    for name in sys.argv[1:]:
        try:
            answers.append(understood(Path(name)))
        except Exception as error:
            answers.append({"error": repr(error)})
print(json.dumps(answers))
