"""What is known to be wrong with a crystal that an earlier algorithm made.

Algorithm 2 began to check the Wannier functions, 3 converged ε∞ around a narrow gap, and 4 turned
apart the states that mix where a polar crystal's gap closes. 5 mended the forces of ``thermal``.
6 has other couplings from exchange, and the band edges of a cell's whole zone.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from koopnet.engine.record import Record
from koopnet.engine.wannier.checks import Fault, coupling_faults, localization_faults

_CLOSED = 0.3  # eV, below which the gap was lifted


def known_errors(record: Record) -> Iterator[str]:
    """The record's known errors, each as the end of a sentence."""
    if record.algorithm < 2 and (fault := next(_faults(record), None)):
        yield f"{fault.cause}. Its gap can be wrong by over 1 eV"
    if record.algorithm >= 4:
        return
    (top, bottom), k_points = _edges(record), record.supercell.k_points
    narrowest = k_points[(bottom - top).argmin()]
    at_corner = (narrowest.abs() == 0.5).all() and (bottom - top).min() < _gap(top, bottom) + 0.01
    if record.algorithm < 3 and record.response.dielectric is not None and at_corner:
        yield "its ε∞ may be far too high, and its gap at the zone's corner 0.2 eV too narrow"
    has_polar_axis = record.system.symmetry.cartesian.mean(0).abs().max() > 1e-3
    if has_polar_axis and _gap(top, bottom) < _CLOSED:
        yield "its band edges may mix occupied and empty states. Its gap may be 0.7 eV too narrow"


def _edges(record: Record) -> tuple[Tensor, Tensor]:
    """The base functional's highest occupied and lowest empty level at each k-point of the mesh."""
    matrices, n = record.supercell.to_k(record.dft), record.n_occupied
    occupied, empty = map(torch.linalg.eigvalsh, (matrices[:, :n, :n], matrices[:, n:, n:]))
    return occupied[:, -1], empty[:, 0]


def _gap(top: Tensor, bottom: Tensor) -> float:
    return float(bottom.min() - top.max())


def _faults(record: Record) -> Iterator[Fault]:
    sums, n = record.bloch_sums(), record.n_occupied
    for filling, part in (("occupied", slice(n)), ("empty", slice(n, None))):
        yield from localization_faults(record.system, filling, [values[part] for values in sums])
    yield from coupling_faults(record.system, record.corrections()[1])
