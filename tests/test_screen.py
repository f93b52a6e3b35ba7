"""`koopnet screen`, and the engine's response to kcp.x's own orbitals."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import koopnet
from koopnet import KoopnetWarning
from koopnet.data.repeats import merge_repeats
from koopnet.descriptors import Composite, EngineResponse, SelfHartree
from koopnet.io.koopmans_input import labelling_input
from koopnet.models import GaussianProcess

GROUPS = ["field", "medium", "estimate", "response"]


def solved(groups, n_occupied):
    """What koopmans computes: each group's last occupied orbital, or else its first empty one."""
    order = [*range(n_occupied)[::-1], *range(n_occupied, len(groups))]
    return sorted({groups[index]: index for index in order[::-1]}.values())


def keep_labels(run, numbers):
    for folder in run.glob("*/*screening*/*/*-orbital-*"):
        if int(folder.name.rpartition("-")[2]) not in numbers:
            shutil.rmtree(folder)


@pytest.mark.parametrize("name", ["h2o-workflows/two-iterations", "h2o-workflows/pkipz"])
def test_the_engine_gives_kcps_alphas_from_no_label(runs, name):
    (s,) = koopnet.read(runs / name)
    np.testing.assert_allclose(EngineResponse().describe(s)[:, 0], s.alphas, atol=0.015)


def test_a_grid_folder_takes_its_convention_from_the_manifest(runs, copy_of):
    (kcp,), folder = koopnet.read(runs / "h2o-orthorhombic"), copy_of("h2o-wannier90/xsf")
    with pytest.warns(KoopnetWarning, match="states no ε∞"):
        EngineResponse().describe(koopnet.read(folder)[0])
    (folder / "koopnet.yaml").write_text(f"source: kcp.x/PBE\neps_inf: {kcp.convention.eps_inf}")
    estimate = EngineResponse().describe(koopnet.read(folder)[0])[:, 0]
    np.testing.assert_allclose(sorted(estimate), sorted(kcp.alphas[:4]), atol=0.015)


def test_the_response_is_cached_by_the_runs_dielectric_constant_too(copy_of):
    run = copy_of("h2o-workflows/chosen-orbitals")
    before = koopnet.load_dataset(run, EngineResponse()).features[:, 0]
    (run / "h2o.json").write_text((run / "h2o.json").read_text().replace("1.15", "2.3"))
    assert (koopnet.load_dataset(run, EngineResponse()).features[:, 0] < before - 0.1).all()


def test_where_the_engine_cannot_follow_the_densities_serve(runs, cli):
    path = runs / "o2-spin-polarized"
    with pytest.warns(KoopnetWarning, match="densities alone.*spin-polarized"):
        data = koopnet.load_dataset(path, Composite([SelfHartree(), EngineResponse()]))
    assert data.groups == ["self_hartree"]
    cli("screen", f"data.path={path}", "output=out")
    assert "spin-polarized" in Path("out/report.html").read_text()


@pytest.mark.parametrize(("labels", "target"), [(0, 80), (8, 12), (72, 5)])
def test_accuracy_and_error_bars_on_the_liquid(labels, target):
    data = koopnet.load_dataset("h2o-liquid").with_groups(GROUPS)
    results = []
    for seed in range(4):
        chosen = torch.randperm(96, generator=torch.Generator().manual_seed(seed))[:labels]
        alphas = torch.full_like(data.alphas, torch.nan).index_put_((chosen,), data.alphas[chosen])
        model = koopnet.train(replace(data, alphas=alphas), GaussianProcess())
        metrics = koopnet.evaluate(model, data.split(4)[1])
        results.append(
            [metrics["eigenvalues_meV"]["mae"], metrics["calibration"]["eigenvalues"][4]]
        )
    error, coverage = np.mean(results, axis=0)
    assert error < target
    assert coverage >= 0.9


def test_labels_of_one_kind_leave_the_others_uncertain():
    """As when each snapshot's last orbital is computed, and that is always a lone pair."""
    data = koopnet.load_dataset("h2o-liquid").with_groups(GROUPS)
    lone_pairs = data.occupied & (data.alphas < 0.48) & (data.snapshot < 4)
    model = koopnet.train(
        replace(data, alphas=data.alphas.where(lone_pairs, torch.nan)), GaussianProcess()
    )
    assert koopnet.evaluate(model, data.split(4)[1])["calibration"]["alpha"][4] >= 0.9


