"""A cell that is solved at Γ has the band edges of its whole zone."""

import json
from pathlib import Path

import pytest
from ase.build import bulk, molecule

import koopnet
from koopnet.data import save_dataset
from koopnet.descriptors import SelfHartree

pytestmark = pytest.mark.filterwarnings("ignore:the .*cell is")


def run_and_bands(cli, crystal, repeats, eps_inf, *settings):
    crystal.write("crystal.xyz")
    crystal.repeat(repeats).write("cell.xyz")
    settings = f"engine.eps_inf={eps_inf}", *settings
    cli(
        "run",
        "trajectory=cell.xyz",
        "n_labelled=all",
        "descriptor=uncoupled",
        "output=run",
        *settings,
    )
    bands = koopnet.calculate_bands(crystal, repeats, eps_inf=eps_inf)
    return json.loads(Path("run/summary.json").read_text())["gap_eV"], bands


def test_a_supercell_that_lacks_the_point_x_finds_it(cli):
    """Both edges of LiH lie at X, which three repeats do not fold to Γ.

    So small a cell has other empty orbitals than the crystal, and so only DFT's gaps must agree.
    """
    gap, bands = run_and_bands(cli, bulk("LiH", "rocksalt", 4.08), 3, 4.1)
    assert gap["at_gamma"] > bands.gap + 1
    assert gap["dft"] == pytest.approx(bands.dft_gap, abs=0.005)

    save_dataset(koopnet.featurize(koopnet.read("run"), SelfHartree()), "features.h5")
    data = koopnet.load_dataset("features.h5")
    (again,) = koopnet.train(data, koopnet.models.Average()).estimate(data)
    assert again.with_labels().edges()["gap"].value == pytest.approx(gap["mean"], abs=1e-3)


@pytest.mark.slow
def test_a_valley_between_the_special_points_is_found(cli):
    gap, bands = run_and_bands(cli, bulk("Si", a=5.431), 2, 12.6)
    assert gap["at_gamma"] > bands.gap + 0.1
    assert [gap["mean"], gap["dft"]] == pytest.approx([bands.gap, bands.dft_gap], abs=0.03)


def test_a_molecule_in_a_box_has_its_edges_at_gamma():
    atoms = molecule("H2", vacuum=3, pbc=True)
    assert not koopnet.calculate(atoms, eps_inf=1).hamiltonian.off_gamma
