"""The systems and helpers that several test files share."""

import ase
import ase.io
import pytest
import torch
from ase import Atoms
from ase.build import bulk
from conftest import DATA
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from koopnet.engine.calculation import Calculation
from koopnet.engine.preparation import prepare, prepare_crystal
from koopnet.engine.revisions import revision_of
from koopnet.engine.settings import EngineSettings

HYDRIDE = bulk("LiH", "rocksalt", 4.08)
SOLIDS = {atoms.info["name"]: atoms for atoms in ase.io.read(DATA / "solids.xyz", ":")}
H2 = Atoms("H2", [[0, 0, 0], [0, 0, 0.74]], cell=[4, 4, 4.5])
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def unscreened(atoms, supercell, eps_inf, **options):
    settings = EngineSettings(eps_inf=eps_inf, screening="gradient", **options)
    result = Calculation(prepare_crystal(atoms, settings, supercell), settings, split_eV=1.0)
    result.run(label=False)
    return result


def ground_state(atoms, **options):
    settings = EngineSettings(**options)
    return revision_of(settings).solve(prepare(atoms, settings), settings)


def write_trajectory(lengths):
    ase.io.write(
        "md.xyz",
        [Atoms("H4", [[0, 0, 0], [0, 0, d], [2.5, 0, 0], [2.5, 0.75, 0]]) for d in lengths],
    )


class Watch(TorchDispatchMode):
    """Counts the operations that involve both devices, and notes the dtypes on the meta one."""

    def __init__(self):
        super().__init__()
        self.transfers, self.dtypes = 0, set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        tensors = [
            t for t in tree_leaves([args, kwargs, result]) if isinstance(t, torch.Tensor) and t.ndim
        ]
        self.dtypes |= {t.dtype for t in tensors if t.is_meta}
        if len({t.device for t in tensors}) > 1:
            assert function is torch.ops.aten._to_copy.default, function
            self.transfers += 1
        return result
