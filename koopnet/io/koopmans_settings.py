"""The settings in a ``koopmans`` JSON input, with the meaning that ``koopmans`` gives them."""

import contextlib
import json
from pathlib import Path
from typing import Any

from ase import Atoms

from koopnet.io.text import read_text

Input = dict[str, Any]

_LARGEST = 10**7  # bytes; the summaries that koopmans writes are larger, and no inputs
_PARSED_BLOCKS = ("workflow", "atoms", "kpoints", "ml", "plotting")
_FLAGS = {"f": False, "false": False, "t": True, "true": True}


def load_input(path: Path) -> Input | None:
    """The input of ``koopmans``, or nothing if the file is none."""
    try:
        content = json.loads(read_text(path)) if path.stat().st_size < _LARGEST else None
    except (OSError, ValueError):
        return None
    if not isinstance(content, dict):
        return None
    for name in _PARSED_BLOCKS:
        if isinstance(block := content.get(name), dict):
            content[name] = {key: _value(value) for key, value in block.items()}
        elif name in content or name in ("workflow", "atoms"):
            return None
    return content


def _value(value: Any) -> Any:
    """A block's value, where a text stands for the flag, number or list that it spells."""
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            return _FLAGS[value.lower()] if value.lower() in _FLAGS else json.loads(value)
    return value


def block_of(content: Any, *keys: str) -> dict[str, Any]:
    """The mapping under those keys, one within the other, or an empty one."""
    for key in keys:
        content = content.get(key) if isinstance(content, dict) else None
    return content if isinstance(content, dict) else {}


def kcp_settings(content: Input) -> dict[str, Any]:
    """kcp.x's settings, which may each stand alone, in kcp.x's block, or in its namelist's."""
    shared = block_of(content, "calculator_parameters")
    own = block_of(shared, "kcp")
    blocks = [shared, own, *(block_of(own, name) for name in own)]
    return {key.lower(): value for block in blocks for key, value in block.items()}


def k_grid(content: Input, atoms: Atoms) -> list[int]:
    """The k-point grid.

    If the atoms are periodic, kcp.x works in a supercell of this many cells.
    """
    block = block_of(content, "kpoints")
    if block.get("gamma_only") or not atoms.pbc.all():
        return [1, 1, 1]
    return [int(count) for count in block.get("grid") or [1, 1, 1]]
