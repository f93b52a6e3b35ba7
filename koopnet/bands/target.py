"""The errors of a band structure that labels must bring within the tolerance."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from koopnet.core.hamiltonian import screened
from koopnet.data import OrbitalDataset
from koopnet.engine.record import ModelErrors, Record
from koopnet.evaluation.selection import Quantities, mean_absolute
from koopnet.labelling.surrogate import Surrogate
from koopnet.models import Prediction

_EDGE, _SHOWN = 0.3, 14.0  # eV from the gap
_UNSEEN = 0.2  # the weight of the levels that lie deeper than those


class BandTarget:
    """The gap and the mean level of a crystal, as functions of its inequivalent orbitals' α.

    Attributes:
        orbitals: (c,), the indices of those orbitals in the record.
    """

    def __init__(self, record: Record) -> None:
        self.record = record
        self.orbitals, self._kinds = record.representatives.unique(return_inverse=True)

    def data(self, surrogate: Surrogate) -> OrbitalDataset:
        """The features of those orbitals, with the labels that the record has."""
        record = self.record
        snapshot = record.snapshot(record.system.atoms.get_chemical_formula()).without_labels()
        rows = snapshot.translations.originals[self.orbitals]
        return replace(surrogate.features([snapshot]).rows(rows), alphas=self.labels(record))

    def labels(self, record: Record) -> Tensor:
        return record.labels[self.orbitals]

    def __call__(self, prediction: Prediction) -> Quantities:
        groups, alphas = self._slopes(prediction), prediction.alphas
        # Each group counts the same in the choice of labels.
        weights = torch.cat([alphas.new_full([len(own)], len(own) ** -0.5) for own in groups])

        def error(stds: Tensor) -> float:
            return max(_errors(*(stds / weights).split(list(map(len, groups)))))

        implausible = (alphas < 2 * prediction.std) | (alphas > 1)
        return Quantities(weights[:, None] * torch.cat(groups), error, implausible)

    def completed(self, record: Record, prediction: Prediction, model: str) -> Record:
        """The record with the predicted α where it has no label, and with their errors."""
        if prediction.computed.all():
            return record
        stds = (Quantities(own).stds(prediction.covariance) for own in self._slopes(prediction))
        # Only a label may have no error, since that marks it.
        alphas = prediction.std.clamp(min=1e-9) * ~prediction.computed
        errors = ModelErrors(alphas[self._kinds], *_errors(*stds), model)
        return replace(record.with_alphas(prediction.alphas[self._kinds]), errors=errors)

    def _slopes(self, prediction: Prediction) -> list[Tensor]:
        """∂ε/∂α (m, c) of all levels by their weights, and of those at each band edge."""
        record, occupied = self.record, self.record.occupied
        levels, slopes = levels_of(record, prediction.alphas[self._kinds])
        slopes = slopes @ one_hot(self._kinds).to(slopes)
        top, bottom = levels[:, occupied].max(), levels[:, ~occupied].min()
        weights = torch.where(levels > top - _SHOWN, 1.0, _UNSEEN)
        edges = occupied & (levels > top - _EDGE), ~occupied & (levels < bottom + _EDGE)
        return [(weights[..., None] * slopes).flatten(0, 1), *(slopes[edge] for edge in edges)]


def levels_of(record: Record, alphas: Tensor) -> tuple[Tensor, Tensor]:
    """KI's levels (K, n) in half the zone, block by block, and their slopes (K, n, n) in α."""
    mesh, levels = record.supercell, []
    slopes = alphas.new_zeros(len(mesh.half), len(alphas), len(alphas))
    whole = record.dft + screened(record.potentials, record.exchange, alphas)
    for part, blocks in zip(record.blocks, record.corrections(), strict=True):
        hamiltonian, potential = (
            mesh.to_k(m.double())[mesh.half] for m in (whole[:, part, part], blocks)
        )
        energies, vectors = torch.linalg.eigh((hamiltonian + hamiltonian.mH) / 2)
        slopes[:, part, part] = (vectors.mH @ potential * vectors.mT).real
        levels.append(energies)
    return torch.cat(levels, dim=1), slopes


def _errors(levels: Tensor, top: Tensor, bottom: Tensor) -> tuple[float, float]:
    """The gap's standard deviation and the levels' mean error, from each level's deviation."""
    return float(top.max() + bottom.max()), mean_absolute(levels)
