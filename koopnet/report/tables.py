"""Tables for the terminal, for the report and for CSV files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import rich.box
import rich.table
from rich.console import Console
from rich.text import Text

from koopnet.core.material import Material
from koopnet.core.spin import SPINS
from koopnet.data.dataset import SnapshotInfo
from koopnet.models import Prediction
from koopnet.storage.files import write_atomically

_HEADINGS = {"eigenvalues_meV": "all", "vbm_meV": "VBM", "cbm_meV": "CBM", "gap_meV": "gap"}


@dataclass(frozen=True)
class Table:
    """Text, ready to be shown. The first column names the rows."""

    caption: str
    header: list[str]
    rows: list[list[str]]

    def print(self) -> None:
        table = rich.table.Table(
            title=Text(self.caption), box=rich.box.SIMPLE_HEAD, padding=(0, 1, 0, 0)
        )
        for index, heading in enumerate(self.header):
            table.add_column(Text(heading), justify="right" if index else "left", overflow="fold")
        for row in self.rows:
            table.add_row(*map(Text, row))
        console = Console()
        (console if console.is_terminal else Console(width=200)).print(table)


def error_table(
    rows: Sequence[tuple[str, int, Mapping[str, Any]]], where: str, features: Sequence[str] = ()
) -> Table:
    """The paper's Table 1, from (model, training snapshots, metrics) and each row's features."""
    names = [name for name in _HEADINGS if any(name in metrics for *_, metrics in rows)]
    energies = (f"{_HEADINGS[n]}\n{s}" for n in names for s in ("mean", "max"))
    header = ["model", "n", "α\nmean", *energies]
    body = [
        [model, str(size), f"{metrics['alpha']['mae']:.4f}"]
        + [f"{metrics[n][s]:.1f}" if n in metrics else "" for n in names for s in ("mae", "max")]
        for model, size, metrics in rows
    ]
    if features:
        header, body = [*header, "features"], [[*a, b] for a, b in zip(body, features, strict=True)]
    return Table(
        f"Absolute errors {where} after n training snapshots (energies in meV)", header, body
    )


def edge_table(predictions: Sequence[Prediction], limit: int) -> Table:
    rows = []
    for p in predictions[:limit]:
        edges = p.edges()
        energies = [
            f"{edges[n].value:.3f}" + f" ± {edges[n].std:.3f}" * (not p.computed.all())
            if n in edges
            else ""
            for n in ("vbm", "cbm", "gap")
        ]
        dft = "" if p.dft_gap is None else f"{p.dft_gap:.3f}"
        rows.append([p.info.name, origin(p), *energies, dft, "FLAGGED" * p.flagged])
    more = f" (the first {limit}; snapshots.csv has all)" * (len(predictions) > limit)
    header = ["snapshot", "its α", "VBM", "CBM", "KI gap", "DFT gap", "flag"]
    return Table(f"Band edges in eV ± one standard deviation{more}", header, rows)


def material_tables(snapshots: Sequence[SnapshotInfo]) -> list[Table]:
    """One row for each formula. A cell that changes is given as the first snapshot's."""
    groups: dict[str, list[Material]] = {}
    for material in (info.material for info in snapshots if info.material):
        groups.setdefault(material.formula, []).append(material)
    rows = []
    for formula, members in list(groups.items())[:30]:
        varies = " at first" * (len({member.cell_text for member in members}) > 1)
        values = sorted(member.density for member in members if member.density is not None)
        density = " to ".join(dict.fromkeys(f"{value:.3f}" for value in values[:1] + values[-1:]))
        rows.append([formula, str(len(members)), members[0].cell_text + varies, density])
    header = ["formula", "snapshots", "cell", "density (g/cm³)"]
    more = f" (the first {len(rows)} of {len(groups)} formulas)" * (len(groups) > len(rows))
    return [Table(f"What was computed{more}", header, rows)] if rows else []


def timing_table(seconds: pd.DataFrame) -> Table:
    """The table of times, from one row for each snapshot and one column for each step."""
    rows = [
        [str(step).replace("_", " "), str(t.count()), f"{t.mean():.2f}", f"{t.sum():.1f}"]
        for step, t in seconds.items()
    ]
    return Table("Measured time in seconds", ["step", "snapshots", "for each", "in all"], rows)


def origin(prediction: Prediction) -> str:
    if prediction.computed.all():
        return "computed"
    return "mixed" if prediction.computed.any() else "predicted"


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    write_atomically(path, frame.map(_as_text).to_csv(index=False, lineterminator="\n"))


def _as_text(cell: object) -> object:
    """A spreadsheet would run a name that starts like a formula."""
    if not isinstance(cell, str):
        return cell
    cell = cell.replace("\r", " ")
    formula = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith("\t")
    return "'" * formula + cell


def alpha_frame(predictions: Sequence[Prediction]) -> pd.DataFrame:
    frames = [
        _orbitals(p, "orbital").assign(
            alpha=p.alphas.numpy(),
            alpha_std=p.std.numpy(),
            origin=["computed" if known else "predicted" for known in p.computed],
            alpha_ab_initio=p.data.alphas.numpy(),
            novelty=p.novelty.numpy(),
            flagged=p.unfamiliar.numpy(),
        )
        for p in predictions
    ]
    return pd.concat(frames, ignore_index=True)


def eigenvalue_frame(predictions: Sequence[Prediction]) -> pd.DataFrame:
    frames = [
        _orbitals(p, "state").assign(
            eigenvalue_eV=p.eigenvalues.numpy(),
            eigenvalue_std_eV=p.eigenvalue_std.numpy(),
            origin=origin(p),
        )
        for p in predictions
        if p.info.hamiltonian
    ]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def snapshot_frame(predictions: Sequence[Prediction]) -> pd.DataFrame:
    rows = []
    for p in predictions:
        row: dict[str, object] = {"snapshot": p.info.name, "origin": origin(p)}
        row["labels"] = int(p.computed.sum())
        for name, edge in p.edges().items():
            row |= {f"{name}_eV": edge.value, f"{name}_std_eV": edge.std}
        if p.dft_gap is not None:
            row["dft_gap_eV"] = p.dft_gap
        if p.info.hamiltonian:
            row["expected_error_meV"] = p.expected_error_meV
        row |= {"flagged_orbitals": int(p.unfamiliar.sum()), "flagged": p.flagged}
        for spin, name in enumerate(SPINS if p.data.spin.any() else ()):
            if gap := p.edges(spin).get("gap"):
                row[f"gap_{name}_eV"] = gap.value
        rows.append(row)
    return pd.DataFrame(rows)


def _orbitals(prediction: Prediction, counter: str) -> pd.DataFrame:
    data = prediction.data
    numbers = {"snapshot": prediction.info.name, counter: range(1, len(data) + 1)}
    return pd.DataFrame(numbers).assign(spin=data.spin.numpy(), occupied=data.occupied.numpy())
