"""The ``data-file-schema.xml`` that pw.x writes."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from koopnet.io.iotk import read_xml
from koopnet.io.md.frame import Frame, Frames, only
from koopnet.io.structures.espresso import starting_moments
from koopnet.io.structures.values import element_of, frame_of, nuclide_of, number, triples
from koopnet.numerics.units import BOHR
from koopnet.runtime.errors import KoopnetError


def split(path: Path) -> Frames:
    yield only(_parse(read_xml(path)))


def _parse(root: Element) -> Frame:
    """The last geometry, with the final moments or, failing those, the starting ones."""
    if (output := root.find("output")) is None:
        raise KoopnetError("it has no <output>, so pw.x has not ended")

    def vectors(path: str) -> np.ndarray:
        return BOHR * triples([(e.text or "").split() for e in output.iterfind(path)], path)

    def value(parent: Element, path: str) -> float:
        return number(parent.findtext(path, "0"), path)

    sites = "atomic_structure/atomic_positions/atom"
    labels = [site.attrib["name"] for site in output.iterfind(sites)]
    species = {entry.attrib["name"]: entry for entry in output.iterfind("atomic_species/species")}
    spins = "true" in (output.findtext(f"magnetization/{name}") for name in ("lsda", "noncolin"))
    system = {"nspin": 1 + spins} | {
        f"starting_magnetization({kind})": value(entry, "starting_magnetization")
        for kind, entry in enumerate(species.values(), start=1)
    }
    kinds = [list(species).index(label) + 1 for label in labels]
    moments = starting_moments(system, list(map(element_of, labels)), kinds)
    final = [e.text or "" for e in output.iterfind("magnetization/*/SiteMagnetization")]
    if spins and len(final) == len(labels):
        moments = np.array([text.split() for text in final], dtype=float).reshape(len(final), -1)
        moments = moments[:, 0] if moments.shape[1] == 1 else moments
    return frame_of(
        list(map(nuclide_of, labels)),
        vectors(sites),
        vectors("atomic_structure/cell/*"),
        moments,
        BOHR,
        [value(species[label], "mass") for label in labels],
        charge=value(root, "input/bands/tot_charge"),
        tot_magnetization=value(root, "input/bands/tot_magnetization"),
        functional=output.findtext("dft/functional", "").strip()
        + " + U" * bool(output.findall("dft/dftU")),
    )
