"""A frame's elements, from its labels and from what the user says."""

from collections.abc import Mapping, Sequence

from ase.data import chemical_symbols

from koopnet.io.labels import ISOTOPES, NO_ATOM, check_symbol, elements_of, without_isotopes
from koopnet.io.md.frame import Frame
from koopnet.runtime.errors import KoopnetError

_NUCLIDES = {*chemical_symbols[1:], *ISOTOPES}


def symbols_of(
    frame: Frame, elements: Sequence[str] | Mapping[str, str] | None, kind: str
) -> list[str]:
    """Each atom's element, or D or T. ``kind`` names the format in messages."""
    labels = list(frame.atoms.symbols if frame.labels is None else frame.labels)
    types = frame.atoms.info.get("types") or labels
    if isinstance(elements, Mapping):
        given = {str(key): check_symbol(value) for key, value in elements.items()}
        labels = [t if t in given else label for t, label in zip(types, labels, strict=True)]
        _check_named(frame, [label for label in labels if label not in given], kind)
        return elements_of(labels, frame.residues, given, frame.letters)
    if elements is None:
        _check_named(frame, labels, kind)
        return elements_of(labels, frame.residues, None, frame.letters)

    if not isinstance(elements, Sequence):
        raise KoopnetError(f"elements={elements} must be a list, such as [O,H]")
    listed = list(map(check_symbol, elements.split(",") if isinstance(elements, str) else elements))
    if all(t.isdecimal() and int(t) > 0 for t in types):
        numbers = list(map(int, types))
        if max(numbers) <= len(listed):
            return [listed[number - 1] for number in numbers]
        if frame.are_types:
            raise KoopnetError(f"it has type {max(numbers)}, and elements= lists {len(listed)}")
    if not any(labels) and len(listed) == len(labels):
        return listed
    if any(labels):
        _check_named(frame, labels if frame.are_symbols else [], kind)
        symbols = elements_of(labels, frame.residues, None, frame.letters)
        if set(without_isotopes(symbols)) <= {*without_isotopes(listed), NO_ATOM}:
            return symbols
        raise KoopnetError(
            f"it names its atoms {', '.join(dict.fromkeys(labels))}, against elements={listed}. "
            "To rename them, write elements='{NAME: SYMBOL}'."
        )
    raise KoopnetError(f"{kind} has no types, so elements= must list all {len(labels)} atoms")


def _check_named(frame: Frame, labels: Sequence[str], kind: str) -> None:
    if "" in labels:
        raise KoopnetError(
            f"{kind} names no elements. Give a file with the same atoms as topology=FILE, "
            "or list one for each atom as elements=[O,H,H,...]."
        )
    for label in labels if frame.are_symbols else ():
        if label not in _NUCLIDES and not (frame.are_types and label.isdecimal()):
            raise KoopnetError(
                f"the atom name '{label}' does not tell its element. "
                f"Say which it is with elements='{{{label}: SYMBOL}}'."
            )
    numbers = sorted({int(label) for label in labels if label.isdecimal()})
    # 1, 2, 3 are far more often types than hydrogen, helium and lithium.
    if numbers and (frame.are_types or numbers == list(range(1, len(numbers) + 1))):
        raise KoopnetError(
            f"its atoms have the numeric types {str(numbers[:10])[1:-1]}, and no elements. "
            "Give those in the order of the types, as in elements=[O,H]."
        )
