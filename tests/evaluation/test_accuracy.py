"""The accuracy and the honesty of the default model, on the bundled data."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import ROOT

import koopnet
from koopnet import KoopnetError, KoopnetWarning, models
from koopnet.evaluation.metrics import snapshot_errors
from koopnet.evaluation.selection import diverse_orbitals, rank_orbitals

DENSITIES = ["power_spectrum", "monopoles", "field", "medium"]


@pytest.mark.parametrize(("groups", "targets"), [(DENSITIES, [17, 10, 7]), (None, [4, 3, 2.5])])
def test_targets_on_the_liquid(liquid, groups, targets):
    data = liquid.with_groups(groups or liquid.groups)
    curve = koopnet.learning_curve(models.BayesianLinear(), *data.split(10), [1, 3, 10])
    assert (curve.eigenvalues_meV_mae < targets).all()


def test_targets_on_kcp_molecules(molecules):
    def error(learner, size):
        errors = []
        for start in range(10):
            chosen = {(start + step) % 10 for step in range(size)}
            curve = koopnet.learning_curve(
                learner, molecules.select(chosen), molecules.select(set(range(10)) - chosen), [size]
            )
            errors.append(curve.eigenvalues_meV_mae[0])
        return np.mean(errors)

    assert error(models.BayesianLinear(), 1) < error(models.SplitByFilling(models.Average()), 1)
    assert error(models.BayesianLinear(), 3) < 20
    assert error(models.BayesianLinear(), 9) < 5


@pytest.mark.parametrize("groups", [DENSITIES, None])
def test_error_bars_are_calibrated_and_the_liquid_is_familiar(liquid, groups):
    training, test = liquid.with_groups(groups or liquid.groups).split(3)
    metrics = koopnet.evaluate(koopnet.train(training), test)
    assert (
        0.88
        <= metrics["calibration"]["alpha"][metrics["calibration"]["nominal"].index(0.95)]
        <= 0.99
    )
    assert len(metrics["flagged_snapshots"]) <= 1


def test_the_default_learner_has_the_gap_within_its_error_bars(liquid):
    """Trained on each three snapshots in a row of the first half, and tested on the second."""
    (pool, test), errors, stds = liquid.split(10), [], []
    for start in range(10):
        model = koopnet.train(pool.select({(start + step) % 10 for step in range(3)}))
        for p in model.estimate(test):
            errors.append(p.edges()["gap"].value - p.with_labels().edges()["gap"].value)
            stds.append(p.edges()["gap"].std)
    scores = torch.tensor(errors) / torch.tensor(stds)
    assert (scores.abs() < 1.96).double().mean() >= 0.9
    assert scores.square().mean() > 0.5
    assert scores.mean().abs() < 0.7


@pytest.mark.filterwarnings("ignore:the model was trained on")
def test_isolated_molecules_are_flagged_by_every_learner(liquid):
    frames = koopnet.read_trajectory(ROOT / "experiments/geometries/molecules.xyz", ":2")
    isolated = koopnet.featurize([koopnet.calculate(atoms) for atoms in frames])
    for learner in (models.BayesianLinear(), models.Ridge(), models.Average()):
        assert all(
            p.flagged and p.unfamiliar.all()
            for p in koopnet.train(liquid.split(3)[0], learner).estimate(isolated)
        )


def test_errors_of_a_uniform_shift(molecules):
    data = molecules.select([0])
    levels = koopnet.KIHamiltonian(
        [torch.diag(torch.tensor([-4.0, -3, -2, -1])), torch.eye(2)],
        [-5 * torch.eye(4), 2 * torch.eye(2)],
    )
    data = replace(data, snapshots=[replace(data.snapshots[0], hamiltonian=levels)])
    errors = snapshot_errors(data, data.alphas + 0.01)
    assert [errors[f"{name}_meV"].item() for name in ("vbm", "cbm", "gap")] == pytest.approx(
        [-50, 20, 70]
    )


def test_propagated_errors_match_sampling(liquid):
    (p,) = koopnet.train(liquid.select([0, 1])).estimate(liquid.select([5]))
    torch.manual_seed(0)
    draws = torch.distributions.MultivariateNormal(
        p.alphas, (p.covariance + p.covariance.T) / 2
    ).sample((1500,))
    levels = torch.stack([p.info.hamiltonian.eigenvalues(alphas) for alphas in draws])
    torch.testing.assert_close(p.eigenvalue_std, levels.std(0), rtol=0.1, atol=0)
    assert p.edges()["gap"].std == pytest.approx(
        (levels[:, 32] - levels[:, 31]).std().item(), rel=0.1
    )


def test_the_best_label_is_the_one_that_removes_most_variance(molecules):
    model, data = koopnet.train(molecules.split(3)[0]), molecules.select([6])
    (blank,) = model.estimate(replace(data, alphas=data.alphas * torch.nan))
    blank = replace(blank, novelty=torch.zeros(6))
    after = [
        replace(
            blank, data=replace(data, alphas=blank.alphas.where(torch.arange(6) == i, torch.nan))
        ).with_labels()
        for i in range(6)
    ]
    choices = list(rank_orbitals(model, [blank]))
    assert choices[0].orbital == np.argmin([p.eigenvalue_std.square().sum() for p in after])
    assert choices[0].remaining_meV == pytest.approx(after[choices[0].orbital].expected_error_meV)
    assert sorted(choice.orbital for choice in choices) == list(range(6))
    assert sum(choice.share for choice in choices) == pytest.approx(1)


def test_labelled_orbitals_are_never_suggested(molecules):
    alphas = molecules.alphas.where(torch.arange(60) % 6 != 4, torch.nan)
    model = koopnet.train(partly := replace(molecules, alphas=alphas))
    assert {
        c.orbital for c in itertools.islice(rank_orbitals(model, model.estimate(partly)), 20)
    } == {4}
    assert sorted(diverse_orbitals(molecules.select([0]), 4)) == list(range(6))


def test_training_snapshots_stay_out_of_the_test_set(molecules):
    model = koopnet.train(molecules.split(7)[0])
    with pytest.warns(KoopnetWarning, match="leaving 7 training"):
        assert len(koopnet.evaluate(model, molecules)["test_snapshots"]) == 3
    with pytest.warns(KoopnetWarning, match="leaving 3 training"):
        curve = koopnet.learning_curve(models.Ridge(), molecules.split(3)[0], molecules)
    assert curve.equals(koopnet.learning_curve(models.Ridge(), *molecules.split(3)))


def test_engines_are_not_mixed_silently(molecules, liquid):
    with pytest.warns(KoopnetWarning, match=r"kcp\.x/PBE.*pyscf/PBE"):
        koopnet.train(molecules).predict(liquid)
    with pytest.raises(KoopnetError, match="do not belong in one model"):
        koopnet.train(koopnet.OrbitalDataset.concatenate([molecules, liquid]))
