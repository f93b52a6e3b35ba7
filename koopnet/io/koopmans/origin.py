"""Which of the JSON files near a ``koopmans`` run is the input that it was made from."""

import contextlib
import copy
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from koopnet.core.geometry_match import is_supercell
from koopnet.io.koopmans_settings import Input, block_of, k_grid, kcp_settings, load_input
from koopnet.io.text import numbers
from koopnet.io.trajectory import read_trajectory
from koopnet.runtime.errors import KoopnetError, collected_warnings, warn

_LEFT_BEHIND = (".bib", ".pkl", ".kwf")  # by koopmans, under the name of the input that it ran
_INTENSIVE, _EXTENSIVE = ("ecutwfc", "ecutrho"), ("tot_charge", "tot_magnetization")


class Method(NamedTuple):
    """What a calculation shows of its input.

    Attributes:
        screening: ``dscf`` or ``dfpt``.
        functionals: Those that the input may name, its own first.
        settings: As the code took them.
    """

    screening: str
    functionals: tuple[str, ...]
    settings: Mapping[str, str]


class InputFinder:
    """The search for a snapshot's input.

    It reads each file once, however many snapshots lie beside it.
    """

    def __init__(self) -> None:
        self._candidates: dict[Path, list[_Candidate]] = {}

    def find(
        self, folder: Path, method: Method, atoms: Atoms, meaning: Callable[[Input], Any]
    ) -> Input | None:
        """The input behind one snapshot, with that snapshot's atoms if it has several.

        Args:
            folder: The snapshot's. Its input lies in it or beside it.
            method: An input must agree with it.
            atoms: Those of the whole supercell.
            meaning: What is needed of the input. If several files fit, they must agree in that.
        """
        nearby = [c for parent in (folder, folder.absolute().parent) for c in self._in(parent)]
        objections = {candidate: candidate.objection(method, atoms) for candidate in nearby}
        fitting = [candidate for candidate in nearby if objections[candidate] is None]
        if nearby and not fitting:
            warn(f"{nearby[0].path} is not the input of this run: {objections[nearby[0]]}")
        fitting = [c for c in fitting if c.frame(atoms) is not None] or fitting
        fitting = [c for c in fitting if c.path.parent == folder.absolute()] or fitting
        fitting = [c for c in fitting if c.was_run] or fitting
        contents = [candidate.for_snapshot(atoms) for candidate in fitting]
        for other, content in zip(fitting[1:], contents[1:], strict=True):
            if meaning(content) != meaning(contents[0]):
                warn(
                    f"both {fitting[0].path} and {other.path.name} could be the input of this run, "
                    "and they differ. Move away the one that is not."
                )
                return None
        return contents[0] if contents else None

    def _in(self, folder: Path) -> list["_Candidate"]:
        if (folder := folder.absolute()) not in self._candidates:
            paths = []
            with contextlib.suppress(OSError):
                paths = sorted(folder.glob("[!.]*.json"))
            found = [_Candidate(path, content) for path in paths if (content := load_input(path))]
            self._candidates[folder] = found
        return self._candidates[folder]


