"""The short cuts that large cells take, each against the long way."""

import gc
import weakref
from dataclasses import replace

import pytest
import torch
from ase.build import molecule
from oracles import edges

from koopnet.engine import calculation
from koopnet.engine.calculation import Calculation
from koopnet.engine.preparation import prepare
from koopnet.engine.response import medium
from koopnet.engine.scf import eigensolver
from koopnet.engine.settings import EngineSettings
from koopnet.engine.storage.record_file import load_record, save_record
from koopnet.engine.wavefunctions import ground_states

SETTINGS = EngineSettings(eps_inf=1.5)
WATER = molecule("H2O", cell=[[4.2, 0, 0], [0.9, 4.0, 0], [0.3, -0.5, 4.4]], pbc=True)


@pytest.fixture(scope="module")
def labelled():
    return Calculation(WATER, SETTINGS).run()


@pytest.fixture(scope="module")
def ground():
    return ground_states(prepare(WATER, SETTINGS), SETTINGS)[0]


def test_gaussians_without_their_tails_give_the_same_levels(ground):
    (cut,) = ground_states(replace(ground.system, tail=1e-5), SETTINGS)
    blocks = cut.gamma.levels.basis.blocks
    assert len(blocks[-1]) < len(blocks[0]) / 2
    torch.testing.assert_close(cut.gamma.energies[:6], ground.gamma.energies[:6], rtol=0, atol=2e-4)


def test_following_only_the_lower_states_ends_in_the_same_levels(ground, monkeypatch):
    tight = replace(SETTINGS, scf_tolerance=1e-9)
    (whole,) = ground_states(ground.system, tight)
    monkeypatch.setattr(eigensolver, "SOLVED_WHOLE", 0)
    (followed,) = ground_states(ground.system, tight)
    torch.testing.assert_close(
        followed.gamma.energies[:6], whole.gamma.energies[:6], rtol=0, atol=5e-5
    )


def test_the_direct_response_is_the_prepared_one(ground, labelled, monkeypatch):
    monkeypatch.setattr(medium, "MOST_VALUES", 0)
    direct = Calculation(WATER, SETTINGS, ground=ground).run()
    torch.testing.assert_close(direct.alphas, labelled.alphas, rtol=0, atol=5e-4)


def test_a_predicted_snapshot_needs_no_medium_and_loses_nothing(ground, labelled, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(medium, "TiledSusceptibility")
        predicted = Calculation(WATER, SETTINGS, ground=ground).run(False, uncoupled=False)
    assert edges(replace(predicted, alphas=labelled.alphas)) == pytest.approx(
        edges(labelled), abs=1e-3
    )
    torch.testing.assert_close(
        predicted.response.uncoupled, labelled.response.uncoupled, rtol=2e-3, atol=1e-6
    )


def test_the_low_rank_response_is_near_the_exact_one(ground, labelled, monkeypatch, tmp_path):
    monkeypatch.setattr(calculation, "SMALL", 0)
    with monkeypatch.context() as patch:
        patch.delattr(medium, "TiledSusceptibility")
        cheap = Calculation(WATER, SETTINGS, ground=ground).run(False, uncoupled="cheap")
    save_record(cheap, tmp_path / "record")
    response, exact = load_record(tmp_path / "record").response, labelled.response
    assert response.deferred
    torch.testing.assert_close(response.curvature, exact.curvature, rtol=1e-4, atol=0)
    torch.testing.assert_close(response.available[:, 0], exact.uncoupled[:, 0], rtol=0.01, atol=0)
    # The spin channel is small, and this much of it moves a level by 2 meV.
    torch.testing.assert_close(response.available[:, 1], exact.uncoupled[:, 1], rtol=0, atol=1.5e-4)


def test_filled_states_mix_with_an_empty_one_that_has_left_the_guess():
    """Two filled and two spare states are followed, and a third empty one has changed places."""
    matrix = torch.arange(600.0).double().diag()
    matrix[0, 2] = matrix[2, 0] = 0.1
    guess = torch.eye(600).double()[:, [0, 1, 3, 4]]
    vectors = eigensolver._lower_states(matrix, guess, matrix @ guess, filled=2)[1]
    exact = torch.linalg.eigh(matrix).eigenvectors[:, 0]
    assert float((vectors[:, 0] @ exact).abs()) == pytest.approx(1, abs=1e-6)


def test_a_predicted_snapshot_gets_the_same_dielectric_tensor(ground):
    lean, whole = (
        Calculation(WATER, EngineSettings(), ground=ground).run(False, uncoupled).response
        for uncoupled in (False, True)
    )
    torch.testing.assert_close(lean.dielectric, whole.dielectric, rtol=0, atol=2e-3)


def test_a_calculation_is_freed_with_its_result(ground):
    own = Calculation(WATER, SETTINGS, ground=ground)
    alive = weakref.ref(own)
    gc.disable()
    try:
        own.run(False, uncoupled=False)
        del own
        assert alive() is None
    finally:
        gc.enable()
