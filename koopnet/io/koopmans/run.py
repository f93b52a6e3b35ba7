"""One snapshot of a ``koopmans`` ΔSCF run, of version 1.0 to 1.2."""

import re
from collections.abc import Sequence
from pathlib import Path

import torch
from ase import Atoms
from torch import Tensor

from koopnet.core.convention import Convention, functional_name
from koopnet.core.densities import LazySequence
from koopnet.core.hamiltonian import KIHamiltonian
from koopnet.core.origin import Origin
from koopnet.core.snapshot import Snapshot, Unfinished, Unusable
from koopnet.io.folders import hash_files, subfolders
from koopnet.io.iotk import read_density
from koopnet.io.koopmans.alpha_files import read_alphas
from koopnet.io.koopmans.input import single_point
from koopnet.io.koopmans.kcp import KcpCalculation
from koopnet.io.koopmans.kcp_output import delta_scf_fault
from koopnet.io.koopmans.layout import KcpLayout, find_layout, has_ended, snapshot_folders
from koopnet.io.koopmans.origin import InputFinder, Method
from koopnet.io.koopmans_settings import Input
from koopnet.numerics.units import BOHR
from koopnet.runtime.errors import KoopnetError, blame, warn
from koopnet.runtime.progress import progress

CHEAP_DENSITIES = (
    'Run koopmans with "orbital_groups": [0, 0, …] in its workflow block: that prints all '
    "densities, and computes one α a snapshot. Give one 0 for each orbital of the input's own "
    "cell, whatever its k-point grid. With spin polarization, give [[0, 0, …], [1, 1, …]]."
)


def read_run(path: Path) -> list[Snapshot | Unfinished | Unusable]:
    """All snapshots at or below ``path``, each named by its way from there."""
    inputs = InputFinder()
    return [
        _read_snapshot(
            folder, "/".join(folder.relative_to(path).parts) or path.name, folder == path, inputs
        )
        for folder in progress(snapshot_folders(path), "Reading")
    ]


def inputs_behind(snapshots: Sequence[Snapshot]) -> list[Input | None]:
    """Each snapshot's own input, with its atoms alone, if its run has kept its input."""
    inputs = InputFinder()

    def find(folder: Path | None, atoms: Atoms) -> Input | None:
        if folder is None or (trial := find_layout(folder).trial) is None:
            return None
        return inputs.find(folder, _method(KcpCalculation(trial)), atoms, single_point)

    return [find(snapshot.folder, snapshot.atoms) for snapshot in snapshots]


