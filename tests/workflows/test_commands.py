import json
import re
import subprocess
import sys
from dataclasses import asdict, replace
from pathlib import Path

import pandas as pd
import pytest
import yaml
from conftest import DATA
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import koopnet
from koopnet import models
from koopnet.cli.arguments import preview
from koopnet.cli.builders import build_descriptor, build_learner
from koopnet.cli.help import CONF
from koopnet.data import save_dataset
from koopnet.engine.settings import EngineSettings
from koopnet.io.folders import hash_files
from koopnet.report.figure import style
from koopnet.workflows.commands import COMMANDS

KCP = "data.path=h2o-kcp"


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def test_the_main_job(cli, runs, expected):
    cli("train", KCP, "data.n_train=7", "model=ridge", "descriptor=power_spectrum", "output=model")
    assert 1 < metrics("model")["eigenvalues_meV"]["mae"] < 20
    assert all(
        set(metrics("model")[key]) == {"mae", "max"}
        for key in ("alpha", "vbm_meV", "cbm_meV", "gap_meV")
    )

    def contents():
        return hash_files(
            sorted(path for path in (runs / "h2o-unlabelled").rglob("*") if path.is_file())
        )

    before = contents()
    cli(
        "predict",
        "checkpoint=model/model.safetensors",
        f"data.path={runs / 'h2o-unlabelled'}",
        "output=new",
    )
    assert contents() == before
    kcp = next(iter(expected("h2o-trajectory").values()))
    assert pd.read_csv("new/eigenvalues.csv").eigenvalue_eV.tolist() == pytest.approx(
        kcp["eigenvalues_eV"], abs=0.02
    )
    assert (
        len(Path("new/01-koopmans-dscf-snapshot-1-of-1/file_alpharef.txt").read_text().splitlines())
        == 9
    )

    assert "leaving 7 training" in cli("evaluate", "checkpoint=model", KCP, "output=scores").err
    assert metrics("scores")["gap_meV"] == pytest.approx(metrics("model")["gap_meV"])


def test_features_are_a_data_path(cli, runs):
    cli(
        "featurize",
        f"data.path={runs / 'o2-spin-polarized'}",
        "descriptor.l_max=1",
        "output=features",
    )
    cli("train", "data.path=features/features.h5", "output=model")
    assert "alpha" not in metrics("model")  # no snapshot is left to test on
    assert koopnet.load_model("model").descriptor.parts[0].l_max == 1
    assert (
        "l_max=6" in cli("train", "data.path=features", "descriptor=power_spectrum", fails=True).err
    )


def test_compare_writes_a_self_contained_report(cli):
    out = cli(KCP, "models.mlp.epochs=5", "output=out").out
    assert "The best model is bayesian" in out
    assert "Try next" in out
    assert set(pd.read_csv("out/table.csv").model) == {
        path.stem for path in CONF.glob("model/*")
    } - {"sklearn", "network", "relaxation", "distortion"}  # the last three are for other data
    seen = pd.read_csv("out/table.csv").groupby("model").features.first()
    assert seen[["ridge", "average", "self_hartree"]].tolist() == [
        "power_spectrum",
        "none",
        "self_hartree",
    ]
    assert seen.bayesian == " ".join(koopnet.load_dataset("h2o-kcp").groups)
    assert len(EventAccumulator("out/tensorboard").Reload().Scalars("mlp/loss/validation")) == 5
    assert len({style(index)["color"] for index in range(30)}) == 30
    page = Path("out/report.html").read_text()
    assert not re.search(r"<script|https?://", page)
    pdfs, tables = (
        {path.stem for path in Path("out/figures").glob(f"*.{kind}")} for kind in ("pdf", "csv")
    )
    assert pdfs == tables
    assert len(pdfs) == page.count("data:image/png") == 9


def test_tensorboard_has_errors_losses_plots_and_hparams(cli):
    cli("train", KCP, "data.n_train=5", "model=mlp", "model.epochs=7", "output=out")
    events = EventAccumulator("out/tensorboard").Reload()
    assert events.Scalars("test/gap_meV")[0].value == pytest.approx(
        metrics("out")["gap_meV"]["mae"]
    )
    assert len(events.Scalars("loss/validation")) == 7
    assert "parity_empty" in events.Tags()["images"]
    assert (
        b"model.learning_rate"
        in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    )


