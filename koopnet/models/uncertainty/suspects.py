"""Labels that are probably wrong: by their calculation's own output, or by all the others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from koopnet.core.origin import Origin
from koopnet.data import OrbitalDataset
from koopnet.models.learners.gaussian_process import leave_one_out
from koopnet.runtime.errors import KoopnetError, warn

Trust = str | Sequence[str] | None

_SMALLEST = 0.011  # in α, beyond one standard deviation: less does little harm
# With the engine's estimate the prior is wide, and a false alarm costs one calculation. Without it,
# the errors of sound labels have long tails.
_DEVIATIONS = {True: 1.8, False: 7.5}
_WORTH_TUNING = 0.6  # of the limit, under the prior's own scales
_GROUP = 400  # labels that are compared with one another
_MOST_WARNINGS = 5


@dataclass(frozen=True)
class Suspect:
    """A label that is probably wrong.

    Attributes:
        snapshot: The index of its snapshot in the dataset.
        name: That snapshot's name.
        orbital: Its index in the snapshot, from 0.
        alpha: Its value.
        reason: Why it is not believed.
        origin: Its calculation, if that is known.
    """

    snapshot: int
    name: str
    orbital: int
    alpha: float
    reason: str
    origin: Origin | None

    def __str__(self) -> str:
        place = f" Look at {self.origin.folder}." if self.origin else ""
        return f"the label {self.name}:{self.orbital + 1} is suspect: {self.reason}.{place}"


def entries(suspects: Sequence[Suspect]) -> list[dict[str, object]]:
    """The suspects as JSON files list them."""
    return [
        {"snapshot": s.name, "orbital": s.orbital + 1, "alpha": s.alpha, "reason": s.reason}
        | {"folder": s.origin.folder if s.origin else None}
        for s in suspects
    ]


def without_suspects(
    data: OrbitalDataset, trust: Trust = None
) -> tuple[OrbitalDataset, list[Suspect]]:
    """The data without its suspect labels, and those. It warns of them."""
    found = _find(data, trust)
    dropped = torch.zeros_like(data.occupied)
    dropped[list(found)] = True
    _warn(suspects := list(found.values()), "It is left out. To keep it")
    return data.without_labels(dropped) if found else data, suspects


def check_labels(data: OrbitalDataset, trust: Trust = None) -> list[Suspect]:
    """The suspect labels of data that a model is measured against. It warns of them."""
    _warn(suspects := list(_find(data, trust).values()), "The errors include it. If it is right")
    return suspects


def _warn(suspects: Sequence[Suspect], consequence: str) -> None:
    for s in suspects[:_MOST_WARNINGS]:
        warn(f"{s} {consequence}, add it to data.trust.")
    if more := len(suspects[_MOST_WARNINGS:]):
        warn(f"{more} more of the labels {'is' if more == 1 else 'are'} suspect")


@torch.no_grad()
def _find(data: OrbitalDataset, trust: Trust) -> dict[int, Suspect]:
    """The suspects by their rows."""
    if trust == "all":
        return {}
    data = data.to(torch.device("cpu"))
    places = list(zip(data.snapshot.tolist(), data.orbital.tolist(), strict=True))
    origins = [data.snapshots[snapshot].origins.get(orbital) for snapshot, orbital in places]
    known, trusted = data.alphas.isfinite(), _trusted(data, trust)
    rows = (known & ~trusted).nonzero()[:, 0].tolist()
    reasons = {row: origin.fault for row in rows if (origin := origins[row]) and origin.fault}
    known[list(reasons)] = False
    trusted |= torch.tensor([bool(origin and origin.confirmed) for origin in origins]).bool()
    for group, labels in _comparable(data, known):
        own = data.rows(group).without_labels(~labels[group])
        # A trusted outlier stays, but is no judge of the others.
        reasons |= {int(group[i]): why for i, why in _outliers(own) if not trusted[group[i]]}

    def suspect(row: int) -> Suspect:
        (snapshot, orbital), alpha = places[row], float(data.alphas[row])
        name = data.snapshots[snapshot].name
        return Suspect(snapshot, name, orbital, alpha, reasons[row], origins[row])

    return {row: suspect(row) for row in sorted(reasons)}


def named(trust: Trust) -> list[tuple[str, int]]:
    """The snapshot's name and the orbital, from 1, of each entry."""
    texts = trust if isinstance(trust, list | tuple) else [trust] * (trust not in (None, "all"))
    pairs = [str(entry).rpartition(":")[::2] for entry in texts]
    if not all(name and number.isdecimal() for name, number in pairs):
        raise KoopnetError(f"data.trust={trust} must be all, or a list such as [SNAPSHOT:ORBITAL]")
    return [(name, int(number)) for name, number in pairs]


