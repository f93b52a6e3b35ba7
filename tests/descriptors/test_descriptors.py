import itertools

import numpy as np
import oracles
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import CELLS, gaussians
from scipy.spatial.transform import Rotation

from koopnet import KoopnetError, PowerSpectrum
from koopnet.descriptors import Composite, FieldFeatures, MediumFeatures, Monopoles, SelfHartree
from koopnet.descriptors.power_spectrum import reference
from koopnet.numerics.units import BOHR, HARTREE

SITES = np.array([[0.0, 0, 0], [0.5, 0.3, 0], [-0.2, 0.4, 0.5], [0.3, -0.5, 0.2]])
WIDTHS = [0.45, 0.5, 0.55, 0.6]
DESCRIPTORS = [PowerSpectrum(3, 3), Monopoles(), FieldFeatures(), MediumFeatures(), SelfHartree()]


def each_descriptor(test):
    return pytest.mark.parametrize("descriptor", DESCRIPTORS, ids=lambda d: type(d).__name__)(test)


def molecule(cell, shape, sites=SITES):
    """Two occupied orbitals and an empty one, their total density, and the cell."""
    orbitals = torch.stack(
        [gaussians(cell, shape, sites[i : i + 2], WIDTHS[i : i + 2]) for i in range(3)]
    )
    return orbitals, 2 * orbitals[:2].sum(0), torch.tensor(cell)


def assert_close(actual, reference, tolerance):
    actual, reference = np.asarray(actual), np.asarray(reference)
    assert np.abs(actual - reference).max() <= tolerance * np.abs(reference).max()


@pytest.mark.parametrize("name", CELLS)
@pytest.mark.parametrize("unit", ["angstrom", "bohr"])
def test_coefficients_equal_the_reciprocal_space_sum(name, unit):
    cell, center, length = (
        CELLS[name],
        np.array([0.11, 0.23, -0.37]),
        {"angstrom": 1, "bohr": BOHR}[unit],
    )
    orbital = gaussians(cell, (24, 25, 28), SITES, [0.15, 0.3, 0.5, 0.9])
    total = 8 * gaussians(cell, (24, 25, 28), 3 * SITES, [0.2, 0.3, 0.4, 0.5])
    found = PowerSpectrum(length_unit=unit).coefficients(
        [orbital], total, torch.tensor(cell), torch.tensor(center)[None]
    )
    for ours, density in zip(found[0], (orbital, total), strict=True):
        assert_close(
            ours,
            oracles.coefficients(density * length**3, cell / length, center / length, 6, 6, 0.5, 4),
            1e-6,
        )


@pytest.mark.parametrize("cell", [np.diag([9.0, 9.5, 8.5]), 7.8 * (1 - np.eye(3))])
def test_windows_and_the_coarse_grid_keep_it_exact(cell):
    shape, center = (100, 108, 96), np.array([8.93, 0.02, 4.4])
    density = gaussians(cell, shape, center + SITES, [0.15, 0.2, 0.3, 0.6])
    found = PowerSpectrum(l_max=2).coefficients(
        [density], density, torch.tensor(cell), torch.tensor(center)[None]
    )
    reference = oracles.coefficients(density, cell, center, 6, 2, 0.5, 4)
    assert_close(found[0], np.stack([reference, reference]), 1e-6)


@pytest.mark.parametrize("name", ["fcc", next(iter(CELLS))])
def test_the_fast_power_spectrum_is_the_reference_one(name):
    orbitals, total, cell = molecule(CELLS[name], (24, 25, 24))
    fast, center = PowerSpectrum(3, 2, r_min=1.4, r_max=3), torch.tensor(SITES[1])
    plain = reference.power_spectrum(orbitals[0], total, cell, center, fast.basis)
    assert_close(fast(orbitals[:1], total, cell, center[None])[0], plain, 1e-6)


def test_the_power_spectrum_is_the_papers():
    orbitals, total, cell = molecule(CELLS["fcc"], (15, 15, 15))
    c = np.concatenate(
        [
            oracles.coefficients(d, CELLS["fcc"], SITES[1], 3, 2, 0.5, 4)
            for d in (orbitals[0], total)
        ]
    )
    reference = [
        np.pi * np.sqrt(8 / (2 * l + 1)) * c[i, l * l : (l + 1) ** 2] @ c[j, l * l : (l + 1) ** 2]
        for l in range(3)
        for i, j in itertools.combinations_with_replacement(range(6), 2)
    ]
    assert_close(
        PowerSpectrum(3, 2)(orbitals[:1], total, cell, torch.tensor(SITES[1:2]))[0], reference, 1e-6
    )
    assert len(PowerSpectrum().features) == 546


