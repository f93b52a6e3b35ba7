"""Whether a final calculation gave each α to the orbital that it was predicted for.

It makes its orbitals anew, in an order that may differ, and takes the α by their index.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from ase import Atoms
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from koopnet.core.geometry_match import same_geometry
from koopnet.core.hamiltonian import KIHamiltonian
from koopnet.core.snapshot import Snapshot
from koopnet.io.kcw.layout import KcwLayout, find_runs
from koopnet.io.kcw.run import KcwRun
from koopnet.io.koopmans.alpha_files import read_alphas
from koopnet.io.koopmans.kcp import KcpCalculation
from koopnet.io.koopmans.layout import find_layout, has_ended, snapshot_folders

_SAME_ORBITAL = 0.05  # eV, between the diagonal elements of two runs
_SAME_ALPHA = 2e-4  # moves a level by about 2 meV


@dataclass(frozen=True)
class FinalRun:
    """A finished calculation with given α.

    Attributes:
        folder: Where it was asked for.
        atoms: Its supercell.
        numerics: As in its :class:`Convention`.
        result: Of a run with that many orbitals, its Hamiltonian and its α. It gives nothing if
            the run has others, and is nothing itself if no Hamiltonian was kept.
    """

    folder: Path
    atoms: Atoms
    numerics: str | None
    result: Callable[[int], tuple[KIHamiltonian, Tensor] | None] | None

    @classmethod
    def at(cls, folder: Path) -> list["FinalRun"]:
        """The final run in a folder, which may hold kcw.x's alone beside that of ``koopmans``."""
        for inner in snapshot_folders(folder):
            # pKIPZ's step is the last, and has the Hamiltonian that counts.
            finals = sorted(find_layout(inner).finals.items())
            if finals and has_ended(path := finals[-1][1]):
                return [cls._of_kcp(folder, KcpCalculation(path))]
        runs = (KcwRun(found) for found in find_runs(folder) if isinstance(found, KcwLayout))
        return [cls._of_kcw(folder, run, a) for run in runs if (a := run.used_alphas()) is not None]

    @classmethod
    def _of_kcp(cls, folder: Path, kcp: KcpCalculation) -> "FinalRun":
        def result(count: int) -> tuple[KIHamiltonian, Tensor] | None:
            if len(kcp.spin) not in (count, 2 * count):
                return None
            used = read_alphas(kcp.folder, kcp.occupied)[:count]
            return kcp.hamiltonian(used), used

        kept = (kcp.save / "K00001").is_dir()
        return cls(folder, kcp.structure()[0], kcp.cutoffs(), result if kept else None)

    @classmethod
    def _of_kcw(cls, folder: Path, run: KcwRun, alphas: Tensor) -> "FinalRun":
        hamiltonian, used = run.hamiltonian(run.plane_waves()), alphas[run.copies.kinds]

        def result(count: int) -> tuple[KIHamiltonian, Tensor] | None:
            return (hamiltonian, used) if hamiltonian and count == len(used) else None

        whole = run.atoms.repeat(run.mesh.repeats)
        return cls(folder, whole, run.numerics, result if hamiltonian else None)

    def is_of(self, snapshot: Snapshot) -> bool:
        same_numerics = self.numerics == snapshot.convention.numerics
        return same_numerics and same_geometry(snapshot.atoms, self.atoms)

    def check(self, predicted_for: KIHamiltonian | None, alphas: Tensor) -> tuple[str, Tensor]:
        """A verdict, and ``alphas``, (n,), in the order that this run's orbitals had.

        The verdict is ``right``, ``reordered``, ``outdated`` if it had other α, ``other orbitals``,
        or ``unchecked`` if there is no Hamiltonian to tell the orbitals by.
        """
        if predicted_for is None or self.result is None:
            return "unchecked", alphas
        if not (found := self.result(len(alphas))):
            return "other orbitals", alphas
        hamiltonian, used = found
        if (partners := _partners(hamiltonian, predicted_for)) is None:
            return "other orbitals", alphas
        wanted = alphas[partners]
        if (error := (used - wanted).abs().max()) < _SAME_ALPHA:
            return "right", wanted
        sorted_error = (used.sort().values - wanted.sort().values).abs().max()
        return "reordered" if sorted_error < error / 2 else "outdated", wanted


def _partners(new: KIHamiltonian, old: KIHamiltonian) -> Tensor | None:
    """The old index of each new orbital, (n,). Nothing if they are not the same orbitals."""
    if new.sizes != old.sizes:
        return None
    partners, start = [], 0
    for size, marks, old_marks in zip(new.sizes, _marks(new), _marks(old), strict=True):
        distances = torch.cdist(marks, old_marks, p=torch.inf)
        # Between equivalent orbitals, rounding must not decide.
        rows, columns = linear_sum_assignment((distances - 1e-4 * torch.eye(size)).numpy())
        if distances[rows, columns].max() > _SAME_ORBITAL:
            return None
        partners.append(start + torch.from_numpy(columns))
        start += size
    return torch.cat(partners)


def _marks(hamiltonian: KIHamiltonian) -> list[Tensor]:
    """Each orbital's level, its coupling to the rest and its shift, as (size, 3) for each block."""
    marks = []
    for block, correction in zip(hamiltonian.dft, hamiltonian.correction, strict=True):
        h = (block + block.mH) / 2
        coupling = (h - h.diag().diag()).norm(dim=1)
        marks.append(torch.stack([h.diag().real, coupling, correction.diag().real], dim=1))
    return marks
