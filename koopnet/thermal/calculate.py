"""The thermal calculation from Python."""

import tempfile
from collections.abc import Sequence
from typing import Any

import torch
from ase import Atoms
from phonopy import Phonopy

from koopnet.data import Cluster, Resources
from koopnet.descriptors import Descriptor
from koopnet.engine.preparation import SYMPREC, prepare_crystal
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.folder import with_stored_coupling
from koopnet.labelling.surrogate import Surrogate
from koopnet.models import DistortionRegression, Learner, Model
from koopnet.runtime.devices import pick_device
from koopnet.runtime.errors import KoopnetError
from koopnet.storage.files import PathLike, as_path
from koopnet.storage.resuming import exclusive
from koopnet.thermal.folder import ThermalFolder
from koopnet.thermal.request import Request, listed
from koopnet.thermal.result import ThermalBands
from koopnet.thermal.study import Study

_SERIAL = Cluster()


def calculate_thermal(
    atoms: Atoms,
    temperatures: float | Sequence[float] | None = None,
    *,
    trajectory: Sequence[Atoms] | Sequence[Sequence[Atoms]] | None = None,
    supercell: int | Sequence[int] | Sequence[Sequence[int]] | None = None,
    phonons: PathLike | Phonopy | None = None,
    calculator: Any = None,
    lattice_constants: Sequence[float | Sequence[float]] | None = None,
    tolerance_meV: float = Request.tolerance_meV,
    max_pairs: int = Request.max_pairs,
    static_supercell: int | Sequence[int] | None = None,
    symprec: float = SYMPREC,
    spin_orbit: bool | str = "auto",
    model: Learner | None = None,
    descriptor: Descriptor | None = None,
    checkpoint: PathLike | Model | None = None,
    seed: int = 0,
    output: PathLike | None = None,
    cluster: Cluster = _SERIAL,
    device: torch.device | str = "cpu",
    **settings: Any,
) -> ThermalBands:
    """A crystal's KI gap and spectral function at some temperatures, from the built-in engine.

    Args:
        atoms: Any cell of the perfect crystal. It is left as it is.
        temperatures: In K. By default 0 and 300, or none for a trajectory.
        trajectory: Snapshots of any supercell, in place of those from phonons. For several
            temperatures, it is a list of such lists.
        supercell: That of the snapshots: the repeats of the primitive cell, or three rows of three
            whole numbers. By default it has 48 atoms or somewhat more.
        phonons: A file of phonopy's, or its object, in place of the engine's phonons.
        calculator: Any of ASE's, whose forces then give the phonons.
        lattice_constants: For each temperature, a or (a, b, c) of the conventional cell in Å.
        tolerance_meV: The error in each shift at which no more pairs are added.
        max_pairs: The most pairs of snapshots at one temperature.
        static_supercell: As ``supercell`` of :func:`calculate_bands`, for the perfect crystal.
        symprec: How far an atom may be from its symmetric place, in Å.
        spin_orbit: As for :func:`calculate_bands`.
        model: The learner of the snapshots' α, in place of :class:`DistortionRegression`.
        descriptor: Its features, if it takes any.
        checkpoint: A trained model or its file, in place of those two.
        seed: Chooses the displacements.
        output: A folder in which each step is kept, so that another call can go on from there.
        cluster: Where the snapshots are computed.
        device: Where the response is computed.
        **settings: Any of the ``engine`` settings that ``koopnet thermal --help`` lists.
    """
    if not isinstance(atoms, Atoms):
        raise KoopnetError(f"calculate_thermal takes one ase.Atoms, not a {type(atoms).__name__}")
    request = Request(
        temperatures=temperatures,
        trajectories=_named(trajectory),
        supercell=supercell,
        phonons=phonons,
        calculator=calculator,
        lattice_constants=lattice_constants,
        tolerance_meV=tolerance_meV,
        max_pairs=max_pairs,
        seed=seed,
    )
    engine = EngineSettings.named({"spin_orbit": spin_orbit} | settings, atoms)
    resources = Resources(str(pick_device(str(device))), cache=False, cluster=cluster)
    surrogate = Surrogate.chosen(DistortionRegression(), resources, model, descriptor, checkpoint)
    with (
        tempfile.TemporaryDirectory() as scratch,
        exclusive(as_path(output or f"{scratch}/out")) as path,
    ):
        folder = ThermalFolder(path)
        engine = with_stored_coupling(engine, folder.static)
        crystal = prepare_crystal(atoms, engine, static_supercell, symprec)
        study = Study(crystal, atoms, engine, request)
        folder.begin(crystal, engine)
        return study.solve(folder, surrogate)


def _named(trajectory: Any) -> dict[str, Sequence[Atoms]]:
    if trajectory is None:
        return {}
    several = listed(trajectory)
    if all(isinstance(frame, Atoms) for frame in several):
        several = [several]
    for frames in map(listed, several):
        if not frames or not all(isinstance(frame, Atoms) for frame in frames):
            raise KoopnetError(
                "trajectory must be a list of ase.Atoms, as read_trajectory gives, or a list of "
                "such lists"
            )
    numbered = len(several) > 1
    return {"trajectory" + f" {i}" * numbered: listed(one) for i, one in enumerate(several, 1)}
