"""Wannier functions are localized, or something says that they are not."""

import math
from dataclasses import replace

import pytest
import torch
from ase.build import bulk, molecule
from cases import unscreened

from koopnet import KoopnetError, KoopnetWarning
from koopnet.engine.bands.star_average import star_average
from koopnet.engine.calculation import Calculation
from koopnet.engine.preparation import prepare_crystal
from koopnet.engine.settings import EngineSettings
from koopnet.engine.wannier import empty_subspace
from koopnet.engine.wannier.checks import Soundness, coupling_faults
from koopnet.engine.wannier.empty_subspace import EmptySubspace
from koopnet.engine.wannier.search import Manifold, wannierize
from koopnet.engine.wannier.spread import Overlaps
from koopnet.numerics.grid import short_distances
from koopnet.numerics.units import HARTREE

DIAMOND = bulk("C", a=3.567)


@pytest.fixture(scope="module")
def diamond():
    return unscreened(DIAMOND, 4, 5.6)


def overlaps_of(calculation, part, sums=None):
    sums = sums or calculation.result().bloch_sums()
    return Overlaps.of(calculation.system, [s[part] for s in sums])


def test_diamonds_functions_are_its_bonds_and_antibonds(diamond):
    atoms = diamond.ground.system.atoms
    for part in (slice(4), slice(4, 8)):
        overlaps = overlaps_of(diamond, part)
        places = torch.tensor(atoms.get_scaled_positions())
        distances = short_distances(overlaps.centers(), places, diamond.system.symmetry.cell)
        assert distances.amin(1).tolist() == pytest.approx([3.567 * 3**0.5 / 8] * 4, abs=0.01)
        assert overlaps.spreads().std() < 1e-3 * overlaps.spreads().mean()


@pytest.mark.parametrize("part", [slice(1), slice(4), slice(4, 5), slice(4, 8)], ids=str)
@pytest.mark.parametrize("points", [[0], [2, 10, 34]], ids=["at Γ", "at the boundary"])
def test_a_wrong_sign_is_noticed_and_mended(diamond, part, points):
    supercell = diamond.system.supercell
    sums = [values[part] for values in diamond.result().bloch_sums()]
    levels = [torch.zeros(len(values), dtype=torch.float64) for values in sums]
    manifold = Manifold.of(diamond.system, levels, sums)
    right = torch.eye(manifold.count, dtype=torch.cdouble).repeat(len(supercell), 1, 1)
    wrong = right.clone()
    wrong[points, 0, 0] = -1
    assert supercell.opposite[points].tolist() == points

    whole = diamond.system.whole.atoms
    assert not list(manifold.soundness(right).faults("", whole))
    fault, *_ = manifold.soundness(wrong).faults("", whole)
    assert fault.fatal
    assert "tails" in fault.cause
    assert manifold.spread(manifold.descended(wrong)) > 1.05 * manifold.spread(right)
    assert manifold.spread(wannierize(manifold, wrong)) < 1.001 * manifold.spread(right)


def test_functions_that_cannot_be_repaired_are_an_error(monkeypatch):
    def spoilt(*arguments):
        first, *others = rotations(*arguments)
        return [first * torch.tensor([1, 1, 1, -1]), *others]

    rotations = EmptySubspace.search
    monkeypatch.setattr(EmptySubspace, "search", spoilt)
    with pytest.raises(KoopnetError, match=r"localization failed: the empty .* have tails"):
        unscreened(DIAMOND, 3, 5.6)


def test_unequal_equivalents_and_long_couplings_are_faults(diamond):
    overlaps, whole = overlaps_of(diamond, slice(4)), diamond.system.whole.atoms
    wider = replace(overlaps, matrices=overlaps.matrices * torch.tensor([0.97, 1, 1, 1]))
    (fault,) = Soundness.of(wider, diamond.system.symmetry).faults("occupied", whole)
    assert "in equivalent places differ" in fault.cause
    blocks = diamond.result().corrections()[1]
    assert not list(coupling_faults(diamond.system, blocks))
    turned_at_gamma = blocks - 2 * blocks.mean(0)
    assert "couplings" in next(coupling_faults(diamond.system, turned_at_gamma)).cause


@pytest.mark.slow
def test_the_empty_level_of_licl_does_not_jump_with_the_mesh(monkeypatch):
    """Its band is odd about lithium at L, so no s function on that atom can be localized."""

    def shift(supercell):
        result = unscreened(bulk("LiCl", "rocksalt", 5.13), supercell, 2.9)
        record = result.run([5])
        return (record.alphas[5] * record.potentials + record.exchange)[:, 5, 5].sum().item()

    assert shift(3) == pytest.approx(shift(4), abs=0.08)
    # Held to the space of the atomic orbitals, it is refused.
    monkeypatch.setattr(empty_subspace, "_GAIN", math.inf)
    monkeypatch.setattr(empty_subspace, "ROUGH", -1)
    with pytest.raises(KoopnetError, match="empty Wannier functions have tails"):
        shift(4)


@pytest.mark.slow
def test_a_perfect_cell_at_gamma_gets_the_crystals_functions():
    cell = Calculation(DIAMOND.repeat(3), EngineSettings(eps_inf=5.6, screening="gradient"))
    curvatures = HARTREE * cell.screening.unscreened(torch.arange(108, 216, 5))[0]
    crystal = HARTREE * unscreened(DIAMOND, 3, 5.6).result().response.curvature[4]
    assert curvatures.tolist() == pytest.approx([crystal.item()] * len(curvatures), abs=0.03)


def test_the_star_average_has_the_crystals_degeneracies(diamond):
    """Shifting one bond splits Γ₂₅′. Its average is the same shift of a quarter on all four."""
    blocks = torch.zeros(len(diamond.system.supercell), 4, 4, dtype=torch.float64)
    blocks[0, 0, 0] = 1
    functions = diamond.orbitals.values[:4].view(4, *diamond.system.whole.shape)
    symmetric = diamond.result().dft[:, :4, :4].double()
    average = star_average(blocks + symmetric, functions, diamond.system)
    symmetric[0] += torch.eye(4) / 4
    torch.testing.assert_close(average, symmetric, rtol=0, atol=5e-3)


@pytest.mark.slow
def test_a_vacuum_state_in_a_large_box_is_a_warning_and_no_error():
    atoms = molecule("H2", cell=[15.5] * 3, pbc=True)
    with pytest.warns(KoopnetWarning, match="empty Wannier functions have tails"):
        Calculation(atoms, EngineSettings(eps_inf=1))


@pytest.mark.slow
def test_a_d_shell_stays_degenerate_without_the_average_over_symmetry():
    """With the shapes that the spread leaves its functions, it splits twice as far."""
    settings = EngineSettings(eps_inf=5.0, spin_orbit=False)
    crystal = prepare_crystal(bulk("AgI", "zincblende", 6.5), settings, 2)
    record = Calculation(crystal, settings).run()
    at_gamma = (record.dft[:, :9, :9] + record.corrections()[0] * record.alphas[:9]).sum(0)
    _, *sets = torch.linalg.eigvalsh((at_gamma + at_gamma.T) / 2).split([1, 3, 2, 3])
    deep, middle, top = (levels[-1] - levels[0] for levels in sets)
    assert top < 0.01
    assert max(deep, middle) < 0.03
