"""The functions of one atom's d or f shell, turned until they have one shape.

The spread leaves their mixture to chance. But a semilocal functional gives a z² orbital another
curvature than an xy one, which would split levels that are degenerate, by up to 0.15 eV.
"""

from collections.abc import Iterator

import torch
from scipy.special import beta
from torch import Tensor

from koopnet.engine.scf.ground_state import GroundState
from koopnet.engine.system.system import System
from koopnet.engine.wannier.checks import SAME_PLACE
from koopnet.engine.wannier.descent import descend
from koopnet.engine.wannier.sites import Site, crystal_field, shared_sites
from koopnet.numerics.products import nearest_unitary
from koopnet.numerics.units import HARTREE

ONE_SHELL = 0.3  # eV; levels that lie further apart are left to the crystal field
_DEEP, _SEMICORE = 5.0, 15.0  # eV; a magnet's d functions differ widely in α, even far down
WHOLE_SHELL, _NO_FIELD = 5, 0.005 / HARTREE  # functions, and a splitting that does not count
_CORE = 1e-3  # of a shell's highest density, below which points have no say in its shapes


def deep_beyond(system: System) -> float:
    """The depth in eV below the valence band's top from which a shell's functions relax alike."""
    return _SEMICORE if system.magnetic else _DEEP


def even_shells(
    ground: GroundState, rotations: list[Tensor], values: Tensor, centers: Tensor
) -> list[Tensor]:
    """New ``rotations`` for the functions with these ``values`` and ``centers``.

    The arguments are as in :class:`Orbitals`. If no two functions share a centre, it returns
    ``rotations`` itself.
    """
    system, mesh = ground.system, ground.system.supercell
    if not (sites := list(_sites(system, centers))):
        return rotations
    rotations, grid = [u.clone() for u in rotations], torch.tensor(system.shape)
    deep = (ground.edges[0] - deep_beyond(system)) / HARTREE
    for site in sites:
        (members, moves), phases = site, site.phases(mesh.k_points[mesh.half])
        phases = phases.real if system.at_gamma else phases
        sums = [u[:, members] * phase for u, phase in zip(rotations, phases, strict=True)]
        pairs = zip(values[members], (moves.long() * grid).tolist(), strict=True)
        functions = torch.stack([v.view(system.whole.shape).roll(m, (0, 1, 2)) for v, m in pairs])
        levels = [u.mH * s.energies @ u for u, s in zip(sums, ground.states, strict=True)]
        turn = _turn(mesh.whole_zone(levels).mean(0).real, functions.flatten(1), deep)
        for rotation, u in zip(rotations, sums, strict=True):
            rotation[:, members] = u @ turn.to(u)
    return rotations


def _sites(system: System, centers: Tensor) -> Iterator[Site]:
    """The shared sites within each filling."""
    n, cell = system.n_occupied, torch.tensor(system.atoms.cell.array)
    for first, own in ((0, centers[:n]), (n, centers[n:])):
        for members, moves in shared_sites(own, cell, SAME_PLACE):
            yield Site(first + members, moves)


def _turn(hamiltonian: Tensor, functions: Tensor, deep: float) -> Tensor:
    """The rotation (m, m) of one site's ``functions`` (m, points). ``deep`` is a level."""
    density = functions.square().sum(0)
    core = functions[:, density > _CORE * density.max()].double()
    shells = crystal_field(hamiltonian, ONE_SHELL / HARTREE)
    # Each starts from the functions that it is most like, so that equal ones stay as they are.
    likeliest = (shell.norm(dim=1).topk(shell.shape[1]).indices.sort().values for shell in shells)
    starts = [s @ nearest_unitary(s[rows].T) for s, rows in zip(shells, likeliest, strict=True)]
    turns = (_to_one_shape(start.T @ core, start.T @ hamiltonian @ start, deep) for start in starts)
    return torch.cat([start @ turn for start, turn in zip(starts, turns, strict=True)], dim=1)


def _to_one_shape(functions: Tensor, hamiltonian: Tensor, deep: float) -> Tensor:
    """The rotation that gives them all the same local exchange energy.

    In a whole d or f shell, that leaves their levels and that energy itself to chance. So if
    it lies below the level ``deep``, they get one level, and the mean energy of all mixtures.
    """
    count, level = len(functions), float(hamiltonian.diag().mean())
    whole, field = count >= WHOLE_SHELL and level < deep, hamiltonian - level * torch.eye(count)
    field = whole * field / (field.norm() + _NO_FIELD)
    # The mean of |x|^(8/3), for one component of a random unit vector.
    moment = beta(count / 2, 4 / 3) / beta(1 / 2, 4 / 3)
    usual = moment * functions.square().sum(0).pow(4 / 3).sum()

    def unevenness(rotation: Tensor) -> Tensor:
        energies = (rotation.T @ functions).abs().pow(8 / 3).sum(1)
        misses = 100 * (energies / (usual if whole else energies.mean()) - 1)
        return misses.square().sum() + 10 * (rotation.T @ field @ rotation).diag().square().sum()

    identity = torch.eye(len(functions), dtype=torch.float64)
    if unevenness(identity) < 1e-3:
        return identity
    return descend(unevenness, torch.ones_like(identity), lambda generator: generator)[0]
