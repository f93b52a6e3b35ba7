"""The sentences that open a report."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

from koopnet.core.material import small_cell_warnings
from koopnet.models import Model, Prediction
from koopnet.models.uncertainty.suspects import Suspect
from koopnet.numerics.statistics import correlation_factor


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def training_phrase(model: Model) -> str:
    entries = model.provenance["snapshots"]
    phrase, materials = count(len(entries), "snapshot"), {e.get("composition") for e in entries}
    phrase += f" of {len(materials)} materials" * (len(materials) > 1)
    if prior := model.provenance.get("prior"):
        return f"{prior['materials']} materials" + f", and then on {phrase}" * bool(entries)
    return phrase


def error_phrase(metrics: Mapping[str, Any]) -> str:
    if "eigenvalues_meV" not in metrics:
        return f"{metrics['alpha']['mae']:.4f} in α"
    gap = f" and {metrics['gap_meV']['mae']:.1f} meV in the gap" if "gap_meV" in metrics else ""
    return f"{metrics['eigenvalues_meV']['mae']:.1f} meV in the eigenvalues{gap}"


def coverage_sentence(metrics: Mapping[str, Any]) -> str:
    table = metrics["calibration"]
    return (
        f"The 95% intervals cover {table['alpha'][table['nominal'].index(0.95)]:.0%} of the ab "
        "initio α."
    )


def flag_sentence(predictions: Sequence[Prediction]) -> str:
    flagged = [p.info.name for p in predictions if p.flagged]
    if not flagged:
        return "No snapshot is flagged as outside the training distribution."
    names = ", ".join(flagged[:5]) + ", …" * (len(flagged) > 5)
    return (
        f"Do not trust {len(flagged)} of {count(len(predictions), 'snapshot')}, flagged as outside "
        f"the training distribution: {names}. `koopnet suggest` ranks the labels that would help."
    )


def suspect_sentences(suspects: Sequence[Suspect], treatment: str) -> list[str]:
    if not suspects:
        return []
    verb = "was" if len(suspects) == 1 else "were"
    return [
        f"{count(len(suspects), 'suspect label')} {verb} {treatment}.",
        *(f"Warning: {suspect}" for suspect in suspects[:5]),
    ]


def mean_gap(predictions: Sequence[Prediction]) -> dict[str, float]:
    """The mean gap in eV. The sampling error allows for the correlation of successive snapshots."""
    gaps = [edges["gap"] for p in predictions if "gap" in (edges := p.edges())]
    if not gaps:
        return {}
    values = [gap.value for gap in gaps]
    # Errors of the model are shared between snapshots, so they are not taken to average out.
    result = {
        "mean": statistics.fmean(values),
        "dft": statistics.fmean(p.dft_gap for p in predictions if p.dft_gap is not None),
        "model_error": statistics.fmean(gap.std for gap in gaps),
    }
    if all(p.info.material and p.info.material.cell for p in predictions):
        found = (p.edges(at_gamma=True) for p in predictions)
        result["at_gamma"] = statistics.fmean(own["gap"].value for own in found if "gap" in own)
    if len(values) > 1:
        independent = statistics.stdev(values) / math.sqrt(len(values))
        result["sampling_error"] = independent * correlation_factor(values)
    return result


def gap_sentence(predictions: Sequence[Prediction], method_error: float | None = None) -> str:
    snapshots = count(len(predictions), "snapshot")
    if not (gap := mean_gap(predictions)):
        return (
            f"Predicted α for {snapshots}. "
            "A gap needs a Hamiltonian with occupied and empty states."
        )
    errors = "".join(
        f" ± {gap[key]:.3f} ({key.replace('_', ' ')})"
        for key in ("sampling_error", "model_error")
        if gap.get(key)
    )
    if (materials := len({p.info.composition for p in predictions})) > 1:
        snapshots += f" of {materials} different materials"
    text = (
        f"The mean KI gap of {snapshots} is {gap['mean']:.3f}{errors} eV, "
        f"and the DFT gap {gap['dft']:.3f} eV."
    )
    if method_error:
        text += (
            " Those digits serve to compare snapshots. Beside experiment, the KI gap is "
            f"{gap['mean']:.1f} ± {method_error:.1f} eV."
        )
    return text


def cell_sentences(predictions: Sequence[Prediction]) -> list[str]:
    """A sentence, if a gap was given for a cell that is too small."""
    materials = (p.info.material for p in predictions if p.info.hamiltonian)
    return [f"Note that {warning}" for warning in small_cell_warnings(filter(None, materials))]
