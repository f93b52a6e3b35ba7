import numpy as np
import pytest

from koopnet.engine.pseudo.free_atom import solve_atom


@pytest.mark.parametrize(
    ("symbol", "levels"),  # NIST's LDA reference atoms (Kotochigova et al.), in hartree
    {"C": [-0.5009, -0.1992], "Ne": [-1.3228, -0.4980], "Si": [-0.3981, -0.1533]}.items(),
)
def test_free_atoms_have_the_all_electron_levels(symbol, levels):
    ours = [shell.energy for shell in solve_atom("gth-pade", symbol).occupied]
    np.testing.assert_allclose(ours, levels, atol=0.012)
