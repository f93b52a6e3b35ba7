"""The pretrained model, its descriptor, and data of several materials."""

import copy
import json
import math
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import pandas as pd
import pytest
import torch
from ase import Atoms
from ase.build import molecule
from conftest import DATA

import koopnet
from koopnet import KoopnetError, KoopnetWarning, models
from koopnet.core.convention import Convention
from koopnet.core.response import out_of_reach
from koopnet.descriptors import FrozenShifts, Polarization, pretrained_descriptor
from koopnet.evaluation.metrics import score
from koopnet.models.folds import family
from koopnet.models.model import PRETRAINED
from koopnet.models.pretrained.held_out import held_out_alphas
from koopnet.numerics.units import BOHR

OTHER_METHOD = pytest.mark.filterwarnings("ignore:the model was trained on")


@pytest.fixture(scope="module")
def pretrained():
    return koopnet.load_model("pretrained")


@pytest.fixture(scope="module")
def benchmark():
    return koopnet.load_dataset("benchmark")


@pytest.fixture(scope="module")
def solid():
    """Methanimine, which the corpus lacks."""
    positions = [(0, 0.63, 0), (0, -0.63, 0), (0.94, 1.2, 0), (-0.94, 1.2, 0), (-0.95, -1, 0.1)]
    atoms = Atoms("CNH3", positions, cell=[[5, 0, 0], [0.4, 5.2, 0], [0, 0.3, 3.8]], pbc=True)
    return koopnet.calculate(atoms.repeat((1, 1, 2)), eps_inf=1.6)


@pytest.fixture(scope="module")
def bare(solid):
    """The same without its uncoupled response."""
    bare = copy.copy(solid)
    bare.response = solid.response.completed(out_of_reach)
    return bare


def copy_of(s, cell=None, grids=lambda grid: grid, **options):
    atoms = s.atoms.copy()
    atoms.cell = s.cell.numpy() if cell is None else cell
    densities = [grids(density) for density in s.orbital_densities]
    return koopnet.Snapshot("copy", atoms, grids(s.total_density), densities, s.occupied, **options)


def shift_errors(s, alphas):
    """In eV, of each orbital's own level."""
    return ((alphas - s.alphas) * FrozenShifts().describe(s)[:, 0]).abs()


@pytest.mark.parametrize(("inputs", "error"), [("bare", 0.15), ("solid", 0.05)])
def test_a_new_material_is_predicted_within_its_error_bars(pretrained, request, inputs, error):
    (p,) = pretrained.estimate(solid := request.getfixturevalue(inputs))
    assert solid.atoms.get_chemical_formula(empirical=True) == "CH3N"
    assert "CH3N" not in {entry["composition"] for entry in pretrained.provenance["snapshots"]}
    assert shift_errors(solid, p.alphas).mean() < error
    assert ((p.alphas - solid.alphas).abs() < 3 * p.std).all()
    assert p.std.mean() < 4 * (p.alphas - solid.alphas).square().mean().sqrt()
    assert not p.flagged


def test_each_snapshot_gets_the_best_that_its_own_inputs_allow(pretrained, solid, bare):
    parts = [koopnet.featurize([s], pretrained.descriptor) for s in (bare, solid, bare)]
    together = pretrained.estimate(koopnet.OrbitalDataset.concatenate(parts))
    for part, found in zip(parts, together, strict=True):
        (alone,) = pretrained.estimate(part)
        torch.testing.assert_close((found.alphas, found.std), (alone.alphas, alone.std))
    assert together[1].expected_error_meV < together[0].expected_error_meV


def test_the_prediction_does_not_depend_on_how_the_cell_is_given(pretrained, solid, bare):
    n1, n2, _ = solid.total_density.shape
    turned = Atoms(cell=solid.cell.numpy())
    turned.rotate(40, (1, 2, 3), rotate_cell=True)

    def sheared(grid):  # for a2 + a1 in place of a2
        spectrum = torch.fft.fftn(grid, norm="forward")
        m1, m2 = (torch.fft.fftfreq(n, 1 / n).round().long() for n in (n1, n2))
        wide = spectrum.new_zeros(n1, n1 + n2, grid.shape[2])
        wide[m1[:, None], m1[:, None] + m2] = spectrum
        return torch.fft.ifftn(wide, norm="forward").real

    copies = [
        copy_of(solid, turned.cell),
        copy_of(solid, grids=lambda grid: grid.roll((3, 5, 7), (0, 1, 2))),
        copy_of(solid, solid.cell[[2, 0, 1]].numpy(), lambda grid: grid.permute(2, 0, 1)),
        copy_of(solid, np.array([[1, 0, 0], [1, 1, 0], [0, 0, 1]]) @ solid.cell.numpy(), sheared),
    ]
    reference, unscreened = pretrained.predict(bare), FrozenShifts().describe(solid)[:, 0]
    # Only a translation changes where the smooth grid samples the densities.
    for other, tolerance in zip(copies, (0.001, 0.015, 0.001, 0.001), strict=True):
        other.response = bare.response
        assert ((pretrained.predict(other) - reference) * unscreened).abs().max() < tolerance


