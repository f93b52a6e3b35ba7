"""What ``run``, ``screen`` and ``bands`` add to their output when the spins differ."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from koopnet.report.page import Sections
from koopnet.report.spin import (
    moment_frame,
    moment_sentence,
    moment_summary,
    moment_table,
    spin_gap_sentences,
)
from koopnet.report.tables import write_csv

if TYPE_CHECKING:
    from koopnet.engine.system.moments import Moments


class Magnetism(NamedTuple):
    """What a report says of the spins. All three parts are empty for a closed shell."""

    summary: dict[str, Any]
    sentences: list[str]
    sections: Sections


def write_magnetism(
    folder: Path, gaps: Mapping[str, Mapping[str, float]], moments: Mapping[str, "Moments"]
) -> Magnetism:
    """Write the ``moments`` of all snapshots. The rest of the output has those of the first."""
    result = Magnetism({"spin_gaps_eV": gaps} if gaps else {}, spin_gap_sentences(gaps), {})
    if moments:
        write_csv(folder / "moments.csv", moment_frame(moments))
        name, first = next(iter(moments.items()))
        result.summary["moments_muB"] = moment_summary(first)
        result.sentences.append(moment_sentence(name, first))
        result.sections["Magnetic moments"] = [moment_table(name, first)]
    return result
