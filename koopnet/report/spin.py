"""What a report says of spin: the magnetic moments, and the gap of each spin."""

import statistics
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from koopnet.core.spin import SPINS
from koopnet.models import Prediction
from koopnet.report.tables import Table

if TYPE_CHECKING:
    from koopnet.engine.system.moments import Moments

_MOST_ATOMS = 40


def moment_frame(moments: Mapping[str, "Moments"]) -> pd.DataFrame:
    """One row for each atom of each snapshot, by the snapshots' names."""
    frames = []
    for name, own in moments.items():
        atoms = {"snapshot": name, "atom": range(1, len(own.symbols) + 1), "element": own.symbols}
        values = {"moment_muB": own.shares.numpy(), "in_sphere_muB": own.in_spheres.numpy()}
        frames.append(pd.DataFrame(atoms | {key: x.round(4) + 0.0 for key, x in values.items()}))
    return pd.concat(frames, ignore_index=True)


def moment_table(name: str, moments: "Moments") -> Table:
    frame = moment_frame({name: moments})
    largest = frame.loc[frame.moment_muB.abs().nlargest(_MOST_ATOMS).index].sort_index()
    rows = [
        [str(atom), element, f"{share:z.2f}", f"{inside:z.2f}"]
        for _, atom, element, share, inside in largest.itertuples(index=False)
    ]
    caption = (
        f"The {'largest ' * (len(rows) < len(frame))}magnetic moments of {name} in μB, as each "
        "atom's share of the whole and within the sphere that pw.x draws around it"
    )
    return Table(caption, ["atom", "element", "moment", "in its sphere"], rows)


def moment_summary(moments: "Moments") -> dict[str, Any]:
    values = {"total": moments.shares.sum(), "absolute": moments.absolute}
    values |= {"atoms": moments.shares, "in_spheres": moments.in_spheres}
    return {key: (x.double().round(decimals=3) + 0.0).tolist() for key, x in values.items()}


def moment_sentence(name: str, moments: "Moments") -> str:
    index = int(moments.shares.abs().round(decimals=3).argmax())
    return (
        f"The total moment of {name} is {moments.shares.sum():z.0f} μB, and the largest on an atom "
        f"is {moments.shares[index].abs():.2f} μB, on {moments.symbols[index]}."
    )


def spin_gaps(predictions: Sequence[Prediction]) -> dict[str, dict[str, float]]:
    """The mean KI and DFT gap in eV of each spin that has one."""
    result = {}
    for spin, name in enumerate(SPINS):
        gaps = []
        for p in predictions:
            if p.info.hamiltonian and p.data.spin.any() and "gap" in (edges := p.edges(spin)):
                gaps.append((edges["gap"].value, p.dft_gap_of(spin)))
        if gaps:
            means = map(statistics.fmean, zip(*gaps, strict=True))
            result[name] = dict(zip(("mean", "dft"), means, strict=True))
    return result


def spin_gap_sentences(gaps: Mapping[str, Mapping[str, float]]) -> list[str]:
    parts = [f"{gap['mean']:.2f} eV for spin {name}" for name, gap in gaps.items()]
    return [f"Within one spin, the KI gap is {' and '.join(parts)}."] if parts else []
