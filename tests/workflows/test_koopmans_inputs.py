"""The input behind a run, and the new ones, as koopmans' own parser reads them."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import ase.io
import numpy as np
import pandas as pd
import pytest
import torch
from edits import edit_json, move_label

import koopnet
from koopnet import KoopnetWarning
from koopnet.io.koopmans.input import always_computed, computable, final_input, labelling_input
from koopnet.io.koopmans.run import inputs_behind

RUN = "h2o-workflows/two-iterations"
DOJO = {"pseudo_library": "pseudo_dojo_standard", "keep_tmpdirs": True}
OLD_SITES = {
    "projections": [[{"fsite": [0.5, 0.5, 0.5], "ang_mtm": "sp3"}], [{"site": "H", "ang_mtm": "s"}]]
}
# A run, the changes to its input, the orbitals to ask for, and those that koopmans then computes.
KINDS = {
    "single point": (RUN, {}, [0, 5], [0, 3, 5]),
    "orbital groups": ("h2o-workflows/chosen-orbitals", {}, [1], [1, 3]),
    "pKIPZ": ("h2o-workflows/pkipz", {}, [4], [3, 4]),
    "all functionals": (RUN, {"workflow": {"functional": "all"}}, [], [3]),
    "trajectory with ml": ("h2o-unlabelled", {}, [2], [2, 3]),
    "two spins, no images": ("o2-spin-polarized", {}, [1, 14], [1, 6, 12, 14]),
    "k-points, cell in the snapshots": ("h2-k-grid", {}, [2, 5], [2, 3, 5]),
    "version 1.0": ("h2o-koopmans-1.0", {}, [0], [0, 3]),
    "version 1.1": (
        RUN,
        {"workflow": DOJO, "calculator_parameters": {"w90": OLD_SITES, "kc_ham": {}}},
        [0],
        [0, 3],
    ),
}


def test_koopmans_takes_every_kind_of_input_as_it_is_meant(runs, koopmans_reads):
    cases, paths = [], []
    for number, (name, changes, asked, solved) in enumerate(KINDS.values()):
        run = Path(shutil.copytree(runs / name, f"run{number}"))
        edit_json(next(run.glob("*.json")), **changes)
        snapshot = koopnet.read(run)[0]
        (base,), alphas = inputs_behind([snapshot]), torch.rand(len(snapshot.spin)).double()
        assert solved == sorted({*asked, *always_computed(snapshot)})
        assert computable(base, snapshot)[solved].all()
        cases.append((snapshot, solved, alphas))
        inputs = [labelling_input(base, snapshot, asked, repeats) for repeats in (False, True)]
        for step, content in enumerate([*inputs, final_input(base, snapshot, alphas)]):
            paths.append(Path(f"{number}-{step}", "koopmans.json"))  # away from the run's files
            paths[-1].parent.mkdir()
            paths[-1].write_text(json.dumps(content))

    answers = iter(koopmans_reads(*paths))
    for kind, (snapshot, solved, alphas) in zip(KINDS, cases, strict=True):
        labels, repeat, final = next(answers), next(answers), next(answers)
        assert labels["solved"] == repeat["solved"] == solved, kind
        assert (labels["passop"], repeat["passop"], repeat["maxiter"]) == (2, 1, 600)
        assert (labels["computes"], final["computes"]) == (True, False)
        assert np.ravel(final["alphas"])[: len(alphas)].tolist() == alphas.tolist(), kind
        for answer in (labels, repeat, final):
            assert answer["workflow"] == "SinglepointWorkflow"
            assert f"{answer['ecutwfc']:g} Ry" == snapshot.convention.numerics
            assert answer["periodic"] == snapshot.convention.periodic != answer["isolated"]
            assert (answer["eps_inf"] or 1) == snapshot.convention.eps_inf
            assert ("ONCV" in answer["pseudopotentials"][0]) == (kind != "version 1.1")
            atoms = ase.Atoms(positions=answer["positions"], cell=answer["cell"], pbc=True)
            atoms *= (len(snapshot.atoms) // len(atoms), 1, 1)
            np.testing.assert_allclose(atoms.cell, snapshot.cell, atol=1e-5)
            offsets = ase.geometry.find_mic(atoms.positions - snapshot.atoms.positions, atoms.cell)
            assert offsets[1].max() < 1e-5, kind


def test_the_advice_on_groups_computes_one_alpha_a_spin(runs, koopmans_reads):
    advised = {"o2-spin-polarized/o2.json": [[0] * 8, [1] * 8], "h2-k-grid/h2.json": [0] * 4}
    shutil.copy(runs / "h2-k-grid/snapshots.xyz", ".")
    for name, groups in advised.items():
        edit_json(runs / name, Path(Path(name).name), workflow={"orbital_groups": groups})
    assert [answer["solved"] for answer in koopmans_reads("o2.json", "h2.json")] == [[6, 12], [3]]


@pytest.mark.parametrize("tolerance", [0, 10])
def test_on_a_k_point_grid_the_plan_names_what_koopmans_computes(
    cli, runs, koopmans_reads, tolerance
):
    options = ["data.n_train=0", f"tolerance_meV={tolerance}", "output=out"]
    cli("screen", f"data.path={runs / 'h2-k-grid'}", *options)
    (asked,) = json.loads(Path("out/plan.json").read_text())["runs"]
    (answer,) = koopmans_reads(Path("out", asked["input"]))
    assert [index + 1 for index in answer["solved"]] == asked["orbitals"]


@pytest.mark.parametrize(
    ("spelled", "corrected", "eps_inf"),
    [
        ({"mp_correction": "False", "eps_inf": "1.72"}, False, 1.72),
        ({"mp_correction": "f", "eps_inf": "2"}, False, 2),
        ({"mp_correction": "T", "eps_inf": "auto"}, True, None),
    ],
)
def test_texts_count_as_the_values_that_they_spell(copy_of, spelled, corrected, eps_inf):
    edit_json((run := copy_of(RUN)) / "h2o.json", workflow=spelled)
    convention = koopnet.read(run)[0].convention
    assert (convention.image_correction, convention.eps_inf) == (corrected, eps_inf)


ELSEWHERE = {
    "units": "crystal",
    "positions": [["O", 0.5, 0.5, 0.5], ["H", 0.7, 0.5, 0.5], ["H", 0.5, 0.7, 0.5]],
}
OTHER_INPUTS = {
    "ecutwfc = 80": {"calculator_parameters": {"ecutwfc": 80}},
    "tot_charge = 1": {"calculator_parameters": {"kcp": {"system": {"tot_charge": 1}}}},
    "other places": {"atoms": {"atomic_positions": ELSEWHERE}},
    "another cell or k-point grid": {"kpoints": {"grid": [2, 2, 2]}},
    "functional is kipz": {"workflow": {"functional": "kipz"}},
    "no α by ΔSCF": {"workflow": {"method": "dfpt"}},
    "could not have read": {"kpoints": {"grid": "many"}},
}


@pytest.mark.parametrize("difference", OTHER_INPUTS)
def test_an_input_of_another_run_is_not_taken(copy_of, difference):
    run = copy_of(RUN)
    own = inputs_behind(koopnet.read(run))
    edit_json(run / "h2o.json", run / "a.json", **OTHER_INPUTS[difference])
    assert inputs_behind(snapshots := koopnet.read(run)) == own
    (run / "h2o.json").unlink()
    with pytest.warns(KoopnetWarning, match=f"a.json is not the input of this run.*{difference}"):
        assert inputs_behind(snapshots) == [None]


def test_of_two_inputs_that_fit_only_one_that_was_run_is_taken(copy_of):
    run = copy_of(RUN)
    own = inputs_behind(snapshots := koopnet.read(run))
    edit_json(run / "h2o.json", run / "a.json", workflow={"pseudo_library": "SG15/1.0/PBE/SR"})
    with pytest.warns(KoopnetWarning, match="could be the input of this run, and they differ"):
        assert inputs_behind(snapshots) == [None]
    (run / "h2o.bib").touch()
    assert inputs_behind(snapshots) == own


@pytest.mark.parametrize(
    ("order", "shift", "verdict"),
    [("same", 0, "right"), ("other", 0, "reordered"), ("same", 0.004, "outdated")],
)
def test_a_final_run_is_checked_afterwards(cli, copy_of, runs, order, shift, verdict):
    """The other run's projections were the same four, in the order 2, 3, 4, 1."""
    move_label(run := copy_of(RUN), 1, shift)
    screen = ["screen", f"data.path={run}", "output=out", "descriptor=field"]
    cli(*screen)
    shutil.copytree(runs / f"h2o-final/{order}-order", "out/final/snapshot-1", dirs_exist_ok=True)
    assert ("Do not rely" in cli(*screen).err) == (verdict != "right")
    (checked,) = json.loads(Path("out/summary.json").read_text())["final_runs"]
    assert (checked["folder"], checked["verdict"]) == ("final/snapshot-1", verdict)

    again = Path("out/final/snapshot-1-2/koopmans.json")
    assert again.exists() == (verdict != "right")
    if again.exists():
        alphas = pd.read_csv("out/alphas.csv").alpha[
            [1, 2, 3, 0, 4, 5] if order == "other" else slice(6)
        ]
        guess = json.loads(again.read_text())["workflow"]["alpha_guess"]
        np.testing.assert_allclose(guess, [alphas] * 2)


