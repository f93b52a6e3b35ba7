"""`bands` with predicted α, in a diamond that has lost its symmetry."""

import json
from dataclasses import replace

import pandas as pd
import pytest
import torch
from ase.build import bulk

import koopnet
from koopnet.bands.target import levels_of
from koopnet.engine.storage.crystal_folder import CrystalFolder

SETTINGS = "supercell=[2,2,1]", "engine.eps_inf=5.7"


@pytest.fixture
def rattled(tmp_path):
    atoms = bulk("C", a=3.567).repeat((1, 1, 3))
    atoms.rattle(0.06, seed=3)
    atoms.write(path := tmp_path / "C.xyz")
    return path


@pytest.mark.slow
def test_a_few_labels_give_the_bands_of_all(cli, rattled, tmp_path):
    def run(*more):
        cli("bands", f"structure={rattled}", f"output={tmp_path / 'out'}", *SETTINGS, *more)
        summary = json.loads((tmp_path / "out/summary.json").read_text())
        return CrystalFolder(tmp_path / "out").bands(), summary

    learned, summary = run()
    errors, table = learned.record.errors, pd.read_csv(tmp_path / "out/wannier.csv")
    assert 6 <= summary["labels"] == (table.alpha_std == 0).sum() < 20
    assert 0 < summary["gap_eV"]["model_error"] == learned.model_error <= 0.005
    assert "is predicted" in (tmp_path / "out/report.html").read_text()
    # Only what was computed may teach another model.
    (snapshot,) = koopnet.read(tmp_path / "out")
    assert snapshot.labels.isfinite().sum() == summary["labels"]
    assert snapshot.response.uncoupled.all()
    assert run()[1] == summary

    exact, summary = run("tolerance_meV=0")
    assert summary["labels"] == 24
    assert summary["gap_eV"]["model_error"] == 0
    assert learned.gap == pytest.approx(exact.gap, abs=0.01)
    assert 0 < (learned.ki - exact.ki).abs().mean() < 0.01
    misses = (learned.record.alphas - exact.record.alphas).abs()
    assert (misses <= 2 * errors.alphas).double().mean() > 0.8


@pytest.mark.parametrize("sample", ["crystal-3-exchange", "crystal-4"])
def test_the_slopes_in_alpha_are_those_of_the_supercells_levels(sample, request):
    record = CrystalFolder(request.config.rootpath / "tests/data" / sample).record()
    generator = torch.Generator().manual_seed(0)
    alphas, step = 0.2 + 0.1 * torch.rand(2, len(record.alphas), generator=generator).double()
    levels, slopes = levels_of(record, alphas)
    differences = (levels_of(record, alphas + 1e-6 * step)[0] - levels) / 1e-6
    torch.testing.assert_close(slopes @ step, differences, rtol=0, atol=1e-3)

    whole = replace(record, alphas=alphas, spin_orbit=None).snapshot("")
    distances = levels.flatten()[:, None] - whole.hamiltonian.eigenvalues(whole.alphas)
    assert distances.abs().amin(1).max() < 1e-3


def test_a_negative_tolerance_is_refused():
    with pytest.raises(koopnet.KoopnetError, match="tolerance_meV=-1"):
        koopnet.calculate_bands(bulk("Si"), tolerance_meV=-1)
