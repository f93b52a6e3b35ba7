"""Files that were misread, with the values that the codes which wrote them mean."""

import json
import re
import time
from pathlib import Path

import ase.io
import numpy as np
import pytest
import torch
from ase.build import bulk
from conftest import DATA

from koopnet import KoopnetError, KoopnetWarning, read_trajectory
from koopnet.engine.preparation import prepare_crystal
from koopnet.engine.settings import EngineSettings
from koopnet.thermal.phonons.phonopy_file import read_phonons

FILES = DATA / "readers"
EXPECTED = json.loads((FILES / "expected.json").read_text())


@pytest.mark.parametrize("name", [name for name in EXPECTED if "THz" in EXPECTED[name]])
def test_a_phonopy_file_gives_phonopys_frequencies(name):
    case = EXPECTED[name]
    (atoms,) = read_trajectory(FILES / case["structure"])
    crystal = prepare_crystal(atoms, EngineSettings(), 1)
    phonons = read_phonons(FILES / case["phonons"], crystal)
    points = torch.tensor(case["q_per_A"] @ crystal.atoms.cell.array.T)
    np.testing.assert_allclose(phonons.frequencies(points), case["THz"], atol=0.01)


@pytest.mark.parametrize("name", [name for name in EXPECTED if "sites" in EXPECTED[name]])
def test_a_structure_has_its_sites_and_moments(name):
    case = EXPECTED[name]
    (atoms,) = read_trajectory(FILES / case["structure"])
    assert atoms.cell.lengths() == pytest.approx(case["cell_lengths"], abs=1e-3)
    assert len(atoms) == len(case["sites"])
    for symbol, place, moment in case["sites"]:
        offsets = atoms.get_scaled_positions() - place
        (index,) = np.flatnonzero(abs(offsets - offsets.round()).max(1) < 1e-3)
        assert atoms.symbols[index] == symbol
        assert atoms.get_initial_magnetic_moments()[index] == pytest.approx(moment)


@pytest.mark.parametrize(
    ("incar", "moments", "info"),
    [
        ("ISPIN = 2 ; MAGMOM = 1*2.0 0 ! nickel", [2, 0], {}),
        ("MAGMOM = 2 0", [0, 0], {}),
        ("ispin=2\nMAGMOM = 2 \\\n 0\nNUPDOWN = 2", [2, 0], {"tot_magnetization": 2}),
        ("GGA = PS", [0, 0], {"functional": "pbesol"}),
        ("LHFCALC = .TRUE.", [0, 0], {"functional": "a hybrid"}),
    ],
)
def test_an_incar_counts_as_it_does_in_vasp(incar, moments, info):
    ase.io.write("POSCAR", bulk("NiO", "rocksalt", 4.17))
    Path("INCAR").write_text(incar)
    (atoms,) = read_trajectory("POSCAR")
    assert atoms.get_initial_magnetic_moments().tolist() == moments
    assert info.items() <= atoms.info.items()


def test_the_functional_is_the_files_if_the_engine_has_it():
    (hybrid,) = read_trajectory(path := DATA / "faults/si_hse_u.in")
    with pytest.warns(KoopnetWarning, match="(?i)hse.*Only its geometry is used"):
        assert EngineSettings.named({}, hybrid).functional == "pbe"
    Path("pw.in").write_text(re.sub("'hse'.*", "'PBEsol'", path.read_text()))
    (atoms,) = read_trajectory("pw.in")
    assert EngineSettings.named({}, atoms).functional == "pbesol"
    assert EngineSettings.named({"functional": "lda"}, atoms).functional == "lda"


def test_the_data_file_of_pw_x_is_a_structure(runs):
    (atoms,) = read_trajectory(runs / "dfpt/diamond/out/diamond.save/data-file-schema.xml")
    assert str(atoms.symbols) == "C2"
    assert atoms.get_distance(0, 1, mic=True) == pytest.approx(1.545, abs=0.005)


def test_aliases_that_would_fill_the_memory_are_refused_at_once():
    start = time.process_time()
    with pytest.raises(KoopnetError, match=r"alias\.yaml.*alias"):
        read_trajectory(DATA / "faults/alias.yaml")
    assert time.process_time() - start < 5
