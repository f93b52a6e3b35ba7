"""kcw.x's Hamiltonian between one spin's Wannier functions, as (N, n, n) in eV at each k-point."""

import glob
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from koopnet.io.kcw.pw_save import PwSave
from koopnet.io.kcw.steps import Step
from koopnet.io.text import numbers, read_text, whole
from koopnet.numerics.supercell import Supercell
from koopnet.numerics.units import HARTREE
from koopnet.runtime.errors import KoopnetError, warn
from koopnet.storage.files import reading

_PRINTED = 18  # characters of a setting
_ROUNDING = 5e-4  # eV
_LEAST_ALPHA = 1e-3  # below which six decimals hold too little of the potential


def seed_of(steps: Sequence[Step]) -> Path | None:
    """Wannier90's files begin with it. There are none if the orbitals are the Kohn-Sham states."""
    if steps[0].flag("kcw_at_ks"):
        return None
    for step in steps[::-1]:
        seed = step.path.parent / step.settings["seedname"]
        cut = "*" * (len(step.settings["seedname"]) >= _PRINTED)
        if found := sorted(seed.parent.glob(f"{glob.escape(seed.name)}{cut}_u.mat"), key=_length):
            return Path(str(found[0]).removesuffix("_u.mat"))
    raise KoopnetError(f"{seed}_u.mat: no such file")


def dft_blocks(save: PwSave, step: Step, seed: Path | None, count: int) -> list[Tensor]:
    """The DFT Hamiltonian between the occupied ones of ``count`` functions, and any empty ones."""
    n, levels, blocks = save.n_occupied[step.spin], HARTREE * save.levels[step.spin], []
    for name, first, size in (("", 0, n), ("_emp", n, count - n))[: 1 + (count > n)]:
        rotation = torch.eye(size, dtype=torch.cdouble)
        if seed is not None:
            rotation = _read_rotation(Path(f"{seed}{name}_u.mat"), save, size)
            if first and step.flag("has_disentangle"):
                rotation = _read_rotation(Path(f"{seed}_emp_u_dis.mat"), save, size) @ rotation
        blocks.append(rotation.mH * levels[:, None, first : first + rotation.shape[-2]] @ rotation)
    return blocks


def printed_potentials(step: Step, dft: Sequence[Tensor], mesh: Supercell) -> list[Tensor] | None:
    """The unscreened KI potential of each filling, if a ``ham`` step's files still tell it.

    Element (i, j) has the later function's potential, as in :func:`by_later_function`.
    """
    sizes = [block.shape[1] for block in dft]
    paths = [step.path.with_name(f"{step.save.stem}.kcw_hr_{part}.dat") for part in ("occ", "emp")]
    alphas = torch.tensor(step.alphas or [1.0] * sum(sizes), dtype=torch.float64)
    if not paths[0].exists() or len(alphas) != sum(sizes) or alphas.abs().min() < _LEAST_ALPHA:
        return None
    ki = [_read_hr(path, mesh) for path in paths[: len(dft)]]
    if [block.shape[1] for block in ki] != sizes:
        return None
    levels = torch.cat(list(map(torch.linalg.eigvalsh, ki)), dim=1).sort().values
    edges = levels[:, : sizes[0]].max(), *(levels[:, n].min() for n in sizes[:-1])
    if any(abs(a - b) > _ROUNDING for a, b in zip(edges, step.edges, strict=False)):
        return None  # another step has written them since
    shifts = [new - old for new, old in zip(ki, dft, strict=True)]
    # The occupied functions are only shifted.
    if (shifts[0] - shifts[0][0].diag().diag()).abs().max() > 4 * _ROUNDING:
        raise KoopnetError(f"{paths[0]} is of other Wannier functions than the _u.mat beside it")
    if step.flag("l_alpha_corr"):
        warn(f"{step.path} has l_alpha_corr, which koopnet's eigenvalues leave out")
    shifts[0] = shifts[0].mean(0).diag().diag().expand_as(ki[0])
    return [by_later_function(v) / own for v, own in zip(shifts, alphas.split(sizes), strict=True)]


def by_later_function(matrices: Tensor) -> Tensor:
    """kcw.x computes the upper triangle and mirrors it. That is the Hermitian part of this."""
    return matrices.triu() + matrices.triu(1)


def _length(path: Path) -> int:
    return len(path.name)


def _read_rotation(path: Path, save: PwSave, count: int) -> Tensor:
    """The rotation (N, states, count) from one of Wannier90's ``.mat`` files."""
    with reading(path, "matrix of Wannier90"):
        values = numbers(read_text(path).partition("\n")[2])
        points, functions, states = whole(values[:3])
        if (points, functions) != (len(save.order), count) or states > save.levels.shape[2]:
            raise KoopnetError(f"not that of {count} functions at {len(save.order)} k-points")
        pairs = torch.from_numpy(values[3:]).view(points, -1)[save.order, 3:].contiguous()
        return torch.view_as_complex(pairs.view(points, functions, states, 2)).mT


def _read_hr(path: Path, mesh: Supercell) -> Tensor:
    with reading(path, "Hamiltonian of kcw.x"):
        values = numbers(read_text(path).partition("\n")[2])
        size, count = whole(values[:2])
        rows = torch.from_numpy(values[2 + count :]).view(len(mesh) * size**2, 7)
        blocks, (i, j) = torch.zeros(len(mesh), size, size, dtype=torch.cdouble), rows.T[3:5].long()
        blocks[mesh.index(-rows[:, :3].long()), i - 1, j - 1] = torch.complex(*rows.T[5:])
        return mesh.to_k(blocks)
