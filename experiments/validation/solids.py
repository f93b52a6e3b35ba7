"""The engine on solids from H to Bi, with no settings, against pw.x's gap in the same cell.

It resumes, and takes about an hour on one core.
"""

import ase.io

from experiments.study import HERE, edges, resumable
from koopnet.engine.calculation import Calculation
from koopnet.engine.settings import EngineSettings
from koopnet.numerics.units import HARTREE
from koopnet.runtime.errors import collected_warnings

textbook = ase.io.read(HERE.parent / "tests/data/solids.xyz", ":")
others = ase.io.read(HERE / "geometries/periodic-table.xyz", ":")
cells = {atoms.info["name"]: atoms for atoms in [*textbook, *others]}


def solve(name: str) -> dict:
    with collected_warnings() as warnings:
        record = Calculation(cells[name], EngineSettings(couplings="ki", spin_orbit=False)).run()
    (top, bottom), (dft_top, dft_bottom) = edges(record), edges(record, 0)
    response = record.response
    empty = HARTREE / 2 * response.unscreened[record.n_occupied :]
    return {
        "form": cells[name].info.get("form", "textbook"),
        "pw_gap": cells[name].info["pbe_gap"],
        "dft_gap": dft_bottom - dft_top,
        "ki_gap": bottom - top,
        "eps_inf": response.eps_inf,
        "alpha_min": record.alphas.min().item(),
        "alpha_max": record.alphas.max().item(),
        # An orbital that fails to localize stands out by a low unscreened shift.
        "empty_shift_min": empty.min().item(),
        "empty_shift_median": empty.median().item(),
        "warning": "; ".join(warnings),
    }


table = resumable("solids", cells, solve).set_index("name")
error = (table.dft_gap - table.pw_gap).abs()
print(error.groupby(table.form).agg(["count", "mean", "max"]).round(3))
print(table.loc[error > 0.15, ["pw_gap", "dft_gap"]], table.refused.dropna(), sep="\n")