@settings(max_examples=4)
@given(seed=st.integers(0, 999))
def test_invariance_under_rotation_within_the_cell(seed):
    cell, descriptor = 12.0 * np.eye(3), PowerSpectrum(4, 6, 1, 3)
    turned = Rotation.random(random_state=seed).apply(SITES)
    spectra = [
        descriptor(*molecule(cell, (45,) * 3, sites), torch.tensor(sites[:3]))
        for sites in (SITES, turned)
    ]
    assert_close(*spectra, 1e-6)


@each_descriptor
@pytest.mark.parametrize("name", ["orthorhombic", "hexagonal"])
def test_invariance_under_translation_rotation_and_renamed_axes(descriptor, name):
    orbitals, total, cell = molecule(CELLS[name], (27, 28, 30))
    reference = descriptor(orbitals, total, cell)
    assert reference.shape == (3, len(descriptor.features))
    # Powers of a density are not band-limited, so their sums feel the grid a little.
    tolerance = 1e-4 if isinstance(descriptor, FieldFeatures | MediumFeatures) else 1e-6
    assert_close(
        descriptor(*molecule(CELLS[name], (27, 28, 30), SITES + np.array([0.07, 0.11, 3.05]))),
        reference,
        tolerance,
    )
    turn = torch.tensor(Rotation.random(random_state=0).as_matrix())
    assert_close(descriptor(orbitals, total, cell @ turn), reference, 1e-6)
    assert_close(
        descriptor(orbitals.permute(0, 3, 2, 1), total.permute(2, 1, 0), cell.flip(0)),
        reference,
        1e-6,
    )


@each_descriptor
@pytest.mark.parametrize("name", ["orthorhombic", "fcc"])
def test_gradients(descriptor, name):
    torch.manual_seed(0)
    orbitals, total, cell = molecule(CELLS[name], (6, 7, 8))
    inputs = [
        x.requires_grad_()
        for x in (orbitals.abs() + 1e-3, total.abs() + 1e-3, torch.tensor(SITES[:3]))
    ]
    assert torch.autograd.gradcheck(
        lambda n, rho, centers: descriptor(n, rho, cell, centers), inputs, fast_mode=True
    )
    assert torch.autograd.gradcheck(
        lambda n, rho: descriptor(n, rho, cell), inputs[:2], fast_mode=True
    )


@each_descriptor
@pytest.mark.parametrize("name", ["orthorhombic", "fcc"])
@pytest.mark.parametrize("centers", [None, torch.tensor(SITES[:3])], ids=["own", "given"])
def test_gradients_in_the_cell(descriptor, name, centers):
    generator = torch.Generator().manual_seed(0)
    orbitals, total, cell = molecule(CELLS[name], (14, 15, 16))
    orbitals += 1e-3 * torch.rand(orbitals.shape, generator=generator)  # so that all waves count
    step = 1e-3 * torch.randn(3, 3, generator=generator).double()
    plain, more, less = (descriptor(orbitals, total, cell + s * step, centers) for s in (0, 1, -1))
    found = descriptor(orbitals, total, cell.requires_grad_(), centers)
    assert_close(found.detach(), plain, 1e-6)
    change = (more - less) / 2
    (slope,) = torch.autograd.grad((found * change).sum(), cell)
    assert float((slope * step).sum()) == pytest.approx(float(change.square().sum()), rel=1e-3)


@each_descriptor
def test_float32_follows_its_input(descriptor):
    orbitals, total, cell = molecule(CELLS["orthorhombic"], (20, 21, 24))
    single = descriptor(orbitals.float(), total.float(), cell.float())
    assert single.dtype == torch.float32
    assert_close(single, descriptor(orbitals, total, cell), 2e-3)


def test_a_composite_joins_its_parts():
    inputs = molecule(CELLS["fcc"], (12, 12, 12))
    torch.testing.assert_close(
        Composite(DESCRIPTORS)(*inputs), torch.cat([d(*inputs) for d in DESCRIPTORS], 1)
    )


@pytest.mark.parametrize("cell", [14.0 * np.eye(3), 10.0 * (1 - np.eye(3))])
def test_the_self_hartree_energy_of_a_gaussian(cell):
    density = gaussians(cell, (48, 48, 48), [[1, 2, 3]], [0.5])
    images = 2 * np.pi * 0.5**2 / abs(np.linalg.det(cell))  # the next term after the point charges
    exact = HARTREE * BOHR * (1 / (2 * np.sqrt(np.pi) * 0.5) + images)
    assert SelfHartree()([density], density, torch.tensor(cell)).item() == pytest.approx(
        exact, rel=1e-7
    )