def test_a_sweep_ranks_by_validation_and_survives_a_failure(cli, runs):
    outcome = cli(
        "train",
        KCP,
        "-m",
        "data.n_train=4",
        "model=average,ridge",
        "descriptor.n_max=6,30",
        "output=a,b",
        fails=True,
    )
    assert "too alike" in outcome.out
    sweep = koopnet.load_sweep("a,b")
    assert sweep[["model", "status"]].values.tolist() == [
        ["ridge", "done"],
        ["average", "done"],
        ["average", "failed"],
        ["ridge", "failed"],
    ]
    assert sweep.objective[0] == metrics("a,b/2")["validation"]["eigenvalues_meV"]["mae"]
    assert "already exists" in cli("train", KCP, "-m", "seed=1,2", "output=a,b", fails=True).err


def test_test_snapshots_play_no_part_in_the_objective(cli, molecules):
    save_dataset(
        replace(molecules, alphas=molecules.alphas - 0.1 * (molecules.snapshot >= 4)), "changed.h5"
    )
    for path in ("h2o-kcp", "changed.h5"):
        cli("train", f"data.path={path}", "data.n_train=4", f"output=from-{path}")
    assert metrics("from-h2o-kcp")["validation"] == metrics("from-changed.h5")["validation"]
    assert metrics("from-changed.h5")["alpha"]["mae"] > 0.09


@pytest.mark.slow
def test_a_ready_made_sweep(cli):
    cli("train", KCP, "experiment=learning_curve", "output=out")
    assert sorted(koopnet.load_sweep("out")["data.n_train"]) == [1, 1, 2, 2, 3, 3, 5, 5]


@pytest.mark.parametrize("name", [path.stem for path in CONF.glob("experiment/*")])
def test_every_job_of_an_experiment_builds_its_learner_and_descriptor(name):
    config = preview("train", [f"experiment={name}"], multirun=False)
    swept = config.hydra.sweeper.get("params") or {}
    changes = [f"{key}={value}" for key, values in swept.items() for value in values.split(",")]
    built = set()
    for change in changes or ["seed=0"]:
        job = preview("train", [f"experiment={name}", change], multirun=False)
        model, descriptor = (
            OmegaConf.to_container(own, resolve=True) for own in (job.model, job.descriptor)
        )
        plugins = build_learner(model, 0), build_descriptor(descriptor)
        built.add(str([job.data, job.seed, *(plugin.settings() for plugin in plugins)]))
    # Each key's values differ, although two keys may share the job that has their defaults.
    assert len(built) > len(changes) - len(swept)
    assert swept or "'length_unit': 'bohr'" in built.pop()


@pytest.mark.slow
def test_optuna_minimizes_the_objective(cli):
    cli(
        "train",
        "-m",
        KCP,
        "model=ridge",
        "hydra/sweeper=optuna",
        "hydra.sweeper.n_trials=3",
        "hydra.sweeper.n_jobs=1",
        "hydra.sweeper.sampler.seed=0",
        "model.regularization=tag(log,interval(1e-3,10))",
        "output=out",
    )
    best = yaml.safe_load(Path("out/optimization_results.yaml").read_text())["best_value"]
    assert best == pytest.approx(koopnet.load_sweep("out").objective[0])


def test_a_scikit_learn_regressor(cli):
    out = cli(
        "train",
        KCP,
        "data.n_train=7",
        "model=sklearn",
        "model._target_=sklearn.linear_model.Ridge",
        "+model.alpha=1",
        "output=a",
    ).out
    assert "no checkpoint" in out
    cli("train", KCP, "data.n_train=7", "model=ridge", "output=b")
    assert metrics("a")["alpha"] == pytest.approx(metrics("b")["alpha"])


def test_suggest_ranks_the_unlabelled_orbitals(cli, checkpoint, runs):
    cli("suggest", f"checkpoint={checkpoint}", f"data.path={runs / 'h2o-unlabelled'}", "output=out")
    ranking = pd.read_csv("out/suggested_orbitals.csv")
    assert sorted(ranking.orbital) == [1, 2, 3, 4, 5, 6]
    assert ranking.remaining_error_meV.is_monotonic_decreasing


@pytest.mark.parametrize(
    "name", ["a b,c=d", "[x](y){z}", "é水#'q'", "${oops}\\", "~tilde", "123", "null"]
)
def test_paths_need_no_quoting(cli, molecules, name):
    save_dataset(molecules, Path(name, "features.h5").absolute())
    cli("featurize", f"data.path={name}", f"output=out/{name}")
    assert Path("out", name, "features.h5").exists()


