"""New inputs for ``koopmans`` 1.2, each made from that of one snapshot of a run."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from koopnet.core.snapshot import Snapshot
from koopnet.io.koopmans.upgrade import upgraded
from koopnet.io.koopmans_settings import Input, block_of, k_grid, kcp_settings

# Each would change which orbitals are computed, from which α, or how often.
_STEERING = (
    *("orbital_groups", "orbital_groups_self_hartree_tol", "orbital_groups_spread_tol"),
    *("alpha_from_file", "calculate_alpha", "converge"),
    *("convergence_observable", "convergence_threshold", "convergence_parameters"),
)
_MINIMIZER = {"passop": (2.0, 0.5), "maxiter": (300, 2)}  # koopmans' value, and a repeat's factor
# Without its screening step, koopmans leaves a molecule's orbitals as the minimizer rotated them.
_ON_KOHN_SHAM_ORBITALS = """
  # kcp.x again, on the Kohn-Sham orbitals that the α were predicted for
  for step in */*_final; do (
    cd "$step"
    for file in */*_51.save/K00001/evc[12].dat */*_51.save/K00001/evc_empty[12].dat; do
      name=${file##*/}
      [ ! -e "$file" ] || ln -sf "$name" "${file%/*}/evc0${name#evc}"
    done
    input=$(echo *_final.cpi)
    $PARA_PREFIX kcp.x -in "$input" > "${input%i}o"
  ) done
"""


def single_point(base: Input) -> Input:
    """What every new input takes from the run's: its atoms and its method."""
    result = upgraded(base)
    for block in ("ml", "convergence"):
        result.pop(block, None)
    block_of(result, "engine").pop("keep_tmpdirs", None)  # those hold the results
    workflow = {key: value for key, value in result["workflow"].items() if key not in _STEERING}
    result["workflow"] = workflow | {"task": "singlepoint"}
    if workflow.get("functional") == "all":
        result["workflow"]["functional"] = "ki"
    return result


def labelling_input(
    base: Input, snapshot: Snapshot, orbitals: Sequence[int], repeats: bool = False
) -> Input:
    """One snapshot's input, which computes these orbitals and :func:`always_computed`.

    If it ``repeats`` a suspect calculation, its minimizer takes another path, for longer.
    """
    result, cells, lists = single_point(base), math.prod(k_grid(base, snapshot.atoms)), []
    chosen = torch.zeros_like(snapshot.spin)
    chosen[list(orbitals)] = 1
    for spin in snapshot.spin.unique().tolist():
        # The input lists one cell's orbitals, and the supercell repeats those of each filling.
        blocks = [chosen[(snapshot.spin == spin) & (snapshot.occupied == f)] for f in (True, False)]
        own = torch.cat([block.view(cells, -1).amax(0) for block in blocks if len(block)])
        lists.append((spin * (len(own) + 1) + own * torch.arange(1, len(own) + 1)).tolist())
        # A group of their own would cost the rest one more calculation.
        last = len(blocks[0]) // cells - 1
        lists[-1] = [
            group if keep else lists[-1][last] for group, keep in zip(lists[-1], own, strict=True)
        ]
    groups = lists if len(lists) > 1 else lists[0]
    result["workflow"] |= {"orbital_groups": groups, "calculate_bands": False}
    if repeats:
        _change_minimizer(result)
    return result


def always_computed(snapshot: Snapshot) -> list[int]:
    """koopmans computes the last occupied orbital of each group, and so that of each spin."""
    filled = [snapshot.occupied & (snapshot.spin == spin) for spin in (0, 1)]
    return [int(mask.nonzero()[-1]) for mask in filled if mask.any()]


def computable(base: Input, snapshot: Snapshot) -> Tensor:
    """A mask (n,) of the copy of each orbital that koopmans computes on a k-point grid.

    That is the last cell's of an occupied orbital, and the first cell's of an empty one.
    """
    blocks, cells = 2 * snapshot.spin + ~snapshot.occupied, math.prod(k_grid(base, snapshot.atoms))
    mask = torch.zeros_like(snapshot.occupied)
    for block in blocks.unique().tolist():
        copies = (blocks == block).nonzero().view(cells, -1)
        mask[copies[0 if block % 2 else -1]] = True
    return mask


def final_input(base: Input, snapshot: Snapshot, alphas: Tensor) -> Input:
    """One snapshot's input for the final calculation alone, with these α."""
    result = single_point(base)
    spins, own = [0, int(snapshot.spin.max())], snapshot.translations.originals  # kcp.x has two
    if snapshot.plane_waves:
        spins = sorted(set(spins))
        result["workflow"].pop("dfpt_coarse_grid", None)
        # Its default too holds only while koopmans computes α.
        result["workflow"]["gb_correction"] = snapshot.plane_waves.regularized
    guess = [alphas[own][snapshot.spin[own] == spin].tolist() for spin in spins]
    result["workflow"] |= {"calculate_alpha": False, "alpha_guess": guess}
    if not snapshot.atoms.pbc.all() and result["workflow"].get("mt_correction") is None:
        result["workflow"]["mt_correction"] = True  # its default only while koopmans computes α
    return result


def commands(content: Input, file: str) -> str:
    """The shell's commands that run a new input in its folder."""
    workflow = content["workflow"]
    is_molecule = workflow.get("mt_correction") and not workflow.get("calculate_alpha", True)
    repeats = is_molecule and workflow.get("init_orbitals") == "kohn-sham"
    return f"koopmans run {file}" + _ON_KOHN_SHAM_ORBITALS * bool(repeats)


def _change_minimizer(content: Input) -> None:
    """Choose another minimizer, since the same input would fail in the same way."""
    stated = kcp_settings(content)
    shared = content.setdefault("calculator_parameters", {})
    own = shared.setdefault("kcp", {})
    for key, (default, factor) in _MINIMIZER.items():
        for block in (shared, own):
            block.pop(key, None)
        own.setdefault("electrons", {})[key] = factor * type(default)(stated.get(key, default))
