"""The geometry.in of FHI-aims."""

from pathlib import Path

import numpy as np

from koopnet.io.md.frame import Frame, Frames, only
from koopnet.io.structures import companions
from koopnet.io.structures.values import frame_of, nuclide_of, number, triples, words
from koopnet.io.text import stream_lines
from koopnet.runtime.errors import KoopnetError


def split(path: Path) -> Frames:
    frame = _parse(words(stream_lines(path)))
    if path.name.startswith("geometry.in"):
        companions.add_control(path, frame.atoms)
    yield only(frame)


def _parse(rows: list[list[str]]) -> Frame:
    vectors, sites, guesses = [], [], list[dict[str, float]]()
    for keyword, *rest in rows:
        match keyword := keyword.lower():
            case "lattice_vector":
                vectors.append(rest)
            case "atom" | "atom_frac" if len(rest) >= 4:
                sites.append((keyword == "atom_frac", rest[:3], rest[3]))
                guesses.append({})
            case "atom" | "atom_frac":
                raise KoopnetError(f"atom {len(sites) + 1} needs three coordinates and an element")
            case "initial_moment" | "initial_charge" if guesses:
                guesses[-1][keyword] = number(" ".join(rest), keyword)
            case "pseudocore" | "multipole":
                raise KoopnetError(f"it has a {keyword}, which is a charge but no atom")
    positions = triples([site[1] for site in sites], "atoms")
    cell = triples(vectors, "lattice_vector", 3) if vectors else None
    if (scaled := np.array([site[0] for site in sites])).any():
        if cell is None:
            raise KoopnetError("atom_frac needs three lattice_vector lines")
        positions[scaled] = positions[scaled] @ cell
    moments, charges = (
        [g.get(f"initial_{key}", 0) for g in guesses] for key in ("moment", "charge")
    )
    frame = frame_of([nuclide_of(site[2]) for site in sites], positions, cell, moments)
    if any(charges):
        frame.atoms.set_initial_charges(charges)
    return frame
