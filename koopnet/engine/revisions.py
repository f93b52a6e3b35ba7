"""What each value of ``engine.revision`` means, and the names of the method behind a label.

A change of any default that moves the labels makes a new revision. Each earlier one stays, so that
its runs can be resumed.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from ase import Atoms
from torch import Tensor

from koopnet.engine.basis.gaussians import choose_gaussians
from koopnet.engine.legacy import revision1
from koopnet.engine.pseudo.cutoff import default_spacing
from koopnet.engine.scf.cell import solve_cell
from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.scf.molecule import solve_molecule
from koopnet.engine.settings import REVISION, EngineSettings
from koopnet.engine.system.system import Basis, System
from koopnet.engine.wannier.empty_subspace import Localization
from koopnet.runtime.errors import check_number

_IN_SOURCE = ("functional", "revision", "basis_size")
_OF_THE_SYSTEM = ("eps_inf", "periodic", "cell", "charge", "multiplicity", "moments")
_BESIDE_ALPHA = ("couplings", "spin_orbit")
_PLAIN_KI = {"screening": "response", "couplings": "ki", "spin_orbit": False}

Solver = Callable[[System, EngineSettings, Sequence[Tensor] | None], list[GroundState]]


@dataclass(frozen=True)
class Revision:
    """The defaults are those of the newest.

    Attributes:
        numbered: Whether a label's source names the revision.
        defaults: The values of settings that are left unset, or at ``auto``.
        crystal_defaults: Those that differ for a crystal.
        split_eV: The default of that setting of a crystal.
        gaussians: Chooses them for some atoms.
        spacing: The grid's step in Å for those Gaussians and the pseudopotentials' name.
        plane_waves: Whether a cell is solved in plane waves, without which it has no k-points.
        spin_orbit: Whether it has spin-orbit coupling.
        polarized: Whether it has spin polarization.
        solve_molecule: Gives each spin channel's ground state, from any stored occupied orbitals.
        solve_cell: The same for a periodic system.
        localization: How the orbitals are made.
        follows_dscf: Whether U is the base functional's and R has its third order, where
            ``engine.screening`` allows it.
        converges_eps: Whether ε∞ is corrected for a small cell, and for a coarse mesh.
    """

    numbered: bool = True
    defaults: Mapping[str, Any] = field(
        default_factory=lambda: {"screening": "response", "couplings": "exchange"}
    )
    crystal_defaults: Mapping[str, Any] = field(default_factory=dict)
    split_eV: float | None = None
    gaussians: Callable[[Atoms, EngineSettings], Basis] = choose_gaussians
    spacing: Callable[[Basis, str], float] = default_spacing
    plane_waves: bool = True
    spin_orbit: bool = True
    polarized: bool = True
    solve_molecule: Solver = solve_molecule
    solve_cell: Solver = solve_cell
    localization: Localization = field(default_factory=Localization)
    follows_dscf: bool = True
    converges_eps: bool = True

    def solve(
        self, system: System, settings: EngineSettings, stored: Sequence[Tensor] | None = None
    ) -> list[GroundState]:
        """``stored`` are the coefficients of a :class:`Record`'s channels, checked when made."""
        solver = self.solve_cell if system.periodic else self.solve_molecule
        if stored is None or system.crystal:  # whose SCF has other k-points than its orbitals
            return solver(system, settings, stored)
        pairs = zip(stored, system.channels, strict=True)
        return solver(system, settings, [c[0, :, : own.n_occupied].double() for c, own in pairs])


REVISIONS = {
    1: Revision(
        numbered=False,
        defaults=_PLAIN_KI | {"vacuum": 5.0},
        gaussians=revision1.gaussians,
        spacing=revision1.spacing,
        plane_waves=False,
        spin_orbit=False,
        polarized=False,
        solve_molecule=partial(solve_molecule, fitting=None, grid_level=3),
        solve_cell=revision1.solve_on_multigrid,
        localization=revision1.LOCALIZATION,
        follows_dscf=False,
        converges_eps=False,
    ),
    2: Revision(
        defaults=_PLAIN_KI,
        crystal_defaults={"screening": "gradient"},
        split_eV=1.0,
        gaussians=partial(choose_gaussians, anions=False),
        solve_cell=partial(solve_cell, lift=False),
        localization=Localization(even=False),
        converges_eps=False,
    ),
    3: Revision(),
}


def revision_of(settings: EngineSettings) -> Revision:
    return REVISIONS[settings.revision or REVISION]


def settled(
    settings: EngineSettings, stored: int | None = None, crystal: bool = False
) -> EngineSettings:
    """With the defaults of the revision: the one given, the ``stored`` one, or the newest."""
    settings = replace(settings, revision=settings.revision or stored or REVISION)
    revision = revision_of(settings)
    defaults = {**revision.defaults, **(revision.crystal_defaults if crystal else {})}
    if settings.orbitals == "kohn_sham" or settings.screening == "second_order":
        defaults["couplings"] = "ki"  # these two are there to reproduce ΔSCF and kcw.x
    unset = {k: v for k, v in defaults.items() if getattr(settings, k) in (None, "auto")}
    return replace(settings, **unset)


def settled_split(split_eV: float | str | None, settings: EngineSettings) -> float | None:
    """A crystal's, where ``auto`` is the revision's."""
    if split_eV == "auto":
        return revision_of(settings).split_eV
    if split_eV is None:
        return None
    check_number("split_eV", split_eV, 0.3)
    return float(split_eV)


def source_of(settings: EngineSettings) -> str:
    """Names what made a label. Labels of different sources do not go into one model."""
    number = f" revision {settings.revision or REVISION}" * revision_of(settings).numbered
    large = ", large basis" * (settings.basis_size == "large")
    return f"pyscf/{settings.functional.upper()}{number}{large}"


def numerics_of(settings: EngineSettings, split_eV: float | None = None) -> str:
    """Any of the other settings that move α, and that are not at their default."""
    usual = settled(EngineSettings(revision=settings.revision))
    changed = [
        f"engine.{name}={value}"
        for name, value in settled(settings).physical().items()
        if name not in _IN_SOURCE + _OF_THE_SYSTEM + _BESIDE_ALPHA and value != getattr(usual, name)
    ]
    # Released texts list them in this order, and stored models compare the text.
    changed.sort(key=lambda text: not text.startswith("engine.screening"))
    split = "" if split_eV is None else f" split_eV={split_eV:g}"
    return (" ".join(changed) or "default settings") + split
