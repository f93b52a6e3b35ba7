"""Snapshots of water32 with quantum nuclei, from path-integral dynamics with the same potential.

The forces between molecules act on a contracted ring (Markland and Manolopoulos, J. Chem. Phys.
129, 024105 (2008)), and every mode of the ring has a Langevin thermostat.
"""

import math
from collections.abc import Callable

import ase.io
import torch
from ase import units
from dynamics import FOLDER
from rich.progress import track
from water32 import QTip4pF, intramolecular

BEADS, CONTRACTED = 32, 5
STEP, INNER = 1.0 * units.fs, 4
SETTLE, SPACING, COUNT = 600, 400, 4  # steps
KT = BEADS * 300 * units.kB
HBAR = units._hbar * units.J * units.s


def ring_modes(beads: int) -> torch.Tensor:
    """(modes, beads), orthonormal and with the slowest first."""
    orders = (torch.arange(beads) + 1) // 2
    angles = 2 * math.pi / beads * orders[:, None] * torch.arange(beads).double()
    waves = torch.where(torch.arange(beads)[:, None] % 2 == 0, angles.cos(), angles.sin())
    if beads % 2 == 0:
        waves[-1] = angles[-1].cos()
    return torch.nn.functional.normalize(waves, dim=1)


def within(modes: torch.Tensor) -> torch.Tensor:
    oxygen, hydrogens = (WHOLE.T @ modes.flatten(1)).view(-1, 3, 3).split([1, 2], dim=1)
    return intramolecular(hydrogens - oxygen)


def between(modes: torch.Tensor) -> torch.Tensor:
    beads = FEW.T @ modes[:CONTRACTED].flatten(1) * math.sqrt(CONTRACTED / BEADS)
    return BEADS / CONTRACTED * sum(map(POTENTIAL.intermolecular, beads))


def force(energy: Callable[[torch.Tensor], torch.Tensor], modes: torch.Tensor) -> torch.Tensor:
    modes = modes.detach().requires_grad_()
    return -torch.autograd.grad(energy(modes), modes)[0]


WHOLE, FEW, POTENTIAL = ring_modes(BEADS), ring_modes(CONTRACTED), QTip4pF()

if __name__ == "__main__":
    torch.manual_seed(0)
    atoms, frames = ase.io.read(FOLDER / "water32.xyz", 0), []
    masses, dt = torch.tensor(atoms.get_masses())[:, None], STEP / INNER
    orders = (torch.arange(BEADS).double()[:, None, None] + 1) // 2
    springs = 2 * KT / HBAR * torch.sin(math.pi * orders / BEADS)
    kept = torch.exp(-dt * springs.clamp(min=0.02 / units.fs))
    x = WHOLE.sum(1)[:, None, None] * torch.tensor(atoms.positions)
    v = torch.randn_like(x) * (KT / masses).sqrt()
    slow, fast = force(between, x), force(within, x)
    for step in track(range(1, SETTLE + COUNT * SPACING + 1)):
        v += STEP / 2 * slow / masses
        for _ in range(INNER):
            v += dt / 2 * (fast / masses - springs**2 * x)
            x += dt / 2 * v
            v = kept * v + ((1 - kept**2) * KT / masses).sqrt() * torch.randn_like(v)
            x += dt / 2 * v
            v += dt / 2 * ((fast := force(within, x)) / masses - springs**2 * x)
        v += STEP / 2 * (slow := force(between, x)) / masses
        if step > SETTLE and (step - SETTLE) % SPACING == 0:
            frames.append(atoms.copy())
            frames[-1].positions = torch.tensordot(WHOLE[:, 0], x, dims=1).numpy()
    ase.io.write(FOLDER / "water32-quantum.xyz", frames)
