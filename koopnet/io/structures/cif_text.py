"""The syntax of CIF, through gemmi: from text to each block's columns."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

import gemmi

from koopnet.io.structures import values
from koopnet.runtime.errors import KoopnetError

_TYPOGRAPHY = str.maketrans("−–—‐‑‘’“”", "-----''\"\"")
_STRUCTURAL = re.compile(
    r"data_|_(cell|atom_site|chemical_formula|symmetry|(magnetic_)?space_group)"
)
# With any stray full stop after a number, as at the end of a sentence.
_UNCERTAINTY = re.compile(r"(\(\d*\.?\d*\)?)*\.?$")
_LIST = re.compile(r"(?<!\S)\[[^][']*\](?!\S)")  # of CIF 2, which gemmi does not read
_UNQUOTED_PAIR = re.compile(r"""^(\s*_\S+\s+)([^\s'"#_;](?:(?!\s[_#]).)*\s[^\s#_]\S*)\s*$""")
_UNQUOTED_OPERATION = re.compile(
    r"(?i)^(\s*(?:\d+\s+)?)([-+xyz][-+xyz\d/. ]*|\d/\d[-+xyz ]+)((?:,[-+xyz\d/. ]+){2,3})$"
)


class Block:
    """Tags are in lower case, with an underscore for the dot of the newer dictionaries."""

    def __init__(self, block: gemmi.cif.Block) -> None:
        self._columns: dict[str, list[str]] = {}
        for item in block:
            if isinstance(item.pair, tuple | list):
                self._add(item.pair[0], [item.pair[1]])
            elif item.loop:
                cells, width = item.loop.values, item.loop.width()
                for index, tag in enumerate(item.loop.tags):
                    self._add(tag, cells[index::width])

    def column(self, *tags: str) -> list[str]:
        """The column of the first tag with any value. A value that is unknown is an empty text."""
        return next((column for tag in tags if any(column := self._columns.get(tag, []))), [])

    def text(self, *tags: str) -> str:
        return next(iter(self.column(*tags)), "")

    def numbers(self, tag: str, default: float | None = None) -> list[float]:
        """A column's numbers without their uncertainties.

        The ``default`` stands in for unknown values.
        """
        texts = [_UNCERTAINTY.sub("", text) for text in self.column(tag)]
        if default is None and not all(texts):
            raise KoopnetError(f"a value of {tag} is unknown, written as ? or a dot")
        return [values.number(text or default, tag) for text in texts]

    def number(self, tag: str, default: float | None = None) -> float:
        if (found := next(iter(self.numbers(tag, default)), default)) is None:
            raise KoopnetError(f"it has no {tag}")
        return found

    def _add(self, tag: str, column: list[str]) -> None:
        texts = [gemmi.cif.as_string(value).strip() for value in column]
        texts = [text * (text not in ("?", ".")) for text in texts]
        self._columns.setdefault(tag.lower().replace(".", "_"), texts)


def blocks_of(lines: Iterable[str]) -> list[Block]:
    lines = [re.sub(r"[^\t -~]", "?", line.rstrip().translate(_TYPOGRAPHY)) for line in lines]
    # Left as they are, operations with spaces in them would be three values each.
    lines = [_UNQUOTED_OPERATION.sub(r"\1'\2\3'", line) for line in lines]
    with suppress(ValueError, RuntimeError):
        return _parsed(lines)
    try:
        return _parsed(list(_quoted(_structural(lines))))
    except (ValueError, RuntimeError) as error:
        line = re.match(r"\w*:(\d+)", str(error))
        cause = "look for an open quote, or a value without a tag"
        if "number of values" in str(error):
            cause = "the values of a loop do not fill its rows"
        where = f" at line {line[1]}" if line else ""
        raise KoopnetError(f"its CIF syntax is broken{where}: {cause}") from None


def _parsed(lines: list[str]) -> list[Block]:
    text = "\n".join([*lines, ""])
    # A file that was cut from a larger one may lack its heading.
    heading = "" if re.search(r"(?im)^\s*data_", text) else "data_ "
    return list(map(Block, gemmi.cif.read_string(heading + text, check_level=0)))


def _structural(lines: Iterable[str]) -> Iterator[str]:
    """The text without all that says nothing of the structure, where a slip does no harm."""
    kept, in_text, held = True, False, list[str]()
    for line in lines:
        in_text ^= line.startswith(";")
        word = "" if in_text else line.strip().lower()
        word = word if word == "loop_" else word.removeprefix("loop_").lstrip()
        if word == "loop_":  # whose first tag decides
            yield from [""] * len(held)
            held = [line]
            continue
        if held and not word.startswith("_"):
            held.append("")
            continue
        if word.startswith(("_", "data_")):
            kept = bool(_STRUCTURAL.match(word))
        yield from (own * kept for own in [*held, line])
        held = []


def _quoted(lines: Iterable[str]) -> Iterator[str]:
    """The line with the quotes that hand-written and magnetic files leave out."""
    in_text = False
    for line in lines:
        in_text ^= line.startswith(";")
        if not in_text and "'" not in line and '"' not in line:
            line = _UNQUOTED_PAIR.sub(r"\1'\2'", line)
            line = line if "'" in line else _LIST.sub(r"'\g<0>'", line)
        yield line
