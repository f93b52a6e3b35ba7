import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import ROOT

PLUGIN = """
import torch
import scaling
from koopnet.descriptors import Descriptor, Feature

class Scaled(Descriptor):
    def __init__(self):
        super().__init__()
        self.features = [Feature("peak", "peak")]

    def bind(self, total_density, cell):
        return lambda batch: scaling.scale(torch.stack([n.max() for n in batch.densities])[:, None])
"""


def python(code):
    return subprocess.run(
        [sys.executable, "-B", "-c", code], capture_output=True, text=True, check=True
    ).stdout


def test_an_edit_to_a_helper_of_a_descriptor_empties_the_cache(runs):
    Path("plugin.py").write_text(PLUGIN)
    load = f"koopnet.load_dataset({str(runs / 'h2o-orthorhombic')!r}, plugin.Scaled())"
    values = []
    for factor in (1, 2):
        Path("scaling.py").write_text(f"def scale(values):\n    return {factor} * values\n")
        values.append(float(python(f"import koopnet, plugin; print(float({load}.features[0, 0]))")))
    assert values[1] == pytest.approx(2 * values[0])


def test_so_does_an_edit_to_koopnet_itself():
    shutil.copytree(ROOT / "koopnet", "koopnet", ignore=shutil.ignore_patterns("bundled", "__py*"))
    code = "from koopnet.storage.code import features_digest; print(features_digest())"
    before = python(code)
    assert python(code) == before
    with next(Path("koopnet").rglob("smooth_grid.py")).open("a") as file:
        file.write("EDITED = True\n")
    assert python(code) != before
