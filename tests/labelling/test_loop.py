"""The loop on stored labels, and a user's learner or checkpoint in every command."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import ase.io
import pandas as pd
import pytest
import torch
from ase.build import bulk
from cases import HYDRIDE, write_trajectory
from scipy.stats import multivariate_normal

import koopnet
from koopnet import KoopnetError, models
from koopnet.data import Resources
from koopnet.descriptors import SelfHartree
from koopnet.evaluation.selection import Quantities
from koopnet.labelling.loop import ActiveLearning, Rounds
from koopnet.labelling.surrogate import Surrogate
from koopnet.numerics.gaussian import Posterior, misfit, reveal

pytestmark = pytest.mark.filterwarnings("ignore::koopnet.KoopnetWarning")
BANDS = "bands", "structure=LiH.cif", "supercell=2", "engine.eps_inf=4", "output=out"
MINE = """
import koopnet

class Constant(koopnet.Learner):
    '''It knows α within 0.001 from no label.'''

    has_prior = knows_common_errors = is_pretrained = True

    def __init__(self, alpha=0.3):
        self.alpha = alpha

    def fit(self, data):
        self.state = {}
        return self

    def predict(self, data):
        return self.alpha + 0 * data.unrelaxed

    def covariance(self, data):
        return (1e-6 + 0 * data.unrelaxed).diag()

    def novelty(self, data):
        return 0 * data.unrelaxed