@pytest.mark.slow
def test_the_screened_shift_settles_as_the_cell_grows(pretrained):
    def shift(repeats):
        cell = BOHR * 7 * repeats * np.eye(3)
        r = (torch.arange(14 * repeats) / 2 - 3.5 * repeats).double()
        line = torch.exp(-(r**2) / 2) / (math.sqrt(2 * math.pi) * BOHR)
        one = line[:, None, None] * line[:, None] * line
        cells = torch.cartesian_prod(*[torch.arange(repeats)] * 3).reshape(-1, 3)
        densities = [one.roll((14 * step).tolist(), (0, 1, 2)) for step in cells]
        s = koopnet.Snapshot(
            "", Atoms(cell=cell, pbc=True), 2 * sum(densities), densities, [True] * len(cells)
        )
        s.translations = s.translations._replace(
            originals=torch.tensor([0]), kinds=0 * cells[:, 0], shifts=cells / repeats
        )
        return (pretrained.predict(s)[0] * FrozenShifts().describe(s)[0, 0]).item()

    # The Madelung term falls by 0.9 eV from the first cell to the second.
    assert shift(2) == pytest.approx(shift(4), abs=0.05)


@pytest.mark.slow
def test_densities_alone_give_what_the_engines_own_terms_give(pretrained, solid, bare):
    stated = copy_of(solid, convention=Convention(eps_inf=1.6))
    unscreened, _, madelung, *_ = FrozenShifts().describe(stated).T
    assert ((pretrained.predict(stated) - pretrained.predict(bare)) * unscreened).abs().max() < 0.02
    # Without ε∞, the model's own goes into the image correction.
    change = (pretrained.predict(copy_of(solid)) - pretrained.predict(stated)) * unscreened
    eps = 1 / (change / madelung + 1 / 1.6)
    assert eps.std() < 1e-6
    assert eps[0].item() == pytest.approx(koopnet.calculate(solid.atoms).response.eps_inf, rel=0.15)


def test_gradients_reach_the_densities(solid):
    densities = torch.stack(list(solid.orbital_densities)).requires_grad_()
    direction = densities.detach().roll(1, 1) - densities.detach()

    def total(values):
        s = koopnet.Snapshot("", solid.atoms, solid.total_density, values, solid.occupied)
        return Polarization().describe(s)[:, 1].sum()

    direction[1:] = 0
    (gradient,) = torch.autograd.grad(total(densities), densities)
    with torch.no_grad():
        slope = (total(densities + 0.02 * direction) - total(densities - 0.02 * direction)) / 0.04
    assert (gradient * direction).sum().item() == pytest.approx(slope.item(), rel=0.05, abs=1e-3)


def test_kcp_data_gets_its_own_convention_and_a_warning(pretrained, runs):
    with pytest.warns(KoopnetWarning, match=r"pyscf/PBE.*kcp\.x/PBE"):
        predictions = pretrained.estimate(koopnet.load_dataset("h2o-liquid", pretrained.descriptor))
    metrics, expected = score(predictions), max(p.expected_error_meV for p in predictions)
    # The allowance for another code must also hold for materials that are further off than water.
    assert expected < 6 * metrics["eigenvalues_meV"]["mae"]
    assert metrics["eigenvalues_meV"]["mae"] < 100
    assert metrics["calibration"]["eigenvalues"][-2] > 0.9
    with pytest.warns(KoopnetWarning, match="kcp"):
        (p,) = pretrained.estimate(s := koopnet.read(runs / "h2o-orthorhombic")[0])
    assert (p.alphas - s.alphas).abs().max() < 0.06
    assert ((p.alphas - s.alphas).abs() < 2 * p.std).all()  # at 20 Ry


def test_a_closed_shell_has_the_same_features_as_two_equal_spins(solid):
    densities, n = list(solid.orbital_densities), len(solid.occupied)
    both = koopnet.Snapshot(
        "",
        solid.atoms,
        solid.total_density,
        2 * densities,
        solid.occupied.repeat(2),
        spin=[0] * n + [1] * n,
    )
    closed = Polarization().describe(solid)
    torch.testing.assert_close(
        Polarization().describe(both), closed.repeat(2, 1), rtol=0, atol=2e-3
    )


