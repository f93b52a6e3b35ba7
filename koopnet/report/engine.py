"""What a report says about the engine's own choices and warnings."""

import re
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

from koopnet.core.response import Response

_USES = "The correction for periodic images uses ε∞ ="


def dielectric_summary(responses: Sequence[Response]) -> dict[str, Any]:
    """The ε∞ behind the image correction. Empty for molecules, which need none."""
    if not (periodic := [response for response in responses if response.madelung]):
        return {}
    values = [response.eps_inf for response in periodic]
    return {
        "origin": "given" if periodic[0].dielectric is None else "computed",
        "mean": statistics.fmean(values),
        "min": min(values),
        "max": max(values),
    }


def dielectric_sentences(summary: Mapping[str, Any]) -> list[str]:
    if not summary:
        return []
    low, high = (f"{summary[key]:.2f}" for key in ("min", "max"))
    if summary["origin"] == "given":
        return [f"{_USES} {summary['min']:g}, as given."]
    value = low if low == high else f"{low} to {high}"
    return [f"{_USES} {value}, computed for each snapshot's own cell."]


def warning_sentences(warnings: Mapping[str, Sequence[str]]) -> list[str]:
    """A sentence for each kind of warning, with the numbers of the first snapshot that gave it."""
    kinds: dict[str, list[tuple[str, str]]] = {}
    for name, messages in warnings.items():
        for message in messages:
            kinds.setdefault(re.sub(r"[\d.]+", "", message), []).append((name, message))
    return [
        f"{name}{f' and {len(rest)} more' * bool(rest)}: {message}"
        for (name, message), *rest in kinds.values()
    ]