class _Candidate:
    def __init__(self, path: Path, content: Input) -> None:
        self.path, self.content = path, content
        self.was_run = any(path.with_suffix(suffix).exists() for suffix in _LEFT_BEHIND)
        self.has_snapshots = "snapshots" in block_of(content, "atoms", "atomic_positions")

    @cached_property
    def frames(self) -> list[Atoms]:
        """The input's frames, or nothing if they cannot be read, as when their file is gone."""
        with contextlib.suppress(KoopnetError), collected_warnings():
            return read_trajectory(self.path)
        return []

    @cached_property
    def _positions(self) -> np.ndarray:
        return np.array([f.positions for f in self.frames if len(f) == len(self.frames[0])])

    def frame(self, atoms: Atoms) -> Atoms | None:
        """The one whose supercell those atoms are. koopmans keeps one cell for all frames."""
        if not self.frames:
            return None
        cell = atoms.cell.array / np.array(k_grid(self.content, atoms))[:, None]
        # One atom rules out nearly all of a long trajectory.
        offsets = ((self._positions - atoms.positions[0]) @ np.linalg.inv(cell) + 0.5) % 1 - 0.5
        for positions in self._positions[(abs(offsets).max(2) < 0.01).any(1)]:
            frame = Atoms(self.frames[0].numbers, positions, cell=cell, pbc=atoms.pbc)
            if is_supercell(atoms, frame):
                return frame
        return None

    def objection(self, method: Method, atoms: Atoms) -> str | None:
        """How it differs from the calculation, if it does."""
        try:
            return self._other_method(method, atoms) or self._other_atoms(atoms)
        except (TypeError, ValueError, KoopnetError):
            return "koopmans could not have read its settings"

    def _other_method(self, method: Method, atoms: Atoms) -> str | None:
        workflow = self.content["workflow"]
        screening, functionals, _ = method
        # Only kcw.x keeps its orbitals if it computes no α.
        screens = screening == "dfpt" or workflow.get("calculate_alpha", True)
        if workflow.get("method", "dscf") != screening or not screens:
            return f"it computes no α by {screening.upper().replace('DSCF', 'ΔSCF')}"
        if (functional := workflow.get("functional", "ki")) not in functionals:
            return f"its functional is {functional}, and the run's is {functionals[0].upper()}"
        settings, cells = kcp_settings(self.content), math.prod(k_grid(self.content, atoms))
        for key in (key for key in (*_INTENSIVE, *_EXTENSIVE) if key in method.settings):
            if settings.get(key) is not None:
                stated, used = (float(numbers(str(s[key]))[0]) for s in (settings, method.settings))
                if not math.isclose(stated * (cells if key in _EXTENSIVE else 1), used):
                    return f"it has {key} = {stated:g}, and the run has {used:g}"
        return None

    def _other_atoms(self, atoms: Atoms) -> str | None:
        if not self.frames:
            return None
        first = self.frames[0]
        supercell = first.cell.array * np.array(k_grid(self.content, atoms))[:, None]
        if not np.allclose(supercell, atoms.cell, rtol=0, atol=1e-3):
            return "it has another cell or k-point grid"
        if block_of(self.content, "atoms", "cell_parameters") and any(first.pbc != atoms.pbc):
            return "only one of the two is periodic"
        copies = math.prod(k_grid(self.content, atoms))
        if sorted(first.numbers.repeat(copies)) != sorted(atoms.numbers):
            return "it has other atoms"
        # A file of snapshots may have been replaced since, and the settings still hold.
        if not self.has_snapshots and self.frame(atoms) is None:
            return "its atoms are in other places"
        return None

    def for_snapshot(self, atoms: Atoms) -> Input:
        """The input with its paths absolute, so that it can run in another folder."""
        content = copy.deepcopy(self.content)
        if folder := content["workflow"].get("pseudo_directory"):
            content["workflow"]["pseudo_directory"] = str(self.path.parent / str(folder))
        if self.has_snapshots:
            frame = self.frame(atoms) or _first_cell(atoms, k_grid(content, atoms))
            sites = [[s, *p] for s, p in zip(frame.symbols, frame.positions.tolist(), strict=True)]
            block = content["atoms"]
            block["atomic_positions"] = {"units": "angstrom", "positions": sites}
            cell = {"units": "angstrom", "vectors": frame.cell.tolist()}
            block.setdefault("cell_parameters", {"periodic": bool(atoms.pbc.all()), **cell})
        return content


def _first_cell(supercell: Atoms, grid: list[int]) -> Atoms:
    """The cell with the first copy of each atom."""
    fractions = supercell.get_scaled_positions(wrap=False) * grid
    offsets = abs((fractions[:, None] - fractions + 0.5) % 1 - 0.5).max(2)
    cell = supercell[~np.tril(offsets < 1e-4, -1).any(1)]
    cell.cell = supercell.cell.array / np.array(grid)[:, None]
    return cell