def test_a_new_radical_is_predicted_as_well_as_expected(pretrained):
    atoms = Atoms("BH2", [(0, 0, 0), (1.07, 0.5, 0), (-1.07, 0.5, 0)], magmoms=[1, 0, 0])
    (p,) = pretrained.estimate(s := koopnet.calculate(atoms))
    assert "BH2" not in {entry["composition"] for entry in pretrained.provenance["snapshots"]}
    assert s.spin.any()
    assert shift_errors(s, p.alphas).mean() < 0.1
    assert score([p])["eigenvalues_meV"]["mae"] < 3 * p.expected_error_meV
    # Two empty hybrids lie six standard deviations off, as the model card says they may.
    assert ((p.alphas - s.alphas).abs() < 3 * p.std)[s.occupied].all()


@OTHER_METHOD
def test_kohn_sham_orbitals_at_a_low_cutoff_are_flagged_with_wide_error_bars(pretrained, runs):
    (p,) = pretrained.estimate(s := koopnet.read(runs / "o2-spin-polarized")[0])
    assert p.flagged
    assert ((p.alphas - s.alphas).abs() < 3 * p.std).all()


@OTHER_METHOD
def test_a_model_refined_from_the_first_pretrained_one_keeps_its_predictions(runs):
    model = koopnet.load_model(DATA / "pretrained-1/model.safetensors")
    found = model.estimate(koopnet.load_dataset(DATA / "pretrained-1/features.h5"))
    for name, values in json.loads((DATA / "pretrained-1/expected.json").read_text()).items():
        ours = torch.cat([getattr(p, name) for p in found])
        assert ours.tolist() == pytest.approx(values, abs=1e-6)
    with pytest.raises(KoopnetError, match="closed shells only"):
        model.predict(koopnet.read(runs / "o2-spin-polarized")[0])


def test_what_it_cannot_know_is_refused(pretrained, solid):
    valence = koopnet.Snapshot(
        "part", solid.atoms, solid.total_density, solid.orbital_densities[:8], [True] * 8
    )
    with pytest.raises(KoopnetError, match=r"16 electrons.*24\.0"):
        pretrained.predict(valence)
    with pytest.raises(KoopnetError, match="no snapshot"):
        koopnet.featurize([])
    with pytest.raises(KoopnetError, match="at least 5 materials"):
        koopnet.train(
            koopnet.featurize([solid], pretrained_descriptor()), models.RelaxationNetwork()
        )


def test_labels_refine_it_and_the_checkpoint_is_whole(pretrained, solid):
    data = koopnet.featurize([solid], pretrained_descriptor())
    blank = koopnet.train(replace(data, alphas=data.alphas * torch.nan), models.Pretrained())
    torch.testing.assert_close(blank.predict(data), pretrained.predict(data))
    known = torch.arange(len(data)) % 3 == 0
    model = koopnet.train(
        replace(data, alphas=data.alphas.where(known, torch.nan)), models.Pretrained()
    )
    model.save("model.safetensors")
    (before,), (after,) = (
        blank.estimate(data),
        koopnet.load_model("model.safetensors").estimate(data),
    )
    torch.testing.assert_close(after.alphas, model.predict(data))
    assert shift_errors(solid, after.alphas)[known].max() < 0.002
    assert shift_errors(solid, after.alphas).mean() < shift_errors(solid, before.alphas).mean() / 2
    assert (after.std < before.std).all()


def test_the_benchmark_keeps_its_materials_apart(benchmark):
    kinds = {(info.composition, info.split) for info in benchmark.snapshots}
    assert len(kinds) == len({composition for composition, _ in kinds}) >= 150
    assert {("H2O", "test"), ("Si", "train")} <= kinds
    assert {"power_spectrum", "field", "uncoupled", "polarization"} <= {*benchmark.groups}
    assert len({symbol for composition, _ in kinds for symbol in Atoms(composition).symbols}) >= 35
    assert len({info.composition for info in benchmark.snapshots if info.material.cell}) >= 60
    assert PRETRAINED.stat().st_size < 10e6


def test_the_corpus_is_broad_and_keeps_related_compounds_together(pretrained, benchmark):
    corpus = koopnet.load_dataset("corpus")
    shared = {info.name for info in benchmark.snapshots}
    same = corpus.select(i for i, info in enumerate(corpus.snapshots) if info.name in shared)
    torch.testing.assert_close(same.alphas, benchmark.alphas, rtol=0, atol=0, equal_nan=True)
    assert [entry["name"] for entry in pretrained.provenance["snapshots"]] == [
        info.name for info in corpus.snapshots
    ]
    elements = {info.composition: set(Atoms(info.composition).symbols) for info in corpus.snapshots}
    assert len(elements) >= 350
    assert len(set().union(*elements.values())) >= 60
    assert sum(len(own) > 2 for own in elements.values()) >= 100
    assert len(corpus.snapshot[corpus.spin > 0].unique()) >= 20
    splits = {(family(info.composition), info.split) for info in corpus.snapshots}
    assert len(splits) == len({name for name, _ in splits})
    assert family("ClNa") == family("IK") != family("MgO")


