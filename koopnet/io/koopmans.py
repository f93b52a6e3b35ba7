"""The folders of a ``koopmans`` 1.2 run. Their number prefixes vary, so only names are matched."""

import re
from pathlib import Path

import torch
from torch import Tensor

from koopnet.core.errors import KoopnetError, blame, warn
from koopnet.core.snapshot import LazySequence, Snapshot, Unfinished
from koopnet.core.units import BOHR
from koopnet.io.alpha_files import read_alphas
from koopnet.io.folders import hash_files, subfolders
from koopnet.io.iotk import read_density
from koopnet.io.kcp import KcpCalculation

_SNAPSHOT = r".*koopmans-dscf(-snapshot-\d+-of-\d+)?"
_SCREENING = r".*calculate-screening-via-dscf"


def snapshot_folders(path: Path) -> list[Path]:
    """Those of a run, or ``path`` itself if it is one. Empty if it is no ``koopmans`` folder."""
    if subfolders(path, _SCREENING):
        return [path]
    folders = [
        f for f in subfolders(path) if re.fullmatch(_SNAPSHOT, f.name) or subfolders(f, _SCREENING)
    ]
    return folders or ([path] if re.fullmatch(_SNAPSHOT, path.name) else [])


def read_snapshot(folder: Path) -> Snapshot | Unfinished:
    screening = subfolders(folder, _SCREENING)
    iterations = subfolders(screening[-1], r".*iteration-\d+") if screening else []
    trials = subfolders(iterations[-1], r"(.*-)?ki(pz)?") if iterations else []
    if not trials or not any(trials[0].glob("[!.]*.cpi")) or not _has_ended(trials[0]):
        return Unfinished(folder.name, "its trial KI calculation has not finished")
    final = subfolders(folder, r"(.*-)?ki(pz)?_final")  # never ki_final_ml, which holds predictions
    if not subfolders(folder, r".*_final(_ml)?") and subfolders(iterations[-1], ".*orbital-.*"):
        return Unfinished(folder.name, "its screening calculations have not finished")

    kcp = KcpCalculation(min(trials[0].glob("[!.]*.cpi")))
    atoms, functional = kcp.structure()
    trial_alphas = read_alphas(trials[0], kcp.occupied)
    alphas = read_alphas(final[-1], kcp.occupied) if final else None
    count = len(kcp.spin) // (1 if _is_polarized(kcp, iterations[-1], alphas) else 2)

    total, orbitals = kcp.density_file("charge-density"), kcp.orbital_files()[:count]
    if missing := [path for path in (total, *orbitals) if not path.exists()]:
        hint = " The run needs an 'ml' block to print densities." * (len(missing) >= count)
        raise KoopnetError(f"{missing[0]}: no such file.{hint}")

    hamiltonian = None
    if kipz := "pz" in kcp.settings.get("which_orbdep", "").lower():
        warn(f"{folder.name} is a KIPZ run: its orbitals depend on α, so it gets no eigenvalues.")
    else:
        with blame(trials[0]):
            hamiltonian = kcp.hamiltonian(trial_alphas[:count])
    return Snapshot(
        folder.name,
        atoms,
        lambda: read_density(total, BOHR**-3),
        LazySequence(lambda index: read_density(orbitals[index], BOHR**-3), count),
        kcp.occupied[:count],
        spin=kcp.spin[:count],
        alphas=None if alphas is None else alphas[:count],
        hamiltonian=hamiltonian,
        source=f"kcp.x/{functional}" + "/KIPZ" * kipz,
        files=[total, *orbitals],
        fingerprint=lambda: hash_files([total, *orbitals]),
    )


def _has_ended(calculation: Path) -> bool:
    """Archives often leave the output file out, and then a data file has to do."""
    outputs = [path for path in calculation.glob("[!.]*.cpo") if path.exists()]
    if outputs:
        with blame(outputs[0]):
            return b"JOB DONE" in outputs[0].read_bytes()
    return any(calculation.glob("*/*.save/data-file.xml"))


def _is_polarized(kcp: KcpCalculation, iteration: Path, alphas: Tensor | None) -> bool:
    """kcp.x always writes two channels. They are copies unless something tells them apart."""
    moments = [value for key, value in kcp.settings.items() if key.startswith("starting_magnet")]
    return bool(
        not torch.equal(*kcp.occupied.chunk(2))
        or subfolders(iteration, r".*-spin-\d")
        or any(re.match(r"[-+0.]*[1-9]", moment) for moment in moments)
        or (alphas is not None and alphas.view(2, -1).diff(dim=0).abs().max() > 1e-6)
    )