def _read_snapshot(
    folder: Path, name: str, alone: bool, inputs: InputFinder
) -> Snapshot | Unfinished | Unusable:
    if (
        re.search(r"-p?kipz$", folder.name)
        and not alone
        and subfolders(folder.parent, r".*koopmans-dscf-ki")
    ):
        return Unusable(
            name, "a run of all functionals is read for KI. Give this folder by itself."
        )
    with blame(folder):
        layout = find_layout(folder)
        if layout.finals and not layout.screened:
            return Unusable(
                name,
                "it was run with calculate_alpha: false, so it has no orbital densities, and its "
                f"α are guesses. {CHEAP_DENSITIES}",
            )
        if layout.trial is None or not has_ended(layout.trial):
            return Unfinished(name, "its trial KI calculation has not finished")
    # ki_final_ml holds predictions. A test of a model writes it first, and may have stopped there.
    final = next((layout.finals[n] for n in ("ki_final", "kipz_final") if n in layout.finals), None)
    if layout.orbitals and final is None:
        return Unfinished(name, "its screening calculations have not finished")

    kcp = KcpCalculation(layout.trial)
    atoms, functional = kcp.structure()
    # With no folder of any orbital, version 1.2 has been archived without them.
    labelled = final is not None and bool(layout.orbitals or not layout.version_1_0)
    alphas = read_alphas(final.parent, kcp.occupied) if final and labelled else None
    count = len(kcp.spin) // (1 if _is_polarized(kcp, layout, alphas) else 2)
    alphas, computed = (None, None) if alphas is None else _labels(layout, kcp, alphas[:count])

    total, orbitals = kcp.density_file("charge-density"), kcp.orbital_files()[:count]
    if missing := [path for path in (total, *orbitals) if not path.exists()]:
        hint = " koopmans prints densities if its ml descriptor is orbital_density, the default."
        raise KoopnetError(f"{missing[0]}: no such file.{hint * (len(missing) >= count)}")

    found = inputs.find(folder, _method(kcp), atoms, _meaning_of_alpha)
    workflow = found["workflow"] if found else None
    if kipz := kcp.is_kipz:
        warn(f"{folder.name} is a KIPZ run: its orbitals depend on α, so it gets no eigenvalues.")
    return Snapshot(
        name,
        atoms,
        lambda: read_density(total, BOHR**-3),
        LazySequence(lambda index: read_density(orbitals[index], BOHR**-3), count),
        kcp.occupied[:count],
        spin=kcp.spin[:count],
        alphas=alphas,
        computed=computed,
        hamiltonian=None if kipz else _hamiltonian(folder, layout, kcp, workflow or {}, count),
        source=f"kcp.x/{functional}" + "/KIPZ" * kipz,
        convention=_convention(kcp, functional, bool(atoms.pbc.all()), workflow),
        folder=folder,
        files=[total, *orbitals],
        fingerprint=lambda: hash_files([total, *orbitals]),
        origins={} if alphas is None else _origins(layout, len(kcp.spin) // 2),
    )


def _method(trial: KcpCalculation) -> Method:
    functionals = ("kipz", "all") if trial.is_kipz else ("ki", "pkipz", "all")
    return Method("dscf", functionals, trial.settings)


def _meaning_of_alpha(content: Input) -> list[object]:
    return [content["workflow"].get(key) for key in ("eps_inf", "mp_correction", "functional")]


def _labels(layout: KcpLayout, kcp: KcpCalculation, alphas: Tensor) -> tuple[Tensor, Tensor]:
    """α, and which of them had a calculation of their own."""
    bands, same = len(kcp.spin) // 2, alphas[:, None] == alphas
    if not layout.orbitals:
        return alphas, ~same.tril(-1).any(1)  # a copy repeats another α to the last digit
    computed = torch.zeros(len(alphas), dtype=torch.bool)
    for (spin, index), folder in layout.orbitals.items():
        if not 0 <= index < bands or not 0 <= spin * bands < len(alphas):
            raise KoopnetError(f"{folder}: the trial calculation has no such orbital")
        computed[spin * bands + index] = True
    # What is neither computed nor a copy is a prediction, as version 1.0 can mix in.
    return alphas.where(same[computed].any(0), torch.nan), computed


def _origins(layout: KcpLayout, bands: int) -> dict[int, Origin]:
    return {
        spin * bands + index: Origin(str(folder), delta_scf_fault(folder))
        for (spin, index), folder in layout.orbitals.items()
    }


def _hamiltonian(
    folder: Path, layout: KcpLayout, trial: KcpCalculation, workflow: dict[str, object], count: int
) -> KIHamiltonian | None:
    """pKIPZ takes KI's α and orbitals, but has its own potentials, in its final calculation."""
    calculation = trial
    if pkipz := [path for name, path in layout.finals.items() if name.startswith("pkipz")]:
        calculation = KcpCalculation(pkipz[0])
    if (pkipz and not (calculation.save / "K00001").is_dir()) or (
        not pkipz and workflow.get("functional") == "pkipz"
    ):
        warn(f"{folder.name} lacks the Hamiltonian of its pKIPZ step, so it gets no eigenvalues.")
        return None
    minimized = calculation.settings.get("do_outerloop_empty", "").lower().strip(".")[:1] == "t"
    if minimized and not calculation.occupied.all():
        warn(
            f"{folder.name} minimizes its empty orbitals anew for each α, so their eigenvalues "
            "are right only to first order in the change from its trial α."
        )
    with blame(calculation.folder):
        return calculation.hamiltonian(read_alphas(calculation.folder, trial.occupied)[:count])


def _convention(
    kcp: KcpCalculation, functional: str, periodic: bool, workflow: dict[str, object] | None
) -> Convention:
    """The run's convention.

    Only its JSON input holds ε∞, and koopmans takes 1 if that gives none.
    """
    eps_inf = None if workflow is None else workflow.get("eps_inf") or 1.0
    return Convention(
        functional_name(functional),
        periodic,
        image_correction=workflow is None or workflow.get("mp_correction") not in (False, 0),
        eps_inf=float(eps_inf) if isinstance(eps_inf, int | float) else None,
        minimum_image=True,
        numerics=kcp.cutoffs(),
    )


def _is_polarized(kcp: KcpCalculation, layout: KcpLayout, alphas: Tensor | None) -> bool:
    """kcp.x always writes two channels. They are copies unless something tells them apart."""
    moments = [value for key, value in kcp.settings.items() if key.startswith("starting_magnet")]
    return bool(
        not torch.equal(*kcp.occupied.chunk(2))
        or any("spin" in f"{path.parent.name} {path.name}" for path in layout.orbitals.values())
        or any(re.match(r"[-+0.]*[1-9]", moment) for moment in moments)
        or (alphas is not None and alphas.view(2, -1).diff(dim=0).abs().max() > 1e-6)
    )
