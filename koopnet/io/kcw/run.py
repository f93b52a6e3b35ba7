"""A run of kcw.x as one snapshot of its whole supercell."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from koopnet.core.convention import Convention, functional_name
from koopnet.core.densities import LazySequence
from koopnet.core.equivalence import Translations
from koopnet.core.hamiltonian import KIHamiltonian
from koopnet.core.origin import Origin
from koopnet.core.plane_wave_run import PlaneWaveRun
from koopnet.core.snapshot import Snapshot, Unfinished, Unusable
from koopnet.engine.settings import FUNCTIONALS
from koopnet.engine.xc import LDA
from koopnet.io.folders import hash_files
from koopnet.io.kcw.binaries import read_states
from koopnet.io.kcw.hamiltonian import by_later_function, dft_blocks, printed_potentials, seed_of
from koopnet.io.kcw.layout import KcwLayout, find_runs
from koopnet.io.kcw.pw_save import PwSave
from koopnet.io.kcw.steps import Label, Step
from koopnet.io.koopmans.origin import InputFinder, Method
from koopnet.io.koopmans_settings import Input, block_of
from koopnet.io.structures.namelists import namelist
from koopnet.io.text import numbers, read_text
from koopnet.numerics.grid import madelung, screened_madelung, volume
from koopnet.numerics.supercell import Supercell
from koopnet.numerics.units import BOHR, HARTREE
from koopnet.runtime.errors import KoopnetError, blame, collected_warnings, warn
from koopnet.runtime.limits import check_orbital_count
from koopnet.runtime.progress import progress
from koopnet.storage.files import reading

_SAME = 1e-5  # Ry between two self-Hartree energies, or between an α and its copy
_MISSED = 0.05  # eV
_LARGEST_INPUT = 10**5  # bytes
_NAMELISTS = "control", "screen", "ham"
_FLAGS = {"T": True, "F": False}


def read_run(path: Path, labels_only: bool = False) -> list[Snapshot | Unfinished | Unusable]:
    """All runs at or below ``path``, each named by its way from there.

    With ``labels_only``, they are steps that were added to other runs, and get no Hamiltonian.
    """
    inputs, found = InputFinder(), list[Snapshot | Unfinished | Unusable]()
    for layout in progress(find_runs(path), "Reading"):
        if not isinstance(layout, KcwLayout):
            found.append(layout)
        elif (run := KcwRun(layout)).save.magnetic and len(run.spins) < 2 and not labels_only:
            found.append(Unfinished(layout.name, "kcw.x has run for only one of its two spins"))
        else:
            found.append(run.snapshot(inputs, labels_only))
    return found


def run_behind(snapshot: Snapshot) -> "KcwRun | None":
    """The one that a snapshot was read from, if it was."""
    if not (snapshot.plane_waves and snapshot.folder):
        return None
    with collected_warnings():  # which reading it has given
        runs = [
            KcwRun(found) for found in find_runs(snapshot.folder) if isinstance(found, KcwLayout)
        ]
    return next(run for run in runs if torch.equal(run.levels[0], snapshot.plane_waves.levels[0]))


class KcwRun:
    """A run of kcw.x, for some ``spins``. Per-orbital lists go by spin, and then as in kcw.x.

    Attributes:
        sizes: For each spin, how many functions a cell has.
        levels: For each spin, the occupied ones (N, occupied) in hartree.
        settings: A step whose settings count.
    """

    def __init__(self, layout: KcwLayout) -> None:
        self.layout, self.spins = layout, list(layout.steps)
        later = layout.of_kind("screen") + layout.of_kind("ham")
        self.settings = step = (later or layout.of_kind("wann2kcw"))[0]
        with reading(step.path, "output of kcw.x"):
            self.mesh = Supercell(tuple(map(int, step.settings["MP grid"].split())))
            if step.flag("l_unique_manifold"):
                raise KoopnetError("l_unique_manifold mixes occupied and empty states")
        for name in ("l_vcut", "assume_isolated"):
            if len({one.settings.get(name) for one in later}) > 1:
                raise KoopnetError(f"{layout.folder}: its screen and ham steps differ in {name}")
        self.save = PwSave(layout.save, self.mesh)
        self.files = [self.save.sum_files(layout.outdirs[spin], spin) for spin in self.spins]
        self.sizes = [len(read_states(files[0])[1].coefficients) for files in self.files]
        check_orbital_count(len(self.mesh) * sum(self.sizes))
        for spin, size in zip(self.spins, self.sizes, strict=True):
            if size < self.save.n_occupied[spin]:
                raise KoopnetError(
                    f"{layout.folder}: kcw.x has {size} functions, and pw.x "
                    f"{self.save.n_occupied[spin]} occupied bands, so they are not of one run"
                )
        self.levels = [self.save.levels[s, :, : self.save.n_occupied[s]] for s in self.spins]
        self.atoms = self.save.atoms.copy()
        self.atoms.pbc = step.periodic

    @property
    def copies(self) -> Translations:
        return Translations.by_cells(self.mesh, [size for _, _, size in self._blocks()])

    @property
    def numerics(self) -> str:
        orbitals, density = (2 * cutoff for cutoff in self.save.cutoffs)
        bare = self.settings.periodic and not self.settings.flag("l_vcut")
        return f"{orbitals:g}/{density:g} Ry on a {self.mesh} mesh" + " without l_vcut" * bare

    def stated(self, kind: str) -> dict[str, Any]:
        """The settings that a step of that kind has, or would have in this run.

        An output of that kind counts most, then any other, and then the inputs beside them.
        """
        steps = [step for own in self.layout.steps.values() for step in own]
        stated: dict[str, Any] = {}
        for name in ("control", kind):
            for values in self._namelists[name]:
                stated |= values
        for step in sorted(steps, key=lambda step: step.kind == kind):
            stated |= {key: _FLAGS.get(text, text) for key, text in step.settings.items()}
        return stated

    @cached_property
    def _namelists(self) -> dict[str, list[dict[str, Any]]]:
        """The namelists of the inputs that lie beside its outputs, by name."""
        found: dict[str, list[dict[str, Any]]] = {name: [] for name in _NAMELISTS}
        for path in (path for folder in self._folders for path in sorted(folder.glob("[!.]*"))):
            with suppress(KoopnetError), blame(path):
                if path.is_file() and path.stat().st_size < _LARGEST_INPUT:
                    text = read_text(path)
                    for name, own in found.items():
                        with suppress(KoopnetError):
                            own.append(namelist(text, name))
        return found

    @property
    def _folders(self) -> list[Path]:
        return sorted({step.path.parent for own in self.layout.steps.values() for step in own})

    def koopmans_input(self, inputs: InputFinder) -> Input | None:
        method = Method("dfpt", ("ki",), {"ecutwfc": str(2 * self.save.cutoffs[0])})
        whole = self.atoms.repeat(self.mesh.repeats)
        return inputs.find(self.layout.folder, method, whole, _eps_inf_of)

    def snapshot(self, inputs: InputFinder, labels_only: bool = False) -> Snapshot:
        run, copies, functional = self.plane_waves(), self.copies, self._functional()
        places = [(spin, index) for spin, size in enumerate(self.sizes) for index in range(size)]
        spin = torch.tensor([spin for spin, _ in places])
        if labels_only and self.settings.path.parent.name.startswith("spin_"):
            spin = torch.tensor(self.spins)[spin]  # of two, which need not both have new labels
        occupied = torch.tensor([index < run.levels[spin].shape[1] for spin, index in places])
        voxel = BOHR**3 * float(volume(run.cell)) / math.prod(run.shape)

        def density(index: int) -> Tensor:
            function = run.function(*places[copies.kinds[index]])
            return copies.moved(function.abs().square_().div_(voxel), index)

        alphas, origins = self._labels()
        computed = torch.zeros(len(copies.kinds), dtype=torch.bool)
        computed[copies.originals[list(origins)]] = True
        files = [self.save.density_file, *(path for own in self.files for path in own)]
        return Snapshot(
            self.layout.name,
            self.atoms.repeat(self.mesh.repeats),
            lambda: run.densities().sum(0).repeat(self.mesh.repeats) / BOHR**3,
            LazySequence(density, len(copies.kinds)),
            occupied[copies.kinds],
            spin=spin[copies.kinds],
            alphas=alphas[copies.kinds],
            computed=computed,
            hamiltonian=None if labels_only else self.hamiltonian(run),
            source=f"kcw.x/{functional}" + " with nspin = 1" * run.restricted,
            convention=self._convention(inputs, run),
            folder=self.layout.folder,
            fingerprint=lambda: hash_files(files) + repr(sorted(run.pseudos or ())),
            translations=copies,
            origins={int(copies.originals[i]): origin for i, origin in origins.items()},
            plane_waves=run,
        )

    def plane_waves(self) -> PlaneWaveRun:
        save, pseudos, xc = self.save, None, FUNCTIONALS.get(functional_name(self._functional()))
        with suppress(KoopnetError):  # which whoever needs them will say
            pseudos = save.pseudos()
        name = xc and xc[0]
        if name == LDA.name and re.search(r"\bPZ\b|^LDA$", self._functional().upper()):
            name = "slater,pz"
        return PlaneWaveRun(
            *(self.atoms, self.mesh, save.shape, save.cutoffs[0], name),
            regularized=self.settings.flag("l_vcut"),
            points=save.points,
            levels=self.levels,
            pseudos=pseudos,
            densities=save.densities,
            sums=lambda spin: save.sums(self.files[spin]),
            restricted=save.nspin == 1,
        )

    def hamiltonian(self, run: PlaneWaveRun) -> KIHamiltonian | None:
        """The Hamiltonian from a ``ham`` step's files, or else from the pseudopotentials."""
        if not self.settings.periodic:  # whose levels kcw.x takes beyond second order
            warn(f"{self.layout.name} is a molecule of kcw.x's, so it gets no eigenvalues")
            return None
        dft, potentials, bottoms = list[Tensor](), list[Tensor](), list[float]()
        for index, (spin, count) in enumerate(zip(self.spins, self.sizes, strict=True)):
            steps = self.layout.steps[spin]
            own = dft_blocks(self.save, steps[0], seed_of(steps), count)
            tried = (printed_potentials(s, own, self.mesh) for s in steps[::-1] if s.kind == "ham")
            if not (found := next(filter(None, tried), None)):
                if not (run.pseudos and run.xc):
                    warn(f"{self.layout.name} gets no eigenvalues until it has a ham step of kcw.x")
                    return None
                found = _computed_potentials(run, index)
                if self.stated("ham").get("on_site_only"):
                    found = [v.mean(0).diag().diag().expand_as(v) for v in found]
            dft, potentials = dft + own, potentials + found
            bottoms += [float(torch.linalg.eigvalsh(empty).min()) for empty in own[1:]]
        if bottoms and (miss := min(bottoms) - HARTREE * self.save.lowest_empty) > _MISSED:
            warn(
                f"the empty Wannier functions of {self.layout.name} miss the bottom of pw.x's "
                f"conduction band, so its gaps are {miss:.1f} eV too wide. Freeze that part of the "
                "band with Wannier90's dis_froz_max."
            )
        return KIHamiltonian(self._unfolded(dft), self._unfolded(potentials))

    def used_alphas(self) -> Tensor | None:
        """One cell's α in the last ``ham`` step of each spin, if each has one."""
        used = []
        for spin, count in zip(self.spins, self.sizes, strict=True):
            if not (steps := [step for step in self.layout.steps[spin] if step.kind == "ham"]):
                return None
            used += (steps[-1].alphas + [1.0] * count)[:count]
        return torch.tensor(used, dtype=torch.float64)

    def _unfolded(self, blocks: Sequence[Tensor]) -> list[Tensor]:
        return [self.mesh.unfolded(self.mesh.to_cells(at_k)) for at_k in blocks if at_k.numel()]

    def _blocks(self) -> list[tuple[int, bool, int]]:
        pairs = zip(self.spins, self.sizes, strict=True)
        counts = [(spin, self.save.n_occupied[spin], size) for spin, size in pairs]
        return [b for spin, n, size in counts for b in ((spin, True, n), (spin, False, size - n))]

    def _functional(self) -> str:
        return self.save.functional + "/RPA" * (self.stated("screen").get("lrpa") is True)

    def _labels(self) -> tuple[Tensor, dict[int, Origin]]:
        """One cell's α, and the origin of each that is no copy."""
        alphas, origins = torch.full((sum(self.sizes),), torch.nan, dtype=torch.float64), {}
        used, first = self.used_alphas(), 0
        for spin, own in zip(self.spins, alphas.split(self.sizes), strict=True):
            steps = (step for step in self.layout.steps[spin] if self._is_current(step, len(own)))
            labels = [(i, label, step) for step in steps for i, label in step.labels.items()]
            for index, label, step in sorted(labels, key=lambda entry: entry[1].computed):
                own[index] = label.alpha
                if label.computed:
                    origins[first + index] = Origin(str(step.path), label.fault)
            first += len(own)
        if used is not None and origins:  # koopmans makes copies of its own, for the ham step
            distances, nearest = (used[:, None] - alphas[list(origins)]).abs().min(1)
            copied = alphas.isnan() & (distances < _SAME / 100)
            alphas[copied] = alphas[list(origins)][nearest[copied]]
        return alphas, origins

    def _is_current(self, step: Step, count: int) -> bool:
        """Whether its labels are of the Wannier functions that are on disk now."""
        energies, path = [], self.layout.outdirs[step.spin] / "kcw" / "sh.txt"
        # Two spins with one outdir share that file.
        if path.exists() and len(set(self.layout.outdirs.values())) == len(self.spins):
            with reading(path, "list of self-Hartree energies"):
                energies = numbers(re.sub("[(,)]", " ", read_text(path)))[::2].tolist()
        same_kernel = len({s.flag("l_vcut") for s in self.layout.steps[step.spin]}) == 1

        def fits(index: int, label: Label) -> bool:
            checked = label.computed and same_kernel and len(energies) == count
            if index >= count or not checked:
                return index < count
            return abs(label.self_hartree - energies[index]) < _SAME

        if not (current := all(fits(*entry) for entry in step.labels.items())):
            warn(f"{step.path} is of earlier Wannier functions, so its α are left out")
        return current

    def _convention(self, inputs: InputFinder, run: PlaneWaveRun) -> Convention:
        eps_inf = self._eps_inf(inputs, run) if run.regularized else math.inf
        if self.settings.periodic and not run.regularized:
            warn(
                f"{self.layout.name} has no correction for periodic images (l_vcut), so its gap is "
                'too narrow. With calculate_alpha false, koopmans needs "gb_correction": true.'
            )
        elif self.settings.periodic and eps_inf == math.inf:
            warn(f"{self.layout.name} has no eps_inf, so its α are too low and its gap too narrow")
        return Convention(
            functional_name(self._functional()),
            self.settings.periodic,
            image_correction=eps_inf != math.inf,
            eps_inf=round(eps_inf, 4) if eps_inf and eps_inf != math.inf else None,
            numerics=self.numerics,
        )

    def _eps_inf(self, inputs: InputFinder, run: PlaneWaveRun) -> float | None:
        """The one that a ``screen`` step has or would have. It is infinite if that takes none."""
        if screens := self.layout.of_kind("screen"):
            values = [step.eps_inf for step in screens]
            if not math.isclose(min(values), max(values), rel_tol=1e-4):
                raise KoopnetError(f"{self.layout.folder}: its screen steps differ in eps_inf")
            return values[0]
        if (content := self.koopmans_input(inputs)) is not None:
            return _eps_inf_of(content)
        for path in filter(Path.exists, (folder / "eps.dat" for folder in self._folders)):
            with reading(path, "dielectric tensor"):
                tensor = torch.from_numpy(numbers(read_text(path))).view(3, 3)
                return madelung(run.whole_cell) / screened_madelung(run.whole_cell, tensor)
        stated = {values.get("eps_inf", 1) for values in self._namelists["screen"]}
        value = stated.pop() if len(stated) == 1 else None
        return math.inf if value == 1 else value if isinstance(value, int | float) else None


def _computed_potentials(run: PlaneWaveRun, spin: int) -> list[Tensor]:
    from koopnet.engine.other_codes.cell import PlaneWaveCell
    from koopnet.engine.other_codes.second_order import ki_potentials  # PySCF is slow to import

    return list(map(by_later_function, ki_potentials(PlaneWaveCell(run), spin)))


def _eps_inf_of(content: Input) -> float | None:
    own = block_of(content, "calculator_parameters", "kcw", "screen")
    stated = own.get("eps_inf") or content["workflow"].get("eps_inf")
    if stated in (None, 1):
        return math.inf
    return float(stated) if isinstance(stated, int | float) else None
