"""One suite for every learner, then each against its own reference."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import LEARNERS
from scipy.stats import multivariate_normal
from sklearn import kernel_ridge, linear_model
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import koopnet
from koopnet import KoopnetError, models
from koopnet.models.learners.evidence import Evidence
from koopnet.runtime.devices import pick_device, widest_float


@pytest.fixture(params=LEARNERS)
def learner(request):
    return LEARNERS[request.param]()


@pytest.fixture
def data(learner, molecules):
    """The kcp.x molecules, with the features that the learner is made for."""
    own = learner.descriptor()
    return koopnet.load_dataset("h2o-kcp", own) if own else molecules


def test_predictions_beat_a_guess_and_ignore_the_labels(learner, data):
    training, test = data.split(7)
    model = koopnet.train(training, learner)
    alphas = model.predict(replace(test, alphas=torch.full_like(test.alphas, torch.nan)))
    assert alphas.equal(model.predict(test))
    assert (alphas - test.alphas).abs().mean() < (0.5 - test.alphas).abs().mean() * 0.6
    for prediction in model.estimate(test):
        assert (prediction.std > 0).all()
        assert prediction.edges()["gap"].std > 0


def test_a_fit_is_repeatable_and_forgets_the_last_one(learner, data):
    first = learner.fit(data.select([0, 1, 2])).predict(data)
    learner.fit(data.select([5, 6]))
    torch.rand(3)
    assert learner.fit(data.select([0, 1, 2])).predict(data).equal(first)


def test_one_snapshot_is_enough_to_run(learner, data):
    prediction = koopnet.train(data.select([0]), learner).estimate(data)[1]
    assert (prediction.alphas - prediction.data.alphas).abs().max() < 0.3
    assert prediction.std.isfinite().all()


def test_unlabelled_orbitals_are_left_out(learner, data):
    alphas = data.alphas.clone()
    alphas[7::4] = torch.nan
    partly = learner.fit(replace(data, alphas=alphas)).predict(data)
    without = learner.fit(data.rows(alphas.isfinite())).predict(data)
    # A learner with a prior takes its features' scales from the unlabelled orbitals too.
    torch.testing.assert_close(partly, without, rtol=0, atol=0.005 * learner.has_prior)
    blank = replace(data, alphas=alphas * torch.nan)
    if learner.is_pretrained:
        assert (learner.fit(blank).predict(data) - data.alphas).abs().mean() < 0.05
    else:
        with pytest.raises(KoopnetError, match="no orbital has"):
            learner.fit(blank)


def test_a_checkpoint_gives_the_same_predictions(learner, data):
    model = koopnet.train(data.split(4)[0], learner)
    if not learner.can_save:
        with pytest.raises(KoopnetError, match="pickled"):
            model.save("model.safetensors")
        return
    model.save("model.safetensors")
    before, after = (m.estimate(data)[8] for m in (model, koopnet.load_model("model.safetensors")))
    for name in ("alphas", "covariance", "novelty"):
        torch.testing.assert_close(
            getattr(after, name), getattr(before, name), rtol=1e-6, atol=1e-12
        )


@pytest.mark.parametrize("size", [2, 15])  # dual and primal
@pytest.mark.parametrize("regularization", [1.0, 0.01])
def test_ridge_matches_scikit_learn(liquid, size, regularization):
    training, test = liquid.with_groups(["power_spectrum"]).split(size)
    reference = make_pipeline(StandardScaler(), linear_model.Ridge(regularization)).fit(
        training.features, training.alphas
    )
    np.testing.assert_allclose(
        models.Ridge(regularization).fit(training).predict(test),
        reference.predict(test.features),
        rtol=0,
        atol=1e-8,
    )


def test_cross_validation_matches_scikit_learn(molecules):
    data, candidates = molecules.with_groups(["monopoles"]), np.logspace(-6, 4, 21)
    errors = []
    for value in candidates:
        pipeline = make_pipeline(StandardScaler(), linear_model.Ridge(value))
        held = cross_val_predict(
            pipeline,
            data.features.numpy(),
            data.alphas.numpy(),
            groups=data.snapshot.numpy(),
            cv=LeaveOneGroupOut(),
        )
        errors.append(np.abs(held - data.alphas.numpy()).mean())
    assert models.Ridge("cv").fit(data).state["regularization"] == pytest.approx(
        candidates[np.argmin(errors)]
    )


@pytest.mark.parametrize("kernel", ["linear", "polynomial", "rbf"])
def test_kernel_ridge_matches_scikit_learn(liquid, kernel):
    training, test = liquid.split(2)
    mean = training.alphas.mean().item()
    reference = make_pipeline(
        StandardScaler(), kernel_ridge.KernelRidge(0.1, kernel=kernel, gamma=1e-3, degree=3)
    )
    reference.fit(training.features.numpy(), training.alphas.numpy() - mean)
    ours = models.KernelRidge(kernel, 0.1, 1e-3, 3).fit(training).predict(test)
    np.testing.assert_allclose(
        ours, reference.predict(test.features.numpy()) + mean, rtol=0, atol=1e-8
    )


def test_the_low_rank_form_is_exact_for_a_kernel_of_low_rank(liquid):
    data = liquid.with_groups(["monopoles"])
    low_rank = models.KernelRidge("linear", 1.0, max_rank=50).fit(data)
    assert len(low_rank.state["landmarks"]) == 50
    torch.testing.assert_close(low_rank.predict(data), models.Ridge().fit(data).predict(data))


def test_baselines(molecules):
    training, test = molecules.split(4)
    assert models.OneShot().fit(training).predict(test).equal(molecules.alphas[:6].repeat(6))
    means = [training.alphas[training.occupied == filled].mean() for filled in test.occupied]
    torch.testing.assert_close(
        models.SplitByFilling(models.Average()).fit(training).predict(test), torch.stack(means)
    )
    column = [feature.name for feature in molecules.columns].index("self_hartree")
    line = np.polyfit(training.features[:, column], training.alphas, 1)
    np.testing.assert_allclose(
        models.SelfHartreeLine().fit(training).predict(test),
        np.polyval(line, test.features[:, column].numpy()),
    )


def test_oneshot_refuses_another_number_of_orbitals(molecules, liquid):
    with pytest.raises(KoopnetError, match=r"6 labelled.*snapshot-0001 has 48"):
        models.OneShot().fit(molecules).predict(liquid)


def test_the_mlp_stops_early_and_keeps_its_best_epoch(liquid):
    data = liquid.split(2)[0]
    mlp = models.MLP(members=1, patience=5, learning_rate=0.02).fit(data)
    curve = mlp.loss_curves()["validation"]
    assert len(curve) == np.argmin(curve) + 6
    assert mlp.state["noise"] / mlp.state["spread"] ** 2 == pytest.approx(min(curve))
    assert (
        not models.MLP(members=1, epochs=2, seed=1)
        .fit(data)
        .predict(data)
        .equal(models.MLP(members=1, epochs=2).fit(data).predict(data))
    )


def test_the_eigenvalue_loss_trains(molecules):
    curve = (
        models.MLP(loss="eigenvalues", members=2, epochs=60).fit(molecules).loss_curves()["train"]
    )
    assert curve[-1] < curve[0] / 20


def test_the_evidence_is_the_gaussian_likelihood():
    rows = torch.randn(9, 7, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    evidence = Evidence(
        rows,
        torch.tensor([0] * 5 + [1] * 4),
        torch.tensor([0, 0, 1, 1, 1]),
        torch.zeros(2).double(),
    )
    point, step = torch.linspace(-1, 1, 8).double(), 1e-6 * torch.arange(8).double()
    loss, gradient = evidence._loss(point)
    kernel = evidence.kernel(evidence._variances(point))
    assert loss == pytest.approx(
        -multivariate_normal(cov=kernel).logpdf(rows[:, -1]) - 4.5 * np.log(2 * np.pi)
    )
    assert gradient @ step == pytest.approx(
        float(evidence._loss(point + step)[0] - evidence._loss(point - step)[0]) / 2, rel=1e-5
    )


def test_the_posterior_from_moments_equals_the_plain_gaussian_process(liquid):
    data = liquid.with_groups(["monopoles", "uncoupled"]).split(4)[0]
    learner, seen = models.BayesianLinear(widening=1), data.snapshot < 3
    state = learner.fit(data.rows(seen)).state
    assert state["explained"].shape[1] < seen.sum()  # so it was compressed

    f = (~data.occupied).long()
    x = np.column_stack([(data.features - state["mean"][f]) * state["gain"][f], np.ones(len(data))])
    same, together = (f[:, None] == f).numpy(), (data.snapshot[:, None] == data.snapshot).numpy()
    kernel = x * state["shared"].numpy() @ x.T + same * (x * state["own"][f].numpy() @ x.T)
    kernel += state["noise"][f].numpy() * (np.eye(len(x)) + 0.5 * same * together)
    base, spread = (data.unrelaxed + state["offset"][f]).numpy(), state["spread"][f].numpy()
    kernel *= np.outer(spread, spread)
    gain = np.linalg.solve(kernel[seen][:, seen], kernel[seen][:, ~seen]).T
    np.testing.assert_allclose(
        learner.predict(data.rows(~seen)),
        base[~seen] + gain @ (data.alphas.numpy() - base)[seen],
        atol=1e-8,
    )
    np.testing.assert_allclose(
        learner.covariance(data.rows(~seen)),
        kernel[~seen][:, ~seen] - gain @ kernel[seen][:, ~seen],
        atol=1e-10,
    )


def test_mps_gets_float32_and_no_closed_form_learner(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert widest_float(pick_device("mps")) == torch.float32
    assert models.model.device_for(models.Ridge(), "mps").type == "cpu"
    assert models.model.device_for(models.MLP(), "mps").type == "mps"
