import json
from dataclasses import replace

import pytest
import torch
from cases import H2, SOLIDS
from conftest import DATA

import koopnet
from koopnet import KoopnetWarning
from koopnet.engine.bands.refined_model import misfit
from koopnet.engine.calculation import Calculation
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.crystal_folder import CrystalFolder
from koopnet.engine.storage.record_file import load_record, save_record


def test_a_predicted_snapshot_of_format_3_still_opens():
    reference = json.loads((DATA / "format-3/expected.json").read_text())
    (snapshot,) = koopnet.read(DATA / "format-3/run")
    half = torch.full(snapshot.occupied.shape, 0.5, dtype=torch.float64)
    assert snapshot.hamiltonian.eigenvalues(half).tolist() == pytest.approx(reference["levels"])
    peaks = [float(density.max()) for density in snapshot.orbital_densities]
    assert peaks == pytest.approx(reference["peaks"], rel=1e-4)
    assert snapshot.response.uncoupled[:, 0, 0].tolist() == pytest.approx(
        reference["uncoupled"], rel=2e-3
    )


def test_a_predicted_snapshot_outside_its_run_says_what_it_lacks():
    record = load_record(DATA / "format-3/run/snapshots/snapshot-0001.safetensors")
    with pytest.raises(koopnet.KoopnetError, match="only within its run"):
        record.response.uncoupled.sum()


def test_a_stored_crystal_with_a_wrong_sign_opens_with_a_warning():
    with pytest.warns(KoopnetWarning, match="have tails.*Compute it again"):
        assert len(koopnet.read(DATA / "crystal-1-wrong-sign")) == 1


def test_a_stored_cell_gives_back_its_densities_and_takes_more_labels(tmp_path):
    settings = EngineSettings(eps_inf=4)
    whole = Calculation(SOLIDS["LiH"], settings).run()
    save_record(replace(whole, alphas=whole.alphas * torch.nan), tmp_path / "part")
    earlier = load_record(tmp_path / "part")
    assert earlier.response.image == whole.response.image
    torch.testing.assert_close(
        earlier.snapshot("a").total_density, whole.snapshot("b").total_density
    )
    again = Calculation(SOLIDS["LiH"], settings, earlier=earlier).run()
    torch.testing.assert_close(again.alphas, whole.alphas, rtol=0, atol=1e-3)


def test_predicted_snapshots_of_two_methods_have_two_fingerprints():
    settings = [
        EngineSettings(spacing=0.3, vacuum=2.5, screening=s) for s in ("response", "gradient")
    ]
    one, other = (Calculation(H2, s).run(label=False).snapshot("H2") for s in settings)
    assert one.fingerprint() != other.fingerprint()


def test_a_stored_cell_keeps_its_edges_off_gamma():
    (snapshot,) = koopnet.read(DATA / "format-7")
    points = snapshot.hamiltonian, *snapshot.hamiltonian.off_gamma
    tops, bottoms = torch.stack([own.eigenvalues(snapshot.alphas) for own in points]).T
    expected = json.loads((DATA / "format-7/expected.json").read_text())
    assert bottoms.min() - tops.max() == pytest.approx(expected["gap"], abs=1e-4)


def test_stored_bands_keep_their_tight_binding_model():
    bands = CrystalFolder(DATA / "crystal-6").bands()
    expected = json.loads((DATA / "crystal-6/expected.json").read_text())["tight_binding_error_eV"]
    found = misfit(*bands.models, bands.k_points, bands.ki, bands.n_occupied)
    assert found == pytest.approx(tuple(expected.values()), abs=1e-4)