def test_field_features_equal_their_definitions():
    cell, shape = CELLS["hexagonal"], (33, 33, 35)
    orbitals, total, _ = molecule(cell, shape)
    total = total + 0.05
    descriptor = FieldFeatures()
    found = dict(
        zip(
            (f.name for f in descriptor.features),
            descriptor(orbitals, total, torch.tensor(cell))[2].tolist(),
            strict=True,
        )
    )
    n, rho = orbitals[2].numpy().clip(0) * BOHR**3, total.numpy() * BOHR**3 + 1e-5
    g = oracles.wavevectors(cell / BOHR, shape)
    g2 = (g**2).sum(-1)
    g2[0, 0, 0] = np.inf
    scale = abs(np.linalg.det(cell / BOHR)) * HARTREE / found["self_hartree"]
    for width in (0, 0.7, 1.5):
        potential = 4 * np.pi * np.fft.fftn(n) / g2 * np.exp(-(g**2).sum(-1) * width**2 / 2)
        field = sum(np.fft.ifftn(1j * g[..., axis] * potential).real ** 2 for axis in range(3))
        assert found[f"E²[{width}] ρ^2/3"] == pytest.approx(
            scale * np.mean(field * rho ** (2 / 3)) / (8 * np.pi), rel=1e-4
        )
    for name, q, p in [
        ("n^5/3", 5 / 3, 0),
        ("n^4/3/ρ^1/3", 4 / 3, 1 / 3),
        ("n^3/2/ρ^1/2", 1.5, 0.5),
        ("n^2/ρ^2/3", 2, 2 / 3),
        ("n^3/ρ^2", 3, 2),
    ]:
        assert found[name] == pytest.approx(scale * np.mean(n**q / (rho + 1e-3) ** p), rel=1e-6)


def test_empty_orbitals_are_no_part_of_the_medium():
    orbitals, total, cell = molecule(CELLS["orthorhombic"], (20, 21, 24))
    features = MediumFeatures()(orbitals, total, cell)
    assert_close(MediumFeatures()(orbitals[:2], total, cell), features[:2], 1e-7)
    # Coulomb repulsion can only weaken the response, and a stronger medium responds more.
    uncoupled, *coupled = features[:, 2:6].T
    assert (0 < coupled[0]).all() and (coupled[0] < 0.5 * uncoupled / 2).all()  # noqa: PT018, SIM300
    assert (torch.stack(coupled).diff(dim=0) > 0).all()


@pytest.mark.parametrize("unit", ["angstrom", "bohr"])
@pytest.mark.parametrize("cell", [9.0 * np.eye(3), 6.5 * (1 - np.eye(3))])
def test_reconstruction_recovers_a_density_that_the_basis_holds(cell, unit):
    length, center = {"angstrom": 1, "bohr": BOHR}[unit], torch.tensor([1.0, 2.1, 3.3]).double()
    descriptor = PowerSpectrum(6, 4, 1.2 / length, 3 / length, unit)
    density = gaussians(cell, (48, 48, 48), [center.numpy() + 0.05], [0.5])
    c = descriptor.coefficients([density], density, torch.tensor(cell), center[None])[0, 0]
    assert_close(
        descriptor.reconstruct(c, torch.tensor(cell), center, density.shape), density, 2e-3
    )


def test_the_papers_hardest_basis_is_orthonormalized():
    descriptor, cell = PowerSpectrum(8, 1, 2, 4, "bohr"), 9.0 * torch.eye(3).double()
    c, center = (
        torch.randn(8, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0)),
        torch.ones(3).double(),
    )
    density = descriptor.reconstruct(c, cell, center, (64, 64, 64))
    assert_close(descriptor.coefficients([density], density, cell, center[None])[0, 0], c, 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_max": 4, "r_min": 2, "r_max": 2}, "orthogonalized"),
        ({"n_max": 25}, "Lower descriptor.n_max"),
        ({"n_max": 10**6}, "from 1 to 32"),
        ({"l_max": 10**6}, "from 0 to 16"),
        ({"l_max": 12}, "does not decay"),
        ({"r_min": 5}, "r_max"),
        ({"length_unit": "borh"}, "Did you mean 'bohr'"),
    ],
)
def test_impossible_bases_are_refused(options, message):
    with pytest.raises(KoopnetError, match=message):
        PowerSpectrum(**options)