def _trusted(data: OrbitalDataset, trust: Trust) -> Tensor:
    mask = torch.zeros_like(data.occupied)
    for name, number in named(trust):
        snapshots = torch.tensor([info.name == name for info in data.snapshots]).bool()
        mask |= snapshots[data.snapshot] & (data.orbital == number - 1)
    return mask


def _comparable(data: OrbitalDataset, known: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The rows of snapshots of one material and method, and a mask of some labels among them."""
    kinds = [(info.composition, info.source, info.numerics) for info in data.snapshots]
    for kind in dict.fromkeys(kinds):
        alike = torch.tensor([other == kind for other in kinds])[data.snapshot]
        rows = (alike & known).nonzero()[:, 0]
        for part in rows.tensor_split(-(-len(rows) // _GROUP)) if len(rows) else []:
            # The unlabelled orbitals of those snapshots set the features' scales.
            group = torch.isin(data.snapshot, data.snapshot[part]).nonzero()[:, 0]
            yield group, torch.zeros_like(known).index_fill(0, part, True)


def _outliers(data: OrbitalDataset) -> Iterator[tuple[int, str]]:
    """The outliers one at a time, since a wrong label makes its neighbours look wrong too."""
    has_estimate = "estimate" in data.groups
    judges = "the other labels and the engine's estimate" if has_estimate else "the other labels"

    def judged(tuned_without: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Each label's error, its standard deviation, and its share of the limit."""
        errors, stds = leave_one_out(data, tuned_without)
        if not has_estimate:
            stds = _narrowed(stds, errors, 2 * data.snapshot + data.occupied)
        limits = torch.maximum(_SMALLEST + stds, _DEVIATIONS[has_estimate] * stds)
        return errors, stds, (errors.abs() / limits).nan_to_num(0)

    untried = torch.ones_like(data.occupied)
    for _ in range(1 + int(data.alphas.isfinite().sum()) // 4):  # most labels must be right
        errors, stds, shares = judged()
        doubtful = untried & (shares >= 1)
        if not doubtful.any() and untried.all():  # tuned scales may yet show one
            doubtful = shares > _WORTH_TUNING
        if not doubtful.any():
            return
        row = int((errors.abs() / stds).where(doubtful, 0).argmax())
        # Its own error must not widen the error bars that it is judged by.
        error, std, share = (float(v[row]) for v in judged(shares >= shares[row].clamp(max=1)))
        if share < 1:
            untried[row] = False
            continue
        alpha = float(data.alphas[row])
        yield row, f"it is {alpha:.4f}, where {judges} give {alpha - error:.4f} ± {std:.4f}"
        data = data.without_labels(torch.arange(len(data)) == row)
        if data.alphas.isnan().all():
            return


def _narrowed(stds: Tensor, errors: Tensor, blocks: Tensor) -> Tensor:
    """The deviations, narrowed as far as many labels show the prior from densities to be too wide.

    That does not hold for an orbital that is unlike the others, nor for a block that is.
    ``blocks``, (n,), has a number for each snapshot and filling.
    """
    scores = (errors / stds).abs()
    count = int(scores.isfinite().sum())

    def spread(values: Tensor) -> Tensor:
        return values.nanquantile(0.75) / 1.15  # that of a normal variable

    common = ((count * spread(scores) ** 2 + 1) / (count + 1)).sqrt()
    factors = common.repeat(len(stds))
    for block in (blocks[scores.isfinite()].bincount() >= 8).nonzero()[:, 0]:
        factors[blocks == block] = spread(scores[blocks == block]).clamp(min=common)
    return stds * factors.where(stds < 1.5 * stds.nanmedian(), factors.clamp(min=1))
