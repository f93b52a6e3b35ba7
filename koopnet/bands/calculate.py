"""From a structure to its band structure, with the warnings that go with it."""

from collections.abc import Sequence
from typing import Any

import torch
from ase import Atoms
from ase.data import atomic_numbers

from koopnet.bands.solve import BandSolver
from koopnet.core.material import VACUUM, is_wide_enough, narrowness, widest_vacuum
from koopnet.data import Resources
from koopnet.descriptors import Descriptor
from koopnet.engine.bands.band_structure import BandStructure
from koopnet.engine.preparation import SYMPREC, prepare_crystal
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.elements import group
from koopnet.engine.system.system import System
from koopnet.labelling.surrogate import Surrogate
from koopnet.models import Learner, Model, RelaxationProcess
from koopnet.runtime.devices import pick_device
from koopnet.runtime.errors import KoopnetError, warn
from koopnet.storage.files import PathLike


def calculate_bands(
    atoms: Atoms,
    supercell: int | Sequence[int] | None = None,
    *,
    symprec: float = SYMPREC,
    split_eV: float | str | None = "auto",
    spin_orbit: bool | str = "auto",
    tolerance_meV: float | None = None,
    model: Learner | None = None,
    descriptor: Descriptor | None = None,
    checkpoint: PathLike | Model | None = None,
    device: torch.device | str = "cpu",
    **settings: Any,
) -> BandStructure:
    """A crystal's KI and DFT band structure, from the built-in engine.

    Args:
        atoms: Any cell of the crystal. It is left as it is. Initial magnetic moments make the
            calculation spin-polarized.
        supercell: The repeats of the primitive cell, which are also the mesh of k-points. By
            default, enough for the gap to settle.
        symprec: How far an atom may be from its symmetric place, in Å.
        split_eV: Valence bands that lie further apart get Wannier functions of their own. By
            default all bands mix.
        spin_orbit: Whether the bands get spin-orbit coupling. With ``auto`` they do if an element
            is heavy enough for it to move the gap by 20 meV.
        tolerance_meV: Orbitals are screened until the rest can be predicted, with no more than this
            error in the gap and in the mean level. With 0, all are screened. By default it is 5
            with a model of your choice or in a closed shell with over 16 inequivalent orbitals,
            and otherwise 0.
        model: The learner that predicts α, in place of :class:`RelaxationProcess`.
        descriptor: Its features, if it takes any.
        checkpoint: A trained model or its file, in place of those two.
        device: Where the response is computed.
        **settings: Any of the ``engine`` settings that ``koopnet bands --help`` lists.
    """
    if not isinstance(atoms, Atoms):
        raise KoopnetError(f"calculate_bands takes one ase.Atoms, not a {type(atoms).__name__}")
    engine = EngineSettings.named(
        {"spin_orbit": spin_orbit, "split_eV": split_eV} | settings, atoms
    )
    resources = Resources(str(pick_device(str(device))), cache=False)
    surrogate = Surrogate.chosen(RelaxationProcess(), resources, model, descriptor, checkpoint)
    solver = BandSolver(engine, surrogate, tolerance_meV)
    crystal = prepare_crystal(atoms, engine, supercell, symprec)
    for warning in limits_of(crystal):
        warn(warning)
    bands = solver(crystal)
    for warning in bands.record.warnings:
        warn(warning)
    return bands


def limits_of(crystal: System, setting: str = "supercell") -> list[str]:
    """What keeps this gap from being the material's. The ``setting`` chose the k-points."""
    atoms, warnings = crystal.atoms, []
    if not is_wide_enough(whole := crystal.whole.atoms):
        warnings.append(f"{narrowness('supercell', whole)} Leave {setting} unset.")
    heavy = sorted({s for s in atoms.symbols if atomic_numbers[s] > 48 and group(s) > 5})
    if heavy and not crystal.spin_orbit:
        reason = ", since it cannot go with spin polarization" * crystal.polarized
        warnings.append(
            f"spin-orbit coupling is off{reason}. With {' and '.join(heavy)}, that can narrow "
            "the gap by some tenths of an eV, and with Tl, Pb or Bi by over 1 eV."
        )
    if (vacuum := widest_vacuum(atoms)) > VACUUM:
        warnings.append(
            f"the cell holds {vacuum:.0f} Å of vacuum. The gap is that of this periodic "
            "stack, and a lone layer's or wire's is wider."
        )
    return warnings
