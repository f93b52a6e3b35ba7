"""Spin-orbit coupling, against PySCF's integrals, pw.x's levels and sums that must hold."""

import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk
from conftest import DATA
from pyscf.pbc import gto
from pyscf.pbc.gto.pseudo.pp_int import get_pp_soc

import koopnet
from koopnet import KoopnetError
from koopnet.core.hamiltonian import KIHamiltonian, spinor_matrix
from koopnet.engine.basis.gaussians import to_pyscf
from koopnet.engine.preparation import prepare, prepare_crystal
from koopnet.engine.scf.cell import solve_cell
from koopnet.engine.settings import EngineSettings
from koopnet.engine.terms.spin_orbit import spin_orbit_in_basis, spin_orbit_in_waves
from koopnet.numerics.units import HARTREE
from koopnet.report.bands import band_frame, density_of_states

HYDROGEN_IODIDE = Atoms("HI", [(0, 0, 0), (0.6, 0.9, 1.19)])
ALUMINIUM_PHOSPHIDE = bulk("AlP", "zincblende", 5.4672)
# From pw.x 7.5 with PseudoDojo's fully relativistic PBE potentials, at the valence band's top.
SPLIT_OFF = {
    "Si": (bulk("Si", a=5.431), 0.0478),
    "Kr": (bulk("Kr", "fcc", 5.721), 0.7014),
    "AlAs": (bulk("AlAs", "zincblende", 5.6611), 0.2966),
    "Ge": (bulk("Ge", a=5.6578), 0.2935),
}

pytestmark = pytest.mark.filterwarnings("ignore:the supercell is")


@pytest.fixture(scope="module")
def bands():
    """Without inversion, so that spins split away from Γ."""
    return koopnet.calculate_bands(ALUMINIUM_PHOSPHIDE, 2, eps_inf=8)


def random_hamiltonian(seed):
    h, v, a = torch.randn(3, 3, 5, 5, generator=torch.Generator().manual_seed(seed)).double()
    parts = [(h[0] + h[0].T)[:3, :3] - 9 * torch.eye(3), (h[1] + h[1].T)[:2, :2]]
    return KIHamiltonian(parts, [v[0, :3, :3], v[1, :2, :2]], 0.2 * (a - a.mT))


@pytest.mark.parametrize("symbols", ["HI", "PbS", "AuCl"])
def test_the_matrix_in_a_molecule_is_pyscfs(symbols):
    system = prepare(Atoms(symbols, [(0, 0, 0), (0.7, 1.1, 1.8)]), EngineSettings())
    mol = to_pyscf(system)
    pseudo = {
        symbol: f"gth-pbe-soc-q{charge}"
        for symbol, charge in zip(mol.elements, mol.atom_charges(), strict=True)
    }
    atoms = list(zip(mol.elements, mol.atom_coords(), strict=True))
    cell = gto.M(atom=atoms, basis=system.basis, pseudo=pseudo, a=60 * np.eye(3), unit="bohr")
    theirs = np.reshape(get_pp_soc(cell), (3, mol.nao, mol.nao)).real / 2
    ours = spin_orbit_in_basis(system, torch.eye(mol.nao), None)
    np.testing.assert_allclose(ours, theirs, atol=2e-4 * np.abs(theirs).max())


@pytest.mark.parametrize("name", SPLIT_OFF)
def test_the_split_off_energy_is_pw_xs(name):
    (atoms, expected), settings = SPLIT_OFF[name], EngineSettings()
    (ground,) = solve_cell(system := prepare_crystal(atoms, settings, 2), settings, None)
    levels, n = ground.at(torch.zeros(3).double()), 2 * ground.n_occupied
    coupling = spin_orbit_in_waves(system, levels.waves, levels.overlaps)
    top = HARTREE * torch.linalg.eigvalsh(spinor_matrix(levels.energies.diag(), coupling))[:n]
    assert top[-1] - top[-4] < 1e-3  # j = 3/2 lies on top, which tells the sign
    assert (top[-1] - top[-5]).item() == pytest.approx(expected, rel=0.1)


