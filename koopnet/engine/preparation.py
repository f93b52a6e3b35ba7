"""From the user's atoms to a :class:`System`: the checks, the basis, the grid and the k-points."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from ase import Atoms
from scipy.fft import next_fast_len

from koopnet.core.material import converged_width
from koopnet.engine.basis.expansion import tail_of_crystal, with_plane_waves
from koopnet.engine.basis.gaussians import choose_gaussians, default_vacuum
from koopnet.engine.pseudo.cutoff import default_spacing
from koopnet.engine.pseudo.free_atom import solve_atom
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.crystal import primitive_cell, supercell_of_width
from koopnet.engine.system.geometry import checked_charge, checked_geometry
from koopnet.engine.system.spin import Spin, nearest_total, odd_cell, spin_of
from koopnet.engine.system.symmetry import Symmetry
from koopnet.engine.system.system import System, valence_electrons
from koopnet.numerics.supercell import given_supercell
from koopnet.numerics.units import HARTREE
from koopnet.runtime.errors import KoopnetError

SYMPREC = 0.005  # Å
_NOTICEABLE = 0.02  # eV
_OUTER = -1.0  # hartree; deeper shells have no part in the band edges
_SQUEEZED = 1.5  # how much larger a splitting can be in a solid than in the free atom


def prepare(atoms: Atoms, settings: EngineSettings) -> System:
    """A molecule, or a periodic cell at Γ."""
    return _system(*checked_atoms(atoms, settings), settings)


def checked_atoms(atoms: Atoms, settings: EngineSettings) -> tuple[Atoms, int, Spin | None]:
    """The :func:`checked_geometry` with its starting moments, its charge, and its spin."""
    plain = checked_geometry(atoms, settings)
    charge = checked_charge(atoms, settings, periodic := bool(plain.pbc.all()))
    if (electrons := valence_electrons(plain, settings.pseudo) - charge) < 1:
        raise KoopnetError(f"a charge of {charge:+d} leaves no valence electron")
    if spin := spin_of(atoms, settings, electrons, periodic):
        plain.set_initial_magnetic_moments(spin.moments)
    return plain, charge, spin


def prepare_crystal(
    atoms: Atoms,
    settings: EngineSettings,
    supercell: int | Sequence[int] | None = None,
    symprec: float = SYMPREC,
) -> System:
    """The primitive cell, by default with enough k-points for the gap to settle."""
    if settings.periodic is False or not (atoms.cell.rank == 3 or settings.cell):
        raise KoopnetError("bands need a crystal, and this has no cell. For a molecule, use run.")
    plain, _, spin = checked_atoms(atoms, replace(settings, periodic=settings.periodic or None))
    if not plain.pbc.all():
        raise KoopnetError("the file says that it is not periodic. Set engine.periodic=true.")
    primitive = primitive_cell(plain, symprec)
    spin = spin and _of_primitive_cell(spin, primitive, len(plain) // len(primitive), settings)
    system = _system(primitive, 0, spin, settings)
    if system.electrons % system.occupation:
        raise odd_cell(system.electrons)
    if not all(channel.n_occupied for channel in system.channels):
        raise KoopnetError("one spin has no electron, and bands need a valence band of each")
    symmetry = Symmetry.of(system.atoms)
    if supercell is None:
        mesh = supercell_of_width(symmetry, converged_width(system.atoms))
    else:
        mesh = given_supercell(supercell)
    system = replace(system, shape=symmetry.fitted(system.shape), supercell=mesh, crystal=True)
    return replace(system, tail=tail_of_crystal(system))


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


def _system(boxed: Atoms, charge: int, spin: Spin | None, settings: EngineSettings) -> System:
    spin_orbit = _has_spin_orbit(set(boxed.symbols), settings, spin)
    basis, pseudo, periodic = choose_gaussians(boxed, settings), settings.pseudo, boxed.pbc.all()
    if not periodic:
        boxed.center(vacuum=settings.vacuum or default_vacuum(basis, pseudo))
    step = settings.spacing or default_spacing(basis, pseudo)
    shape = tuple(next_fast_len(math.ceil(a / step - 1e-6)) for a in boxed.cell.lengths())
    system = System(boxed, basis, pseudo, shape, charge, spin_orbit=spin_orbit)
    system = replace(system, unpaired=spin.unpaired, stated=spin.stated) if spin else system
    return with_plane_waves(system, settings) if periodic else system


def _of_primitive_cell(spin: Spin, primitive: Atoms, cells: int, settings: EngineSettings) -> Spin:
    """The primitive cell's spin, from that of the given cell, which holds so many of them."""
    electrons, moments = (
        valence_electrons(primitive, settings.pseudo),
        primitive.get_initial_magnetic_moments(),
    )
    if not spin.stated:
        return Spin(nearest_total(moments, electrons, periodic=True), False, moments)
    if spin.unpaired % cells or (electrons - spin.unpaired // cells) % 2:
        raise KoopnetError(
            f"the cell holds {cells} primitive ones of {electrons} valence electrons, which cannot "
            f"share {abs(spin.unpaired)} unpaired electrons equally. Check engine.multiplicity, or "
            "give the magnetic order as engine.moments."
        )
    return Spin(spin.unpaired // cells, True, moments)


def _has_spin_orbit(symbols: Iterable[str], settings: EngineSettings, spin: Spin | None) -> bool:
    if spin and settings.spin_orbit is True:
        raise KoopnetError("spin_orbit=true cannot go with spin polarization")
    if settings.spin_orbit == "auto":
        return not spin and any(needs_spin_orbit(symbol, settings.pseudo) for symbol in symbols)
    return bool(settings.spin_orbit)
