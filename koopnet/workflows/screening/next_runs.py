"""The calculations that ``screen`` can ask of the code behind a snapshot."""

from collections.abc import Sequence

import torch
from torch import Tensor

from koopnet.core.snapshot import Snapshot
from koopnet.data import OrbitalDataset
from koopnet.io.kcw import inputs as kcw_inputs
from koopnet.io.kcw.inputs import Task
from koopnet.io.kcw.run import KcwRun, run_behind
from koopnet.io.koopmans import input as koopmans_input
from koopnet.io.koopmans.origin import InputFinder
from koopnet.io.koopmans.run import inputs_behind
from koopnet.io.koopmans_settings import Input
from koopnet.numerics.grid import madelung
from koopnet.numerics.units import BOHR, HARTREE
from koopnet.storage.files import json_text

KOOPMANS = "koopmans.json"


class Code:
    """The code behind a snapshot.

    By itself, it stands for one that koopnet cannot write inputs for.

    Attributes:
        overhead: What returning to the snapshot costs, in labels.
    """

    name, overhead = "", 0.0

    def companions(self) -> list[int]:
        """The orbitals that any return computes."""
        return []

    def candidates(self) -> Tensor | None:
        """A mask (n,) that is true for the orbitals that can be computed, unless all can."""
        return None

    def labelling(self, orbitals: Sequence[int], repeats: bool) -> Task | None:
        """The input that labels these orbitals.

        If it ``repeats`` a suspect one, it takes another path.
        """
        return None

    def final(self, alphas: Tensor, reordered: Tensor) -> Task | None:
        """The final input with the snapshot's α, ``reordered`` if its orbitals are made anew."""
        return None


class Kcp(Code):
    """Through ``koopmans``, if the run has kept its input, the ``base``."""

    name, overhead = "kcp.x", 4.0  # the steps before and after its ΔSCF

    def __init__(self, snapshot: Snapshot, base: Input | None) -> None:
        self.snapshot, self.base = snapshot, base

    def companions(self) -> list[int]:
        return koopmans_input.always_computed(self.snapshot)

    def candidates(self) -> Tensor | None:
        return koopmans_input.computable(self.base, self.snapshot) if self.base else None

    def labelling(self, orbitals: Sequence[int], repeats: bool) -> Task | None:
        if not self.base:
            return None
        return _by_koopmans(
            koopmans_input.labelling_input(self.base, self.snapshot, orbitals, repeats)
        )

    def final(self, alphas: Tensor, reordered: Tensor) -> Task | None:
        if not self.base:
            return None
        return _by_koopmans(koopmans_input.final_input(self.base, self.snapshot, reordered))


class Kcw(Code):
    """Directly and on the run's own Wannier functions, even if ``koopmans`` made those."""

    name = "kcw.x"

    def __init__(
        self, snapshot: Snapshot, data: OrbitalDataset, run: KcwRun, base: Input | None
    ) -> None:
        self.snapshot, self.data, self.run, self.base = snapshot, data, run, base
        self.originals, self.kinds, _ = snapshot.translations

    def candidates(self) -> Tensor:
        return torch.zeros_like(self.snapshot.occupied).index_fill(0, self.originals, True)

    def labelling(self, orbitals: Sequence[int], repeats: bool) -> Task | None:
        convention, eps_inf = self.snapshot.convention, self.snapshot.convention.eps_inf
        if convention.image_correction and eps_inf is None:
            if "response" not in self.data.groups:
                return None
            share, inverse = (self.data.column("response", n)[0] for n in ("image", "1/unscreened"))
            eps_inf = HARTREE / 2 * madelung(self.snapshot.cell / BOHR) / float(share / inverse)
        return kcw_inputs.screening(self.run, self.kinds[list(orbitals)].tolist(), eps_inf, repeats)

    def final(self, alphas: Tensor, reordered: Tensor) -> Task:
        task = kcw_inputs.hamiltonian(self.run, alphas[self.originals])
        if self.base:
            content = koopmans_input.final_input(self.base, self.snapshot, reordered)
            task.files.update(_by_koopmans(content).files)
        return task


def codes_behind(snapshots: Sequence[Snapshot], data: OrbitalDataset) -> list[Code]:
    """The code behind each snapshot of the ``data``.

    There may be no ``snapshots``, but only features.
    """
    inputs = InputFinder()

    def code(snapshot: Snapshot, own: OrbitalDataset, base: Input | None) -> Code:
        if run := run_behind(snapshot):
            return Kcw(snapshot, own, run, run.koopmans_input(inputs))
        return Kcp(snapshot, base) if snapshot.folder else Code()

    found = list(map(code, snapshots, data.by_snapshot(), inputs_behind(snapshots)))
    return found or [Code() for _ in data.snapshots]


def _by_koopmans(content: Input) -> Task:
    return Task({KOOPMANS: json_text(content)}, koopmans_input.commands(content, KOOPMANS))