def test_an_atom_splits_alike_in_gaussians_and_in_plane_waves():
    alone, boxed = Atoms("Kr"), Atoms("Kr", cell=[7, 7, 7], pbc=True)
    splittings = []
    for snapshot in (koopnet.calculate(alone), koopnet.calculate(boxed, eps_inf=1.1)):
        half, *three_halves = snapshot.hamiltonian.eigenvalues(0 * snapshot.alphas)[1:4].tolist()
        assert three_halves[0] == pytest.approx(three_halves[1], abs=2e-3)
        splittings.append(three_halves[0] - half)
    assert splittings == pytest.approx([0.666] * 2, rel=0.06)  # that of the ion, as measured
    assert splittings[0] == pytest.approx(splittings[1], rel=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_the_jacobian_is_the_gradient_of_the_levels(seed):
    hamiltonian, alphas = random_hamiltonian(seed), torch.linspace(0.2, 0.6, 5).double()
    steps = 1e-6 * torch.eye(5).double()
    differences = [
        hamiltonian.eigenvalues(alphas + s) - hamiltonian.eigenvalues(alphas - s) for s in steps
    ]
    expected = torch.stack(differences).T / 2e-6
    torch.testing.assert_close(hamiltonian.jacobian(alphas), expected, rtol=0, atol=1e-6)
    automatic = torch.autograd.functional.jacobian(hamiltonian.eigenvalues, alphas)
    torch.testing.assert_close(automatic, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("symbols", "expected"),
    [("CO", False), ("MgO", False), ("SiH2", False), ("HCl", True), ("ZnO", True)],
)
def test_auto_follows_the_elements(symbols, expected):
    atoms = Atoms(symbols)
    atoms.positions[:, 0] = 1.6 * np.arange(len(atoms))
    assert prepare(atoms, EngineSettings(spin_orbit="auto")).spin_orbit is expected


def test_bad_settings_are_named():
    with pytest.raises(KoopnetError, match="spin_orbit=maybe must be auto, true or false"):
        koopnet.calculate(HYDROGEN_IODIDE, spin_orbit="maybe")


def test_bands_edges_and_counts_agree(bands):
    n, table, frame = bands.n_occupied, band_frame(bands), density_of_states(bands)
    assert (bands.spin_orbit, n) == (True, 8)
    assert bands.ki[:, n - 1].max() == pytest.approx(0, abs=1e-6)
    assert table.ki_eV[~table.occupied].min() == pytest.approx(bands.gap, abs=1e-4)
    electrons = frame.energy_eV.diff().mean() * frame.ki[frame.energy_eV < bands.gap / 2].sum()
    assert electrons == pytest.approx(8, abs=0.01)
    # The top rises by a third of the split-off energy, which pw.x puts at 0.0596 eV.
    assert bands.scalar_gaps[0] - bands.dft_gap == pytest.approx(0.0596 / 3, rel=0.1)


def test_spins_split_only_where_time_reversal_allows(bands):
    splitting = bands.ki[:, 1:8:2] - bands.ki[:, :8:2]
    assert splitting[[bands.labels.index(name) for name in "ΓXL"]].max() < 1e-4
    assert splitting[bands.labels.index("W")].max() > 0.01


def test_the_supercells_levels_are_those_of_the_bands(bands):
    snapshot, points = bands.snapshot, [bands.labels.index(name) for name in "ΓXXXLLLL"]
    pairs = bands.ki[points, :8:2].flatten().sort()[0] + bands.edges[1, 0]
    whole = snapshot.hamiltonian.eigenvalues(snapshot.alphas)[:32]
    torch.testing.assert_close(whole, pairs, rtol=0, atol=2e-3)


def test_the_character_is_projwfc_xs(bands):
    """Löwdin's projections from Quantum ESPRESSO 7.5, on the two lowest levels at Γ."""
    shares = dict(zip(bands.shells, bands.character[0, [0, 7]].T.tolist(), strict=True))
    expected = {"Al s": [0.451, 0], "Al p": [0, 0.069], "P s": [0.546, 0], "P p": [0, 0.906]}
    assert shares == {shell: pytest.approx(pair, abs=0.02) for shell, pair in expected.items()}


@pytest.mark.slow
def test_a_run_keeps_its_coupling_in_every_later_step(cli):
    ase.io.write("HI.xyz", HYDROGEN_IODIDE)
    run = ["run", "trajectory=HI.xyz", "descriptor=uncoupled"]
    assert "spin-orbit" in cli(*run, "output=on").out
    assert "spin-orbit" not in cli(*run, "output=off", "spin_orbit=false").out
    assert "spin-orbit" not in cli(*run, "output=off").out
    assert "spin_orbit=" in cli(*run, "output=on", "spin_orbit=false", fails=True).err
    cli("featurize", "data.path=on", "descriptor=uncoupled", "output=features")
    (on,), (off,) = koopnet.load_dataset("features").snapshots, koopnet.read("off")
    levels, scalar = (s.hamiltonian.eigenvalues(off.alphas) for s in (on, off))
    assert scalar[3] - scalar[2] < 0.01
    assert levels[3] - levels[2] == pytest.approx(0.66, rel=0.12)  # as measured by photoemission
    gap = json.loads(Path("on/summary.json").read_text())["gap_eV"]["mean"]
    assert gap == pytest.approx((levels[4] - levels[3]).item(), abs=1e-3)


def test_a_run_and_a_dataset_of_format_4_still_open():
    expected = json.loads((DATA / "format-4/expected.json").read_text())
    (snapshot,), data = (
        koopnet.read(DATA / "format-4/run"),
        koopnet.load_dataset(DATA / "format-4/features.h5"),
    )
    for hamiltonian in (snapshot.hamiltonian, data.snapshots[0].hamiltonian):
        assert hamiltonian.eigenvalues(data.alphas).tolist() == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
def test_edges_that_the_coupling_turns_over_are_refused():
    """Pressure makes lead telluride a topological crystalline insulator."""
    with pytest.raises(KoopnetError, match="turns its edges over"):
        koopnet.calculate_bands(bulk("PbTe", "rocksalt", 6.25), 2, eps_inf=35)
