"""Error bars for any learner, from its errors on training snapshots that it did not see.

The covariance is a sum of the learner's own, or else of independent errors, and of errors that
orbitals have in common. Those do not average out of a level that spreads over many orbitals.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from koopnet.data import OrbitalDataset
from koopnet.models.base import Learner, scales_by_filling
from koopnet.models.folds import CrossValidation
from koopnet.models.uncertainty.prediction import edge_weights
from koopnet.runtime.errors import KoopnetError

# Each term's log-normal prior: the median without and with a learner's covariance, and the width.
_PRIOR = {
    "own": (0.5, 1.0, 0.5),
    "filling": (0.1, 0.03, 1.5),
    "both": (0.03, 0.01, 1.5),
    "alike": (0.3, 0.05, 1.5),
    "edges": (0.5, 0.5, 1.0),
}
_ONE_SNAPSHOT = 2.5  # folds within it see none of the variance between snapshots
_SAMPLES = 2048
_MOST_WEIGHT = 40  # independent errors; more would outrun the samples
_ENOUGH_ORBITALS, _ENOUGH_SNAPSHOTS = 1500, 8  # held out, after which no further fold is fitted

State = dict[str, Tensor]


def fit_errors(validation: CrossValidation, own: bool) -> State:
    """The error model: the RMS ``errors`` (2,) of each filling, and the terms' ``scales``.

    The scales are posterior means, so few snapshots give wider intervals.
    """
    data = validation.data.to(torch.device("cpu"))
    try:
        pieces = list(_held_out(validation))
    except KoopnetError:
        pieces = []
    state = scales_by_filling(data) | {"errors": _typical_errors(pieces, data)}
    medians, widths = data.alphas.new_tensor(list(_PRIOR.values())).T[[int(own), 2]]
    normal = torch.quasirandom.SobolEngine(len(medians), scramble=True, seed=0).draw(_SAMPLES)
    scales = medians * (torch.special.ndtri(normal.double()) * widths).exp()
    # A learner's own covariance is too narrow for all its data sooner than for a fold's part.
    scales[:, 0].clamp_(min=float(own))
    losses = scales.new_zeros(_SAMPLES)
    for errors, variances in _observations(pieces, state):
        expected = variances @ scales.T + 1e-30
        each = (errors.square()[:, None] / expected + expected.log()).mean(0) / 2
        # A snapshot's errors are far from independent, and the gap matters as much as all α.
        losses += each * min(len(errors), 3 * len(pieces), _MOST_WEIGHT)
    scales = torch.softmax(-losses, 0) @ scales
    if len(data.snapshots) == 1 and not own:
        scales[1:] *= _ONE_SNAPSHOT
    return state | {"scales": scales}


def error_covariance(state: State, data: OrbitalDataset, own: Tensor | None) -> Tensor:
    """The covariance (n, n) of the errors, given the learner's own."""
    terms = zip(state["scales"], _terms(state, data, own), strict=True)
    return sum((scale * term for scale, term in terms), torch.zeros(()).double())


def _terms(state: State, data: OrbitalDataset, own: Tensor | None) -> Iterator[Tensor]:
    filling, materials = (~data.occupied).long(), data.materials()
    errors, same = state["errors"][filling], filling[:, None] == filling
    yield errors.square().diag() if own is None else own
    products = errors[:, None] * errors * (materials[:, None] == materials)
    # A fold cannot tell a snapshot's common error from the model's bias, so each gets half.
    common = products * (1 + (data.snapshot[:, None] == data.snapshot)) / 2
    yield common * same
    yield common
    points = (data.features.detach() - state["mean"][filling]) * state["gain"][filling]
    yield products * same * (points @ points.T)
    shares = torch.cat([_edge_shares(one) for one in data.by_snapshot()])
    yield products * same * shares[:, None] * shares


def _edge_shares(data: OrbitalDataset) -> Tensor:
    """Each orbital's part in its filling's band edge, (n,). Those have the lowest transitions."""
    hamiltonian, alphas = data.snapshots[0].hamiltonian, torch.zeros_like(data.unrelaxed)
    if hamiltonian is None or len(data) != data.snapshots[0].n_orbitals:
        return alphas
    edges = edge_weights(hamiltonian.eigenvalues(alphas), data.occupied)
    rows = torch.stack([row for name, row in edges.items() if name != "gap"])
    slopes = (rows @ hamiltonian.jacobian(alphas)).abs()
    return (slopes / slopes.sum(1, keepdim=True).clamp(min=1e-12)).sum(0)


_Piece = tuple[OrbitalDataset, Tensor, Tensor | None]  # a snapshot, its errors, their covariance


def _held_out(validation: CrossValidation) -> Iterator[_Piece]:
    orbitals = snapshots = 0
    for held, fitted in validation:
        for data in validation.data.rows(held).by_snapshot():
            yield _piece(fitted, data)
            orbitals, snapshots = orbitals + len(data), snapshots + 1
        if orbitals >= _ENOUGH_ORBITALS and snapshots >= _ENOUGH_SNAPSHOTS:
            return


def _piece(fitted: Learner, data: OrbitalDataset) -> _Piece:
    errors, own = (fitted.predict(data) - data.alphas).detach(), fitted.covariance(data)
    own = None if own is None else own.detach().cpu().double()
    return data.to(torch.device("cpu")), errors.cpu().double(), own


def _typical_errors(pieces: list[_Piece], data: OrbitalDataset) -> Tensor:
    """The RMS error of each filling. Without any fold, it is the spread of α itself."""
    errors, occupied = data.alphas - data.alphas.mean(), data.occupied
    if pieces:
        errors = torch.cat([errors for _, errors, _ in pieces])
        occupied = torch.cat([piece.occupied for piece, *_ in pieces])
    both = errors.square().nanmean() if len(errors) > 1 else errors.new_tensor(0.1**2)
    squares = torch.stack([errors[mask].square().nanmean() for mask in (occupied, ~occupied)])
    return squares.where(~squares.isnan(), both).nan_to_num(0.1**2).sqrt().clamp(min=1e-6)


def _observations(pieces: list[_Piece], state: State) -> Iterator[tuple[Tensor, Tensor]]:
    """The errors (q,) of α, the levels and the edges, and each term's variances (q, terms)."""
    kinds: dict[str, list[Tensor]] = {}
    for data, errors, own in pieces:
        terms = torch.stack(list(_terms(state, data, own)))
        for kind, rows in _quantities(data).items():
            table = torch.column_stack([rows @ errors, ((rows @ terms) * rows).sum(2).T])
            kinds.setdefault(kind, []).append(table[table.isfinite().all(1)])
    for table in map(torch.cat, kinds.values()):
        if len(table):
            yield table[:, 0], table[:, 1:]


def _quantities(data: OrbitalDataset) -> dict[str, Tensor]:
    """How each quantity depends on one snapshot's α, as rows."""
    info, rows = data.snapshots[0], {"alpha": torch.eye(len(data)).double()}
    if info.hamiltonian is None or len(data) < info.n_orbitals:
        masks = [mask for mask in (data.occupied, ~data.occupied) if mask.sum() > 1]
        return rows | ({"levels": torch.stack(masks).double()} if masks else {})
    slopes, levels = (
        f(data.alphas) for f in (info.hamiltonian.jacobian, info.hamiltonian.eigenvalues)
    )
    edges = torch.stack(list(edge_weights(levels, data.occupied).values()))
    return rows | {"levels": slopes, "edges": edges @ slopes}
