import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from ase.build import molecule
from cases import HYDRIDE, SOLIDS, ground_state
from oracles import CELLS
from pyscf import gto
from pyscf.gto.ft_ao import ft_ao

from koopnet import KoopnetWarning
from koopnet.engine.basis.expansion import evaluate
from koopnet.engine.basis.plane_waves import PlaneWaves
from koopnet.engine.basis.truncated_rows import TruncatedRows
from koopnet.engine.preparation import prepare
from koopnet.engine.pseudo.transforms import GaussianTransforms
from koopnet.engine.scf.basis_error import basis_error
from koopnet.engine.scf.eigensolver import Levels
from koopnet.engine.settings import EngineSettings
from koopnet.engine.terms.local import LocalPotential


@pytest.mark.parametrize("k", [(0.5, 0.5, 0), (0.5, 0, 0), (0.3, 0.1, 0)])
def test_the_basis_error_is_that_of_a_diagonalization_in_all_waves(k):
    system = prepare(HYDRIDE, EngineSettings())
    local = LocalPotential(system, "lda", 3 * system.cutoff)
    potential, n = local(local.free_atoms()), system.n_occupied
    levels = Levels(system, local.shape, torch.tensor(k).double()).solve(potential)
    matrix = levels.hamiltonian(torch.eye(len(levels.waves), dtype=torch.cfloat), potential)
    exact = torch.linalg.eigvalsh(matrix.cdouble()).diff()[n - 1] - levels.energies.diff()[n - 1]
    assert basis_error(levels, potential, n) == pytest.approx(exact.item(), abs=2e-4)


@pytest.mark.parametrize("in_waves", [False, True])
@pytest.mark.parametrize("name", [*CELLS, "molecule"])
def test_basis_functions_on_the_grid_are_sums_over_images(name, in_waves):
    atoms = molecule("H2O", cell=CELLS.get(name), pbc=name in CELLS)
    basis = {"H": [[0, [0.4, 1]], [1, [0.7, 1]]], "O": [[0, [1.1, 0.4], [0.3, 0.7]], [2, [0.6, 1]]]}
    system = prepare(atoms, EngineSettings(eps_inf=1, spacing=0.6))
    system = replace(system, basis=basis, free=0, cutoff=system.cutoff if in_waves else None)
    mol = gto.M(atom=list(zip(atoms.symbols, system.atoms.positions, strict=True)), basis=basis)
    reach = range(-3, 4) if system.periodic else [0]
    reference = sum(
        mol.eval_gto(
            "GTOval", (system.points() + torch.tensor(step).double() @ system.cell).numpy()
        )
        for step in itertools.product(reach, repeat=3)
    )
    np.testing.assert_allclose(
        evaluate(system, torch.eye(mol.nao).double()).T / system.voxel**0.5, reference, atol=1e-5
    )


def test_the_gaussians_transforms_are_pyscfs():
    shells = [[0, [1.1, 0.4], [0.3, 0.7]], [1, [2, 0.3, 1], [0.5, 0.8, -1]], [3, [0.6, 1]]]
    vectors = np.random.default_rng(0).normal(size=(20, 3))
    expected, ours = ft_ao(gto.M(atom="He", basis=shells), vectors).T, GaussianTransforms(shells)
    np.testing.assert_allclose(ours(vectors), expected, atol=1e-10)
    chosen = np.array([True, False, True])
    np.testing.assert_allclose(
        ours.only(chosen)(vectors), expected[chosen.repeat(ours.sizes)], atol=1e-10
    )


@pytest.mark.parametrize("k", [None, (0.5, 0, 0), (0.3, -0.1, 0.2)])
def test_the_grid_holds_the_sum_of_the_waves(k):
    torch.manual_seed(0)
    cell, shape = 5 * torch.eye(3).double() + torch.rand(3, 3), (9, 10, 12)
    waves = PlaneWaves(cell, 5.0, k and torch.tensor(k).double())
    rows = torch.randn(2, len(waves), dtype=waves.dtype)
    points = torch.cartesian_prod(*(torch.arange(n) / n for n in shape))
    each = torch.exp(2j * torch.pi * (waves.indices.float() @ points.T)) / len(points) ** 0.5
    expected = rows @ (each if k else each.real + each.imag)
    torch.testing.assert_close(waves.to_grid(rows, shape), expected)
    torch.testing.assert_close(waves.from_grid(expected, shape), rows)


def test_a_nearly_dependent_basis_does_not_collapse():
    assert ground_state(SOLIDS["Si"], basis="gth-dzvp").gap == pytest.approx(0.605, abs=0.15)


def test_a_basis_that_misses_the_conduction_band_is_repaired():
    with pytest.warns(KoopnetWarning, match="plane waves are added"):
        ground = ground_state(SOLIDS["Ar"], basis="gth-dzvp", diffuse={})
    assert ground.gap == pytest.approx(8.603, abs=0.15)


@pytest.mark.parametrize("seed", range(5))
def test_no_function_is_lost_to_a_near_dependence_of_smoother_ones(seed):
    torch.manual_seed(seed)
    waves = PlaneWaves(6 * torch.eye(3).double(), 4.0)
    inner, outer = (len(members) for members in waves.shells([2.0, 4.0]))
    a, b = torch.linalg.qr(torch.randn(inner, 2)).Q.T
    blocks = [torch.stack([b, a, a + 3e-3 * b]), 0.2 * torch.randn(1, outer) / outer**0.5]
    basis = TruncatedRows(waves, [2.0, 4.0], blocks)
    functions = basis.combine(torch.eye(3))
    basis.orthonormalize()
    torch.testing.assert_close(
        basis.combine(basis.project(functions).T), functions, atol=1e-4, rtol=0
    )
