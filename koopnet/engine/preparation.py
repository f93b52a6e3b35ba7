"""From the user's atoms to a :class:`System`: the checks, the basis, the grid and the k-points."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from ase import Atoms
from scipy.fft import next_fast_len

from koopnet.core.errors import KoopnetError
from koopnet.core.limits import check_grid, check_orbital_count
from koopnet.core.material import settled_width
from koopnet.core.units import HARTREE
from koopnet.engine.basis.expansion import with_plane_waves
from koopnet.engine.basis.gaussians import default_vacuum
from koopnet.engine.pseudo.free_atom import solve_atom
from koopnet.engine.revisions import revision_of, settled
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.crystal import given_supercell, primitive_cell, supercell_of_width
from koopnet.engine.system.geometry import checked_geometry, closed_shell_charge
from koopnet.engine.system.symmetry import Symmetry
from koopnet.engine.system.system import OCCUPATION, System

SYMPREC = 0.005  # Å
_NOTICEABLE = 0.02  # eV
_OUTER = -1.0  # hartree; deeper shells have no part in the band edges
_SQUEEZED = 1.5  # how much larger a splitting can be in a solid than in the free atom


def prepare(atoms: Atoms, settings: EngineSettings) -> System:
    """A molecule, or a periodic cell at Γ."""
    settings, revision = settled(settings), revision_of(settings)
    boxed, pseudo = checked_geometry(atoms, settings), settings.pseudo
    periodic = bool(boxed.pbc.all())
    charge = closed_shell_charge(atoms, settings, periodic)
    basis = revision.gaussians(boxed, settings)
    if not periodic:
        boxed.center(vacuum=settings.vacuum or default_vacuum(basis, pseudo))
    step = settings.spacing or revision.spacing(basis, pseudo)
    shape = tuple(next_fast_len(math.ceil(a / step - 1e-6)) for a in boxed.cell.lengths())
    check_grid(shape)
    system = System(
        boxed, basis, pseudo, shape, charge, spin_orbit=_has_spin_orbit(basis, settings)
    )
    _check_closed_shell(system)
    return with_plane_waves(system, settings) if periodic and revision.plane_waves else system


def prepare_crystal(
    atoms: Atoms,
    settings: EngineSettings,
    supercell: int | Sequence[int] | None = None,
    symprec: float = SYMPREC,
) -> System:
    """The primitive cell, by default with enough k-points for the gap to settle."""
    if not revision_of(settings).plane_waves:
        raise KoopnetError(f"engine.revision={settings.revision} has no k-points, which bands need")
    if settings.periodic is False or not (atoms.cell.rank == 3 or settings.cell):
        raise KoopnetError("bands need a crystal, and this has no cell. For a molecule, use run.")
    plain = checked_geometry(atoms, replace(settings, periodic=settings.periodic or None))
    if not plain.pbc.all():
        raise KoopnetError("the file says that it is not periodic. Set engine.periodic=true.")
    closed_shell_charge(atoms, settings, periodic=True)
    system = prepare(primitive_cell(plain, symprec), replace(settings, cell=None))
    symmetry = Symmetry.of(system.atoms)
    if supercell is None:
        mesh = supercell_of_width(symmetry, settled_width(system.atoms))
    else:
        mesh = given_supercell(supercell)
    system = replace(system, shape=symmetry.fitted(system.shape), supercell=mesh, crystal=True)
    check_grid(system.whole.shape)
    check_orbital_count(system.whole.n_occupied)
    return system


def check_frames(frames: Mapping[str, Atoms], settings: EngineSettings) -> System:
    """The first frame that can be set up. If there is none, it names the first."""
    errors = []
    for name, atoms in frames.items():
        try:
            return prepare(atoms, settings)
        except KoopnetError as error:
            errors.append(f"{name}: {error}")
    raise KoopnetError(errors[0])


def needs_spin_orbit(symbol: str, pseudo: str) -> bool:
    """Whether the coupling in one of the element's outer shells can move a gap by 20 meV."""
    atom = solve_atom(pseudo, symbol)
    outer = (shell for shell in atom.occupied if shell.energy > _OUTER)
    # The upper level rises by this share of the splitting.
    shifts = (shell.l / (2 * shell.l + 1) * abs(atom.splitting(shell)) for shell in outer)
    return _SQUEEZED * HARTREE * max(shifts, default=0) > _NOTICEABLE


def _has_spin_orbit(symbols: Iterable[str], settings: EngineSettings) -> bool:
    if settings.spin_orbit and not revision_of(settings).spin_orbit:
        raise KoopnetError(f"spin_orbit=true cannot go with engine.revision={settings.revision}")
    if settings.spin_orbit == "auto":
        return any(needs_spin_orbit(symbol, settings.pseudo) for symbol in symbols)
    return bool(settings.spin_orbit)


def _check_closed_shell(system: System) -> None:
    if system.electrons < OCCUPATION:
        raise KoopnetError(f"a charge of {system.charge:+d} leaves no pair of valence electrons")
    if system.electrons % OCCUPATION:
        solid = "A crystal with such a cell is a metal or a magnet."
        advice = solid if system.periodic else "For an ion, set engine.charge."
        raise KoopnetError(
            f"an odd number of valence electrons ({system.electrons}) makes an open shell, and "
            f"the engine has no spin polarization. {advice} Check for a missing atom, too."
        )
