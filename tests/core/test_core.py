import errno
import os

import ase
import numpy as np
import pytest
import torch
import yaml
from ase import Atoms
from conftest import ROOT
from oracles import CELLS, gaussians
from scipy.signal import lfilter

from koopnet import KIHamiltonian, KoopnetError, KoopnetWarning, Snapshot
from koopnet.core.material import narrowness
from koopnet.numerics import products
from koopnet.numerics.grid import centers_of, madelung
from koopnet.numerics.statistics import correlation_factor
from koopnet.report.figure import COLORS, MARKERS
from koopnet.runtime.devices import pick_device
from koopnet.storage.files import write_atomically


@pytest.mark.parametrize(
    ("cell", "constant"),  # per Wigner-Seitz radius: the Madelung energies of the Wigner crystals
    [
        (np.eye(3), 1.760119),
        (1 - np.eye(3), 1.791747),
        (1 - 2 * np.eye(3), 1.791858),
        ([[1, 0, 0], [5, 1, 0], [0, 3, 1]], 1.760119),
    ],
)
def test_madelung_constants(cell, constant):
    cell = torch.tensor(cell).double()
    radius = (3 * cell.det().abs() / (4 * np.pi)) ** (1 / 3)
    assert madelung(cell) * radius == pytest.approx(constant, abs=2e-6)


@pytest.mark.parametrize("name", CELLS)
def test_the_centre_of_a_gaussian_across_the_boundary(name):
    center = np.array([0.99, 0.02, 0.4]) @ CELLS[name]
    density = gaussians(CELLS[name], (15, 16, 18), [center], [0.6])
    np.testing.assert_allclose(centers_of(density, torch.tensor(CELLS[name])), center, atol=1e-9)


def test_eigenvalues_of_a_two_level_system():
    hamiltonian = KIHamiltonian(
        [torch.tensor([[0.0, 2], [2, 0]])], [torch.diag(torch.tensor([3.0, -6]))]
    )
    assert hamiltonian.eigenvalues(torch.tensor([0.5, 0.25])).tolist() == pytest.approx([-2.5, 2.5])


def test_eigenvalue_gradients_with_a_non_hermitian_block():
    torch.manual_seed(0)
    hamiltonian = KIHamiltonian(
        *([torch.randn(n, n, dtype=torch.complex128) for n in (3, 2)] for _ in range(2))
    )
    alphas = torch.rand(5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(hamiltonian.eigenvalues, alphas)
    torch.testing.assert_close(
        hamiltonian.jacobian(alphas),
        torch.autograd.functional.jacobian(hamiltonian.eigenvalues, alphas),
    )


def snapshot(**changes):
    orbitals = np.full((2, 4, 4, 4), 1 / 8)
    arguments = {
        "total_density": 2 * orbitals[0],
        "orbital_densities": orbitals,
        "occupied": [True, False],
    }
    return Snapshot("mine", Atoms("He", cell=[2, 2, 2]), **arguments | changes)


def test_a_snapshot_from_arrays():
    made = snapshot(alphas=[0.5, np.nan])
    assert made.spin.tolist() == [0, 0]
    assert made.orbital_densities[-1].shape == made.total_density.shape == (4, 4, 4)
    assert made.alphas.isfinite().tolist() == [True, False]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"alphas": [0.5]}, "1 screening parameters for 2 orbitals"),
        ({"alphas": [60, 0.5]}, "far outside"),
        ({"occupied": [False, True]}, "occupied before empty"),
        ({"hamiltonian": KIHamiltonian([torch.eye(2)], [torch.eye(2)])}, "blocks"),
        ({"orbital_densities": np.full((2, 4, 4, 4), 1 / 4)}, "orbital 1.*integrates to 2"),
        ({"orbital_densities": np.full((2, 4, 4, 4), np.nan)}, "not finite"),
    ],
)
def test_inconsistent_snapshots_are_refused(changes, message):
    with pytest.raises(KoopnetError, match=f"mine.*{message}"):
        list(snapshot(**changes).orbital_densities)


def test_a_doubtful_alpha_gives_a_warning():
    with pytest.warns(KoopnetWarning, match="-0.12"):
        snapshot(alphas=[0.5, -0.12])


def test_a_full_disk_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_atomically(tmp_path / "result", "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(KoopnetError, match="result: No space left"):
        write_atomically(tmp_path / "result", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_products_on_any_number_of_threads(threads, dtype, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    rows = torch.randn(515, 9, dtype=dtype, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(products.gram(rows), torch.einsum("ik,jk->ij", rows, rows.conj()))
    values, _ = products.eigh(products.gram(rows.T))
    torch.testing.assert_close(values, torch.linalg.svdvals(rows).square().flip(0))


@pytest.mark.parametrize("seed", range(3))
def test_the_lowest_eigenvalues_keep_double_precision(seed):
    torch.manual_seed(seed)
    levels = torch.logspace(0, 2.5, 30).double().repeat_interleave(2) - 20  # in Kramers' pairs
    turn = torch.linalg.qr(torch.randn(60, 60, dtype=torch.cdouble)).Q
    values, vectors = products.lowest_eigenpairs(turn * levels @ turn.mH, 12)
    torch.testing.assert_close(values, levels[:12], rtol=0, atol=1e-7)
    torch.testing.assert_close(vectors @ vectors.mH, products.gram(turn[:, :12]), rtol=0, atol=1e-3)


@pytest.mark.parametrize("width", [9.96, 9.996, 7.7])
def test_a_warning_tells_the_cells_width_from_the_one_that_it_needs(width):
    sentence = narrowness("cell", ase.Atoms("H200", cell=[width] * 3))
    assert sentence == f"the cell is {width} Å across, and the gap needs 10 Å to settle."


@pytest.mark.parametrize(
    ("name", "message"), [("cuda:99", "not available"), ("cpuu", "Did you mean 'cpu'")]
)
def test_unknown_devices(name, message):
    with pytest.raises(KoopnetError, match=message):
        pick_device(name)


@pytest.mark.parametrize("memory", [0, 0.5, 0.8])
def test_the_error_of_a_mean_over_correlated_values(memory):
    """Those of an autoregressive process, whose means scatter as is known."""
    noise = np.random.default_rng(0).normal(size=(300, 200))
    series = lfilter([1], [1, -memory], noise)
    errors = [own.std(ddof=1) / 200**0.5 * correlation_factor(own) for own in series]
    assert np.mean(errors) == pytest.approx(1 / (1 - memory) / 200**0.5, rel=0.12)


def test_the_curves_of_the_demo_differ_in_colour_and_in_marker():
    demo = yaml.safe_load((ROOT / "conf/compare.yaml").read_text())["defaults"]
    curves = sum("models." in str(entry) for entry in demo)
    assert len({*COLORS[:curves]}) == len({*MARKERS[:curves]}) == curves > 7