def test_the_home_folder_is_expanded(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    cli("featurize", KCP, "output=~/out")
    cli("featurize", "data.path=~/out/features.h5", "output=again")
    assert (tmp_path / "home/out/features.h5").exists()


def test_names_stay_text_and_inside_the_output(cli, molecules, checkpoint, tmp_path):
    names = [
        "../../up",
        "=1+1",
        "<script>x</script>",
        "alphas.csv",
        "same",
        "same",
        "..",
        "[bold]$x^$",
        "/abs",
        "",
    ]
    save_dataset(
        replace(
            molecules,
            snapshots=[replace(s, name=n) for s, n in zip(molecules.snapshots, names, strict=True)],
        ),
        "odd.h5",
    )
    assert (
        "[bold]$x^$"
        in cli("predict", f"checkpoint={checkpoint}", "data.path=odd.h5", "output=deep/out").out
    )
    assert [path.parents[1] for path in tmp_path.rglob("file_alpharef.txt")] == 10 * [
        tmp_path / "deep/out"
    ]
    assert "<script>" not in Path("deep/out/report.html").read_text()
    assert pd.read_csv("deep/out/snapshots.csv").snapshot[1] == "'=1+1"


def test_outputs_are_never_overwritten_silently(cli, copy_of):
    cli("featurize", KCP, "output=out")
    Path("out/notes.txt").write_text("mine")
    assert "already exists" in cli("featurize", KCP, "output=out", fails=True).err
    cli("featurize", KCP, "output=out", "overwrite=true")
    assert Path("out.old1/notes.txt").read_text() == "mine"
    run = copy_of("h2o-orthorhombic")
    assert (
        "overlaps the input"
        in cli("featurize", f"data.path={run}", f"output={run}/out", fails=True).err
    )
    assert (
        "not a koopnet output"
        in cli("featurize", KCP, f"output={run}", "overwrite=true", fails=True).err
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("trian", "Did you mean 'train'"),
        ("train model=rigde", "Did you mean 'ridge'"),
        ("train -m model=ridge,mpl", "Did you mean 'mlp'"),
        ("train data.n_trian=3", "Did you mean 'data.n_train'"),
        ("train +data.n_trian=3", "Did you mean 'data.n_train'"),
        ("train modle=ridge", "Did you mean 'model'"),
        ("train model=ridge +model.regularisation=2", "Did you mean 'regularization'"),
        ("train model=ridge,mlp", "Add -m"),
        ("train model=ridge model.regularization=-1", "at least 0"),
        ("train model._target_=no.Such", "cannot import"),
        ("train data.n_train=21", "has 20 labelled"),
        ("train data.path=nowhere", "nowhere: no such file"),
        ("train data.path=.. output=/dev/null/x", "/dev/null"),
        (
            "train data.path={runs}/h2o-unlabelled descriptor=monopoles",
            "h2o-unlabelled: no snapshot has",
        ),
        ("train overwrite=no", "true or false"),
        ("train seed=[", "cannot parse"),
        ("train --bogus", "cannot use"),
        ("compare data.n_train=20", "left to test on"),
        ("predict", "checkpoint=... is required"),
        ("predict checkpoint=gone.safetensors", "gone.safetensors: no such file"),
        (
            "predict checkpoint={frozen}/bayesian.safetensors data.path={runs}/h2o-unlabelled",
            "bayesian.safetensors: the model's descriptor",
        ),
        ("predict checkpoint={frozen}/bayesian.safetensors data.path=h2o-kcp", "is needed"),
        (
            "run trajectory={runs}/h2o-unlabelled/snapshots.xyz engine.charge=2",
            "snapshot-0001: a charged periodic cell",
        ),
    ],
)
def test_mistakes_get_one_short_error(cli, runs, tmp_path, arguments, message):
    err = cli(
        *arguments.format(runs=runs, frozen=DATA / "format-1").split(),
        fails=True,
    ).err
    assert message in err
    assert len(err.splitlines()) == 1
    assert not list(tmp_path.glob("outputs/*"))


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_and_the_settings(cli, command):
    out = cli(command, "--help").out
    assert f"koopnet {command} " in out
    assert "output: null" in out


def test_slurm_is_refused_where_there_is_none(cli, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert "sbatch" in cli("featurize", "cluster=slurm", fails=True).err


def test_help_and_typos_do_not_load_torch():
    code = (
        "import sys, contextlib\nfrom koopnet.cli.main import main\nmain(['--help'])\nwith "
        "contextlib.suppress(SystemExit): main(['train', 'sed=1'])\n"
        "sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_the_configs_have_the_python_defaults():
    engine = yaml.safe_load((CONF / "engine/pyscf.yaml").read_text())
    assert EngineSettings.named(engine) == EngineSettings()
    assert {*engine, "spin_orbit", "split_eV"} == {*asdict(EngineSettings())}
    for name, kind in {
        "ridge": models.Ridge,
        "kernel_ridge": models.KernelRidge,
        "mlp": models.MLP,
        "bayesian": models.BayesianLinear,
    }.items():
        settings = yaml.safe_load((CONF / f"model/{name}.yaml").read_text().replace("${seed}", "0"))
        assert build_learner(settings, 0).settings() == kind().settings()
