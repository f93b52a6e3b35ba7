"""What a CIF's sites hold, and whether that is what its formula says."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from ase.data import atomic_numbers

from koopnet.io.structures.cif_text import Block
from koopnet.io.structures.values import element_of, partly_occupied, readings
from koopnet.runtime.errors import KoopnetError

_HYDROUS = re.compile(r"(?i)wat|o-?h(?![a-z])|ow(?![a-z])|h2o")  # mineralogists' names for oxygen
_MIXTURE = re.compile(r"0?\.\d[\d()]*[A-Z]")  # as in 0.8Nb + 0.2Zr
_ORGANIC = [[symbol] for symbol in "HCNOPS"]
_ROUNDING = 0.02  # of an element's share of the formula


def formula_of(block: Block) -> dict[str, float]:
    """The file's own, or nothing if it has none that can be read."""
    # A structural formula may have a dot or a star before its water of hydration.
    structural = re.sub(r".*[.*?].*", "", block.text("_chemical_formula_structural"))
    text = re.sub(
        r"(?<!\S)\d*[-+](?!\S)|[,~]", " ", block.text("_chemical_formula_sum") or structural
    )
    if " " in text.strip() and (text.isupper() or text.islower()):  # as in 'SI O2'
        text = " ".join(
            word.capitalize() if element_of(word) != word and len(element_of(word)) == 2 else word
            for word in text.split()
        )
    groups: list[Counter[str]] = [Counter()]
    for token, factor in re.findall(r"([A-Z][a-z]?|\S)\s*(\d+\.?\d*|\.\d+)?", text):
        if token in "([":
            groups.append(Counter())
            continue
        closes = token in ")]" and len(groups) > 1
        if not closes and element_of(token) not in readings(token):
            return {}
        for symbol, number in (groups.pop() if closes else {element_of(token): 1}).items():
            groups[-1][symbol] += number * float(factor or 1)  # type: ignore[assignment]
    return dict(+groups[0]) if len(groups) == 1 else {}


def symbols_of(
    types: Sequence[str], labels: Sequence[str], formula: Mapping[str, float]
) -> list[str]:
    """Each site's element, from its type or else its label. A name that tells none is kept."""

    stems = {re.match(r"[A-Za-z]*", label)[0] for label in labels}  # type: ignore[index]
    # Among nothing but symbols in capitals, CA is calcium. Beside HB or Cl, it may be a carbon.
    plain = all(stem.isupper() and element_of(stem) in readings(stem) for stem in stems)

    def symbol(name: str, is_type: bool) -> str:
        if _MIXTURE.match(name):
            raise partly_occupied(f"the site '{name[:40]}'")
        if _HYDROUS.match(name):
            return "O"
        if is_type and element_of(name) in atomic_numbers:
            return element_of(name)
        if listed := [reading for reading in readings(name) if reading in formula]:
            return listed[0]
        if name[:2].isupper() and readings(name)[1:] in _ORGANIC and name[:2] not in ("SI", "CL"):
            return element_of(name) if plain else name
        tagged = re.match(r"([A-Z][a-z]?)[A-Z](?![A-Za-z])", name)  # as in OA or SiT
        return tagged[1] if tagged and readings(name)[:1] == [tagged[1]] else element_of(name)

    return [symbol(kind or label, bool(kind)) for kind, label in zip(types, labels, strict=True)]


def check_hydrogens(block: Block, names: Sequence[str], symbols: Sequence[str]) -> None:
    """X-rays hardly see hydrogen, so many files only say which atoms carry it."""
    attached = any(block.numbers("_atom_site_attached_hydrogens", 0))
    if "H" not in symbols and (attached or any(map(_HYDROUS.match, names))):
        raise KoopnetError(
            "its sites carry hydrogen atoms that have no positions, so a part of its formula is "
            "missing. Add them, or take a structure from neutron diffraction."
        )


def check_formula(symbols: Sequence[str], formula: Mapping[str, float]) -> None:
    """Check the stated formula against the ``symbols`` of the whole cell."""
    found = Counter(symbols)
    if not formula or not found.keys() <= atomic_numbers.keys():
        return
    scale = len(symbols) / sum(formula.values())
    elements = formula.keys() | found.keys()
    if all(abs(found[e] - scale * formula.get(e, 0)) <= _ROUNDING * found[e] for e in elements):
        return
    stated, held = (" ".join(f"{e}{n:g}" for e, n in sorted(c.items())) for c in (formula, found))
    advice = "A site is missing or partly occupied, or the symmetry does not suit the coordinates."
    if missing := sorted(formula.keys() - found.keys()):
        names = " or ".join("hydrogen" if symbol == "H" else symbol for symbol in missing)
        advice = f"No site has {names}."
    raise KoopnetError(
        f"its formula is {stated}, but its sites give a cell of {held}. {advice} If the sites are "
        "right, correct the formula."
    )


def stated_sizes(block: Block, formula: Mapping[str, float]) -> set[int]:
    """The number of atoms in the cell. Some programs give the whole cell's formula, and Z too."""
    units, size = block.number("_cell_formula_units_z", 0), sum(formula.values())
    return {round(units * size), round(size)} if units and size else set()
