"""What a finished band structure shows about the trust that its gap deserves."""

from collections.abc import Sequence

import torch
from torch import Tensor

from koopnet.engine.scf.checks import SMALLEST_GAP, check_gap, no_gap
from koopnet.engine.scf.lift import TOUCHING
from koopnet.engine.system.system import System
from koopnet.runtime.errors import warn

_INNER = 0.4  # of a band edge, in d and f shells
_IONIC = 9.5  # eV; only oxides and fluorides, whose ions are light, have wider gaps
AT_REST = (
    "in so ionic a crystal, the motion of the nuclei makes a measured gap narrower than "
    "this one by up to 1 eV, even at 0 K. The error bar does not include that."
)


def check_gaps(system: System, dft: float, ki: float, lifted: float) -> None:
    """Refuse a crystal that has no gap. The gaps are in eV, and without spin-orbit coupling."""
    check_gap(system, dft if dft < -TOUCHING else lifted)
    if ki < SMALLEST_GAP:
        raise no_gap(system, f"the bands overlap in KI too (by {-ki:.2f} eV)")
    if dft < SMALLEST_GAP:
        warn(
            "the DFT gap is closed, so KI was told which bands to fill, by how they continue. That "
            "is right for a semiconductor such as InAs, but can give a semimetal a gap too."
        )


def check_order(gap: float, inversion: float) -> None:
    """KI has corrected the states by the filling that they have without spin-orbit coupling."""
    if gap < SMALLEST_GAP or inversion > 1:
        warn(
            "spin-orbit coupling closes the KI gap, or turns its edges over. KI has corrected the "
            "bands in the order that they have without it, so do not rely on this gap."
        )


def check_character(shells: Sequence[str], at_edges: Tensor) -> None:
    """Most of the benchmark's large errors are those of edges that are made of d states."""
    inner = torch.tensor([shell[-1] in "df" for shell in shells])
    edges = "top of the valence band", "bottom of the conduction band"
    found = [
        f"{shares.sum():.0%} of the {edge} is in d or f shells, mostly {shells[shares.argmax()]}"
        for edge, shares in zip(edges, at_edges * inner, strict=True)
        if shares.sum() > _INNER
    ]
    if found:
        warn(f"{', and '.join(found)}. Such a gap can be off by 1 eV, well beyond its error bar.")


def check_nuclei(system: System, gap: float) -> None:
    if gap > _IONIC and len(system.basis) > 1:
        warn(AT_REST)