def test_the_final_script_of_a_molecule_takes_its_kohn_sham_orbitals(cli, runs, monkeypatch):
    """With stand-ins for koopmans, which leaves its folders, and for kcp.x."""
    cli("screen", f"data.path={runs / 'o2-spin-polarized'}", "descriptor=field", "output=my out")
    save = "01-koopmans-dscf/02-ki_final/TMP-CP/kc_51.save/K00001"
    programs = {
        "koopmans": f"test -e $2; mkdir -p {save}; touch {save}/../../../ki_final.cpi; cd {save}\n"
        "for name in evc1 evc01 evc2 evc02 evc_empty2 evc0_empty2; do echo $name > $name.dat; done",
        "kcp.x": "test -e $2; cat TMP-CP/*/K00001/evc0*",
    }
    for name, text in programs.items():
        Path(name).write_text(f"#!/bin/sh\nset -e\n{text}\n")
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", str(Path.cwd()), prepend=os.pathsep)
    monkeypatch.delenv("PARA_PREFIX", raising=False)
    subprocess.run(["sh", "my out/final/run.sh"], check=True)
    (output,) = Path("my out/final/snapshot-1").glob("*/*/ki_final.cpo")
    assert sorted(output.read_text().split()) == ["evc1", "evc2", "evc_empty2"]


def test_a_new_label_on_a_k_point_grid_serves_all_its_copies(cli, runs):
    screen = ["screen", f"data.path={runs / 'h2-k-grid'}", "data.n_train=0", "output=out"]
    cli(*screen)
    shutil.copytree(runs / "h2-k-grid", "out/labels/all")
    assert "The other orbitals are equivalent to those" in cli(*screen).out