"""


@pytest.fixture
def mine(monkeypatch):
    Path("my_conf/model").mkdir(parents=True)
    Path("my_conf/model/constant.yaml").write_text("_target_: constant_one.Constant\nalpha: 0.3")
    Path("constant_one.py").write_text(MINE)
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delitem(sys.modules, "constant_one", raising=False)
    return "--config-dir", "my_conf", "model=constant", "descriptor=self_hartree"


def summary():
    return json.loads(Path("out/summary.json").read_text())


def refined(data, surrogate, tolerance_meV, rounds=Rounds(most=8), **options):  # noqa: B008
    """The prediction of one snapshot, whose labels are revealed as the loop asks for them."""
    loop, labels = (
        ActiveLearning(surrogate, tolerance_meV, rounds, **options),
        data.alphas * torch.nan,
    )
    loop.add(0, replace(data, alphas=labels))

    def label(rows):
        nonlocal labels
        assert labels[rows].isnan().all()
        labels = labels.index_copy(0, torch.tensor(rows), data.alphas[rows])
        return labels

    loop.refine(0, label)
    return loop.predict(loop.data[0])[0]


def test_the_posterior_is_the_ratio_of_two_densities():
    generator = torch.Generator().manual_seed(0)
    root, values = (torch.randn(*shape, generator=generator).double() for shape in ((5, 9), (5,)))
    prior = root @ root.T
    posterior, cross = Posterior.of(prior[:3, :3], values[:3]), prior[:3, 3:]
    covariance = posterior.covariance(prior[3:, 3:], cross)
    whole, known = (multivariate_normal(cov=prior[:n, :n]).logpdf(values[:n]) for n in (5, 3))
    given = multivariate_normal(posterior.mean(cross), covariance).logpdf(values[3:])
    assert given == pytest.approx(whole - known)
    squares, half_logdet = misfit(prior, values)
    assert -squares / 2 - half_logdet == pytest.approx(
        whole + 2.5 * torch.tensor(2 * torch.pi).log()
    )
    for index in range(3):
        reveal(prior, prior[:1].clone(), index)
    torch.testing.assert_close(prior[3:, 3:], covariance)


@pytest.mark.parametrize("learner", [models.BayesianLinear(), models.Ridge()])
def test_a_lower_tolerance_takes_more_labels_and_is_met(liquid, learner):
    data, counts = liquid.select([0]), []
    exact = data.snapshots[0].hamiltonian.eigenvalues(data.alphas)
    for tolerance in (30, 5, 0):
        found = refined(data, Surrogate(learner), tolerance)
        assert found.expected_error_meV <= tolerance
        assert 1000 * (found.eigenvalues - exact).abs().mean() <= 2 * tolerance
        counts.append(int(found.computed.sum()))
    assert 8 <= counts[0] < counts[1] < counts[2] == 48


def test_the_labels_go_to_what_the_target_depends_on(liquid):
    model = koopnet.train(liquid.split(3)[0])
    surrogate = Surrogate.chosen(models.BayesianLinear(), Resources(), checkpoint=model)
    one = Quantities(10 * torch.eye(48).double()[[17]], lambda stds: float(stds[0]))
    found = refined(liquid.select([5]), surrogate, 0.01, target=lambda prediction: one)
    unfamiliar = (found.novelty > 1).nonzero()[:, 0].tolist()  # which a checkpoint cannot judge
    assert len(unfamiliar) == 1
    assert found.computed.nonzero()[:, 0].tolist() == [17, *unfamiliar]


def test_the_error_of_a_mean_counts_what_its_snapshots_share(liquid, monkeypatch):
    loop = ActiveLearning(Surrogate(models.BayesianLinear()), 5, Rounds())
    loop.add(0, liquid.select([0]))
    rest = replace(liquid, alphas=liquid.alphas * torch.nan).split(2)[1]
    predictions, slopes = loop.predict(rest), [torch.ones(48).double()] * 18
    exact = float(loop.model().covariance(rest).sum().sqrt()) / 18
    assert exact > 2 * float(predictions[0].covariance.sum() / 18) ** 0.5
    assert loop.std_of_mean(predictions, slopes) == pytest.approx(exact)
    monkeypatch.setattr("koopnet.labelling.loop._JOINT", 4 * 48)
    assert loop.std_of_mean(predictions, slopes) == pytest.approx(exact, rel=0.05)


def test_one_label_that_is_far_off_widens_the_error_bars():
    data = koopnet.load_dataset("water8", models.RelaxationProcess().descriptor()).select([0])
    labels = data.alphas.where(torch.arange(48) % 4 == 0, torch.nan)
    wrong = labels + 0.05 * (torch.arange(48) == 0)
    before, after = (
        models.RelaxationProcess().fit(replace(data, alphas=own)).covariance(data).trace()
        for own in (labels, wrong)
    )
    assert after > 4 * before


def test_bands_takes_a_users_learner_and_notices_another(cli, mine):
    ase.io.write("LiH.cif", HYDRIDE)
    for alpha in (0.3, 0.4):
        cli(*BANDS, *mine, f"model.alpha={alpha}", "tolerance_meV=100")
        assert summary()["labels"] == 0
        assert pd.read_csv("out/wannier.csv").alpha.tolist() == pytest.approx([alpha] * 3)
    assert "predicted by Constant" in Path("out/report.html").read_text()
    cli(*BANDS)
    exact = summary()["gap_eV"]
    assert exact["model_error"] == 0

    predicted = koopnet.calculate_bands(
        HYDRIDE, 2, eps_inf=4, checkpoint="pretrained", tolerance_meV=1000
    )
    assert predicted.record.n_screened == 0
    assert 0 < abs(predicted.gap - exact["mean"]) < 3 * predicted.model_error < 1


def test_a_checkpoint_of_another_material_is_not_believed(molecules):
    water = koopnet.train(molecules.with_groups(["field"]), models.Ridge())
    bands = koopnet.calculate_bands(HYDRIDE, 2, eps_inf=4, checkpoint=water, tolerance_meV=1000)
    assert bands.record.labels.isfinite().all()


def test_run_and_screen_take_a_checkpoint(cli, runs):
    write_trajectory([0.7, 0.75])
    run = "run", "trajectory=md.xyz", "engine.vacuum=2.5", "engine.spacing=0.3", "output=out"
    cli(*run, "checkpoint=pretrained")
    assert summary()["labels"] == 0
    expected = koopnet.load_model("pretrained").predict(koopnet.read("out")[0])
    assert pd.read_csv("out/alphas.csv").alpha[: len(expected)].tolist() == pytest.approx(
        expected.tolist(), abs=1e-4
    )
    assert "give it alone" in cli(*run, "checkpoint=pretrained", "model=ridge", fails=True).err
    cli("screen", f"data.path={runs / 'h2o-unlabelled'}", "checkpoint=pretrained", "output=screen")
    assert "RelaxationNetwork gave the rest" in Path("screen/report.html").read_text()


@pytest.mark.slow
def test_thermal_gives_the_same_shift_with_other_learners(warm_diamond):
    diamond, options = bulk("C", a=3.567, cubic=True), {"supercell": 2, "static_supercell": 2}
    found = [
        koopnet.calculate_thermal(diamond, 0, max_pairs=1, output="out", **options, **choice)
        for choice in ({}, {"model": models.BayesianLinear(), "descriptor": SelfHartree()})
    ]
    usual, other = (result.temperatures[0] for result in found)
    assert 0 < abs(other.shift_eV - usual.shift_eV) < 3 * (other.model_std_eV + usual.model_std_eV)
    assert other.model_std_eV < 0.01


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"model": "ridge"}, "model is a str"),
        ({"descriptor": SelfHartree()}, "has its own features"),
        ({"checkpoint": "nothing.safetensors"}, "no such file"),
    ],
)
def test_a_wrong_choice_is_refused_before_any_work(choice, message):
    with pytest.raises(KoopnetError, match=message):
        koopnet.calculate_bands(HYDRIDE, **choice)
