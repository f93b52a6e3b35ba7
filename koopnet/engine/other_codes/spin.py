"""The spin of another code's run, as the engine takes it and as a report gives it."""

from dataclasses import replace

import torch
from ase import Atoms
from torch import Tensor

from koopnet.core.plane_wave_run import PlaneWaveRun
from koopnet.core.snapshot import Snapshot
from koopnet.engine.settings import EngineSettings
from koopnet.engine.system.moments import Moments
from koopnet.engine.system.system import System
from koopnet.numerics.units import BOHR


def spin_density(run: PlaneWaveRun) -> Tensor | None:
    """The spin density (n1, n2, n3) in bohr⁻³, or nothing for a closed shell."""
    return torch.sub(*run.densities()) if len(run.levels) > 1 else None


def with_spin(settings: EngineSettings, atoms: Atoms, spin: Tensor | None) -> EngineSettings:
    """The settings with the moments and the multiplicity of any :func:`spin_density`."""
    if spin is None:
        return settings
    moments = _moments(atoms, spin).shares
    unpaired = abs(round(float(moments.sum())))
    return replace(settings, moments=moments.tolist(), multiplicity=unpaired + 1)


def moments_of(snapshot: Snapshot) -> Moments:
    """The moments of a spin-polarized snapshot. Those of a kcw.x run are one cell's."""
    if (run := snapshot.plane_waves) and (spin := spin_density(run)) is not None:
        return _moments(run.atoms, spin)
    return _moments(snapshot.atoms, BOHR**3 * snapshot.spin_density.detach())


def _moments(atoms: Atoms, spin: Tensor) -> Moments:
    grid = System(atoms, {}, EngineSettings().pseudo, tuple(spin.shape))
    return Moments.of(grid, spin.flatten().double())
