"""What earlier engines stored still opens, and a label names its method."""

import json
import shutil
from dataclasses import fields
from pathlib import Path

import ase.io
import pytest
from conftest import DATA

import koopnet
from koopnet import KoopnetError
from koopnet.descriptors import EngineResponse, UncoupledResponse
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.crystal_folder import CrystalFolder
from koopnet.engine.storage.record_file import load_record

CHANGES = {
    "orbitals": "kohn_sham", "screening": "dscf", "basis": "gth-dzvp", "diffuse": {},
    "projections": {"H": "s"}, "n_empty": 3, "ke_cutoff": 90, "spacing": 0.3, "vacuum": 3,
    "tolerance": 1e-2, "compression": 1e-2, "scf_tolerance": 1e-3, "functional": "lda",
    "basis_size": "large", "split_eV": 1,
}  # fmt: skip
OF_THE_SYSTEM = {"eps_inf", "periodic", "cell", "charge", "multiplicity", "moments"}


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("sample", "command"),
    [
        ("format-1/run", "run trajectory=in.xyz engine.eps_inf=1.15"),
        ("format-3/run", "run trajectory=in.xyz engine.eps_inf=1.6 engine.n_empty=2"),
        ("crystal-2", "bands structure=in.xyz supercell=[1,1,3]"),
        ("crystal-5", "bands structure=in.xyz supercell=2"),
    ],
)
def test_resuming_an_earlier_engines_output_is_refused_and_leaves_it_whole(cli, sample, command):
    shutil.copytree(DATA / sample, "old")
    crystal, before = CrystalFolder(Path("old")).record(), contents("old")
    ase.io.write("in.xyz", crystal.system.atoms if crystal else koopnet.read("old")[0].atoms)
    error = cli(*command.split(), "output=old", fails=True).err
    assert all(words in error for words in ("earlier engine", "overwrite=true", "couplings=ki"))
    assert contents("old") == before


def test_an_earlier_thermal_is_left_whole_and_its_parts_open(cli):
    shutil.copytree(DATA / "thermal-1", "old")
    static, before = CrystalFolder(Path("old/static")).bands(), contents("old")
    ase.io.write("in.xyz", static.record.system.atoms)
    command = "thermal", "structure=in.xyz", "static_supercell=2", "supercell=2", "output=old"
    assert "earlier engine" in cli(*command, fails=True).err
    assert contents("old") == before
    summary = json.loads(Path("old/summary.json").read_text())
    assert static.gap == pytest.approx(summary["static_gap_eV"])
    assert [len(load_record(f).alphas) for f in Path("old/snapshots").iterdir()] == [64] * 3


def test_the_setting_that_is_gone_names_its_successor(cli):
    error = cli("bands", "structure=Si.cif", "engine.revision=2", fails=True).err
    assert "engine.couplings=ki" in error


def test_the_labels_of_two_engines_go_into_no_one_model():
    (stored,) = koopnet.read(DATA / "format-1/run")
    assert (stored.source, stored.convention.numerics) == ("pyscf/PBE", "default settings")
    new = koopnet.calculate(stored.atoms, eps_inf=1.15)
    with pytest.raises(KoopnetError, match="revision 3 do not belong in one model"):
        koopnet.train(koopnet.featurize([stored, new], UncoupledResponse()))


def test_a_predicted_cell_of_the_first_engine_gets_its_uncoupled_response():
    """That engine solved its Gaussians on a multigrid, and today's expands them in plane waves."""
    expected = json.loads((DATA / "format-5-first-engine/expected.json").read_text())["uncoupled"]
    (snapshot,) = koopnet.read(DATA / "format-5-first-engine")
    assert snapshot.response.uncoupled[:, 0, 0].tolist() == pytest.approx(expected, rel=3e-3)


def test_the_estimate_is_the_one_that_released_checkpoints_were_trained_on(runs):
    found = EngineResponse().describe(koopnet.read(runs / "h2o-orthorhombic")[0])[:, 0]
    released = [0.71027, 0.63632, 0.70306, 0.64381, 0.91357, 0.94602]
    assert found.tolist() == pytest.approx(released, abs=5e-5)


def test_every_setting_that_moves_alpha_shows_in_the_method():
    free = {"max_cycles", "memory_gb", "couplings", "spin_orbit"}
    assert {field.name for field in fields(EngineSettings)} == {*CHANGES, *OF_THE_SYSTEM, *free}
    settings = [EngineSettings(), *(EngineSettings(**{k: v}) for k, v in CHANGES.items())]
    assert len({(one.source, one.numerics) for one in settings}) == len(settings)


def test_published_ki_gives_the_crystal_that_an_earlier_engine_stored():
    stored = CrystalFolder(DATA / "crystal-2").bands()
    published = {"couplings": "ki", "screening": "gradient", "split_eV": 1, "basis_size": "small"}
    with pytest.warns(koopnet.KoopnetWarning, match="across"):
        fresh = koopnet.calculate_bands(stored.record.system.atoms, [1, 1, 3], **published)
    assert fresh.record.numerics == stored.record.numerics
    assert fresh.gap == pytest.approx(stored.gap, abs=0.005)