@pytest.mark.slow
def test_compare_ranks_learners_on_the_benchmarks_own_split(cli, benchmark):
    others = ("oneshot", "kernel_ridge", "mlp", "bayesian", "gaussian_process")
    quick = "models.network.epochs=10", "models.network.repeats=2", "data.n_train=120"
    cli("compare", "data.path=benchmark", *(f"~models.{n}" for n in others), *quick, "output=out")
    metrics = json.loads(Path("out/metrics.json").read_text())
    assert metrics["test_snapshots"] == [i.name for i in benchmark.snapshots if i.split == "test"]
    assert metrics["best"] == "network"
    assert set(pd.read_csv("out/table.csv").model) == {
        "average",
        "self_hartree",
        "ridge",
        "network",
        "pretrained",
    }


def test_each_held_out_prediction_is_from_the_fold_that_errs_most_on_that_material(benchmark):
    """The shipped networks fit what they saw better than what they did not."""
    model = koopnet.load_model("pretrained")
    data = benchmark.labelled().with_parts(model.parts)
    held, seen = (
        (own - data.alphas).abs().mean() for own in (held_out_alphas(data), model.predict(data))
    )
    each = model.learner.ensembles["response."].by_fold(data) / data.column("shifts", "unscreened")
    assert held > 1.3 * seen
    assert held > 1.1 * (each - data.alphas).abs().mean(1).max()


def test_error_bars_are_wider_for_a_material_that_was_not_seen():
    data = koopnet.load_dataset("corpus").with_groups(["polarization"]).split(150)[0]
    model, one = koopnet.train(data, models.Ridge()), data.select([3])
    unknown = one.snapshots[0].material._replace(formula="UF6")
    other = replace(one, snapshots=[replace(one.snapshots[0], material=unknown)])
    assert model.covariance(other).trace() > model.covariance(one).trace()


def test_a_run_needs_no_label_with_it(cli):
    frames = [molecule("H2") for _ in range(2)]
    frames[1].positions *= 1.05
    ase.io.write("md.xyz", frames)
    run = "run", "trajectory=md.xyz", "model=pretrained", "output=out"
    assert "0 of 4 screening parameters" in cli(*run, "n_labelled=0").out
    guess = pd.read_csv("out/snapshots.csv")
    cli(*run, "tolerance_meV=1")
    refined = pd.read_csv("out/snapshots.csv")
    assert refined.expected_error_meV.max() <= 1
    assert ((guess.gap_eV - refined.gap_eV).abs() < 3 * guess.gap_std_eV).all()
    assert guess.gap_std_eV.max() < 0.05 * guess.gap_eV.min()
    assert "n_labelled=0" in cli("run", "trajectory=md.xyz", "n_labelled=0", fails=True).err


def test_predict_and_screen_take_it(cli, runs):
    outcome = cli(
        "predict", "checkpoint=pretrained", f"data.path={runs}/h2o-unlabelled", "output=a"
    )
    assert "this is kcp.x/PBE data" in outcome.err
    assert "this is kcp.x/PBE data" in Path("a/report.html").read_text()
    cli("screen", "model=pretrained", f"data.path={runs}/h2o-unlabelled", "output=b")
    pd.testing.assert_frame_equal(
        pd.read_csv("a/eigenvalues.csv"), pd.read_csv("b/eigenvalues.csv"), atol=1e-4
    )


def test_several_runs_train_together_and_take_turns(cli):
    both = "data.path=[h2o-kcp,h2o-liquid]"
    outcome = cli("train", both, "data.n_train=4", "model=ridge", "output=out")
    assert "only some of the data has: estimate, response" in outcome.err
    names = [entry["name"] for entry in koopnet.load_model("out").provenance["snapshots"]]
    assert [name.partition("/")[0] for name in names] == ["h2o-kcp", "h2o-liquid"] * 2
    assert "do not belong" in cli("train", "data.path=[h2o-kcp,water8]", fails=True).err
    assert "twice" in cli("train", "data.path=[water8,water8]", fails=True).err


def test_users_hold_out_whole_materials(cli):
    cli("train", "data.path=benchmark", "data.test=[ClNa,Si]", "model=average", "output=out")
    tested = json.loads(Path("out/metrics.json").read_text())["test_snapshots"]
    assert {name.partition("/")[0] for name in tested} == {"NaCl", "Si"}
    assert "data.test=U is unknown" in cli("train", "data.test=U", fails=True).err


def test_another_cutoff_is_reported_and_flagged(cli, checkpoint, runs):
    outcome = cli("evaluate", f"checkpoint={checkpoint}", f"data.path={runs}/h2o-orthorhombic")
    assert "Ry, and this has" in outcome.err
    assert "Do not trust" in outcome.out