def test_the_loop_of_asking_and_labelling(cli, copy_of, runs, expected):
    run = copy_of("h2o-workflows/two-iterations")
    keep_labels(run, [4])
    before = sorted(run.rglob("*"))
    screen = ["screen", f"data.path={run}", "output=out", "tolerance_meV=8"]
    assert "1 of 6 screening parameters" in cli(*screen).out
    (asked,) = json.loads(Path("out/plan.json").read_text())["runs"]
    written = json.loads(Path("out", asked["input"]).read_text())
    assert written["atoms"] == json.loads((run / "h2o.json").read_text())["atoms"]
    assert [i + 1 for i in solved(written["workflow"]["orbital_groups"], 4)] == sorted(
        {*asked["orbitals"], 4}
    )

    answer = Path("out", asked["input"]).parent  # as koopmans would leave it
    shutil.copytree(
        runs / "h2o-workflows/two-iterations/01-koopmans-dscf", answer / "01-koopmans-dscf"
    )
    keep_labels(answer, [*asked["orbitals"], 4])
    assert "No more labels are needed" in cli(*screen).out
    levels, kcp = pd.read_csv("out/eigenvalues.csv"), expected("h2o-workflows")["two-iterations"]
    errors = (levels.eigenvalue_eV - kcp["eigenvalues_eV"]).abs()
    assert (errors <= 3 * levels.eigenvalue_std_eV + 1e-4).all()
    assert (pd.read_csv("out/alphas.csv").origin == "computed").sum() == len(asked["orbitals"]) + 1

    final = json.loads(Path("out/final/snapshot-1/koopmans.json").read_text())["workflow"]
    assert final["calculate_alpha"] is False
    np.testing.assert_allclose(final["alpha_guess"], [pd.read_csv("out/alphas.csv").alpha] * 2)
    assert Path("out/01-koopmans-dscf/file_alpharef.txt").exists()
    assert (answer / "koopmans.json").exists()
    assert sorted(run.rglob("*")) == before


def test_no_label_at_all(cli, runs, expected):
    cli("screen", f"data.path={runs / 'h2o-unlabelled'}", "output=out")
    kcp = next(iter(expected("h2o-trajectory").values()))["eigenvalues_eV"]  # the same geometry
    levels = pd.read_csv("out/eigenvalues.csv")
    assert ((levels.eigenvalue_eV - kcp).abs() < 2 * levels.eigenvalue_std_eV).all()
    assert levels.eigenvalue_std_eV.max() < 0.2
    written = json.loads(Path("out/labels/snapshot-1/koopmans.json").read_text())
    assert "ml" not in written
    assert [site[0] for site in written["atoms"]["atomic_positions"]["positions"]] == list("OHH")


def test_without_labels_or_the_engine_it_only_asks(cli, runs):
    arguments = ["screen", f"data.path={runs / 'h2o-unlabelled'}", "descriptor=field", "output=out"]
    assert "A start takes 6 more labels" in cli(*arguments, fails=True).err
    assert not Path("out/alphas.csv").exists()


def test_a_bare_trajectory_gets_advice(cli, runs):
    path = runs / "h2o-unlabelled/snapshots.xyz"
    assert "orbital_groups" in cli("screen", f"data.path={path}", fails=True).err


def test_labels_are_matched_by_density(runs):
    (s,) = koopnet.read(runs / "h2o-orthorhombic")

    def rerun(order, labels):
        densities = [s.orbital_densities[i] for i in order]
        alphas = [s.alphas[i] if i in labels else torch.nan for i in order]
        return koopnet.Snapshot("a", s.atoms, s.total_density, densities, s.occupied, alphas=alphas)

    (merged,) = merge_repeats([rerun(range(6), [0]), rerun([3, 2, 1, 0, 5, 4], [1, 4])])
    assert merged.computed.nonzero().flatten().tolist() == [0, 1, 4]
    assert merged.alphas[merged.computed].equal(s.alphas[[0, 1, 4]])


def test_inputs_for_two_spins_and_for_a_k_point_grid(runs):
    (oxygen,) = koopnet.read(runs / "o2-spin-polarized")
    base = json.loads((runs / "o2-spin-polarized/o2.json").read_text())
    up, down = labelling_input(base, oxygen, [1, 14])["workflow"]["orbital_groups"]
    assert (solved(up, 7), solved(down, 5)) == ([1, 6], [4, 6])
    assert not set(up) & set(down)

    (water,) = koopnet.read(runs / "h2o-orthorhombic")
    twice = koopnet.Snapshot(
        "a", water.atoms, water.total_density, [None] * 12, [True] * 8 + [False] * 4
    )
    groups = labelling_input(base | {"kpoints": {"grid": [2, 1, 1]}}, twice, [5, 11])["workflow"]
    assert solved(groups["orbital_groups"], 4) == [1, 3, 5]
