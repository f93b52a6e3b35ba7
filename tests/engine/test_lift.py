"""Semiconductors whose gap PBE closes. Germanium's does so when its lattice is stretched."""

from dataclasses import replace

import pytest
import torch
from ase.build import bulk
from ase.spacegroup import crystal

import koopnet
from koopnet import KoopnetError, KoopnetWarning
from koopnet.engine.calculation import Calculation
from koopnet.engine.preparation import prepare_crystal
from koopnet.engine.scf.cell import solve_cell
from koopnet.engine.scf.eigensolver import Levels
from koopnet.engine.settings import EngineSettings
from koopnet.numerics.units import HARTREE

GRAPHITE = crystal(
    "CC",
    [(0, 0, 1 / 4), (1 / 3, 2 / 3, 1 / 4)],
    spacegroup=194,
    cellpar=[2.46, 2.46, 6.71, 90, 90, 120],
)


def unscreened(atoms, supercell=2, **options):
    settings = EngineSettings(eps_inf=16, spin_orbit=False, **options)
    result = Calculation(prepare_crystal(atoms, settings, supercell), settings)
    result.run(label=False)
    return result


def test_the_inverted_s_state_is_empty_and_keeps_its_dft_level():
    result = unscreened(bulk("Ge", a=5.8))
    potential = result.ground.potential
    plain = Levels(result.system, potential.shape, torch.zeros(3).double()).solve(potential)
    _, s, *p = (HARTREE * plain.energies[:5]).tolist()
    assert s < p[0] - 0.2
    at_gamma = result.result().dft.sum(0).double()
    occupied, empty = (torch.linalg.eigvalsh(at_gamma[i, i]) for i in (slice(4), slice(4, None)))
    assert [*occupied[1:].tolist(), empty[0].item()] == pytest.approx([*p, s], abs=2e-3)


@pytest.mark.slow
def test_in_a_polar_crystal_the_empty_state_takes_none_of_the_heavy_holes():
    """At Γ, PBE mixes InN's s state with p_z. Across the axis, p_z is a heavy hole on its own."""
    atoms, settings = bulk("InN", "wurtzite", a=3.545, c=5.703, u=0.379), EngineSettings()
    (ground,) = solve_cell(prepare_crystal(atoms, settings, (3, 3, 1)), settings)
    n, gamma, across = ground.n_occupied, torch.zeros(3).double(), torch.tensor([0.08, 0, 0])
    holes = replace(ground, lift=None).at(gamma, across.double()).lowest(n)[-2:]
    assert (holes.conj() @ ground.at(gamma).lowest(n + 1)[n]).abs().square().sum() < 0.05


@pytest.mark.slow
def test_the_ki_correction_is_continuous_where_the_dft_gap_closes():
    def correction(a):
        bands = koopnet.calculate_bands(bulk("Ge", a=a), 2, eps_inf=16, spin_orbit=False)
        levels = [bands.snapshot.hamiltonian.eigenvalues(x * bands.snapshot.alphas) for x in (0, 1)]
        return bands, (levels[1] - levels[0])[31:33].diff().item()

    with pytest.warns(KoopnetWarning) as caught:
        (open_, first), (closed, second) = map(correction, (5.66, 5.71))
    assert sum("the DFT gap is closed" in str(item.message) for item in caught) == 1
    assert open_.dft_gap > 0.05 > closed.dft_gap
    assert second == pytest.approx(first, abs=0.05)
    assert closed.gap > 0.2
    assert closed.edge_character[:, 0].tolist() == pytest.approx([0, 1], abs=0.1)


@pytest.mark.parametrize("atoms", [GRAPHITE, bulk("Be")])
def test_a_metal_is_still_refused(atoms):
    with pytest.raises(KoopnetError, match=r"the DFT gap vanishes .* a metal, a semimetal"):
        unscreened(atoms)
