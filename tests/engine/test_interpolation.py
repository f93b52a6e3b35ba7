"""The KI correction between the k-points, where its phases are complex."""

from dataclasses import replace

import pytest
import torch
from ase.build import bulk
from cases import unscreened

from koopnet.engine.bands.interpolation import Dispersion
from koopnet.numerics.units import HARTREE


@pytest.fixture(scope="module")
def nitride():
    """Without symmetry, so that no phase is real but at Γ."""
    atoms = bulk("BN", "zincblende", 3.615)
    atoms.positions[1] += [0.03, 0.07, -0.05]
    result = unscreened(atoms, 3, 4.5)
    result.run()
    return result


def test_interpolation_at_complex_phases_gives_the_supercells_levels(nitride):
    record, snapshot = nitride.result(), nitride.result().snapshot("BN")
    dispersion = Dispersion(nitride.ground, record, nitride.orbitals.values)
    levels = torch.stack([dispersion.at(k).energies[1] for k in nitride.system.supercell.k_points])
    whole = snapshot.hamiltonian.eigenvalues(snapshot.alphas)
    torch.testing.assert_close(levels[:, :4].flatten().sort()[0], whole[:108], rtol=0, atol=2e-3)
    # Only at their edge do the Wannier functions hold the empty states whole.
    torch.testing.assert_close(levels[:, 4].sort()[0][:6], whole[108:114], rtol=0, atol=0.01)


def test_a_potential_that_is_a_share_of_the_hamiltonian_stretches_the_empty_bands(nitride):
    """That has an exact answer at any k, and a wrong phase is off by over 0.3 eV."""
    record, share = nitride.result(), 0.1
    response = replace(record.response, curvature=record.response.curvature.clone())
    response.curvature[4:] = 2 * share * record.dft[0].diag()[4:] / HARTREE - response.madelung
    stretched = replace(
        record,
        response=response,
        couplings=share * record.dft,
        exchange=None,
        alphas=torch.ones_like(record.alphas),
    )
    dispersion = Dispersion(nitride.ground, stretched, nitride.orbitals.values)
    points = torch.rand(8, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    dft, ki = torch.stack([dispersion.at(k - 0.5).energies[:, 4] for k in points]).T
    torch.testing.assert_close(ki, (1 + share) * dft, rtol=0, atol=0.1)
