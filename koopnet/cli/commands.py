"""One Hydra job: its config turned into plain objects, and given to a workflow."""

import sys
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from koopnet.cli.builders import build_descriptor, build_learner, import_allowed
from koopnet.cli.launch import input_paths
from koopnet.cli.main import plain_warnings, short_message
from koopnet.core.devices import pick_device
from koopnet.core.errors import KoopnetError, check_number
from koopnet.core.files import as_path, write_atomically
from koopnet.data import Cluster, Resources
from koopnet.data.reading import holds_only_features, locate
from koopnet.descriptors import Composite, Descriptor, SelfHartree, default_descriptor
from koopnet.workflows.comparison import run_compare
from koopnet.workflows.job import DataSource, Job
from koopnet.workflows.output import FAILURE_FILE, check_output, set_aside, staged
from koopnet.workflows.predicting import run_predict
from koopnet.workflows.suggesting import run_suggest
from koopnet.workflows.sweep import flatten
from koopnet.workflows.training import run_evaluate, run_featurize, run_train

Settings = dict[str, Any]


def run_job(command: str, config: DictConfig) -> float | None:
    """Returns the objective of ``train``. In a sweep, a failure is recorded and stops nothing."""
    hydra = HydraConfig.get()
    settings: Settings = OmegaConf.to_container(config, resolve=True)  # type: ignore[assignment]
    chosen = hydra.runtime.choices
    settings["choices"] = {
        group: chosen[group] for group in ("model", "descriptor") if group in chosen
    }
    if hydra.mode != RunMode.MULTIRUN:
        return _run(command, settings, as_path(str(config.output)), input_paths(config))

    folder = as_path(str(config.output)) / str(hydra.sweep.subdir)
    print(
        f"Job {hydra.job.num}: "
        f"{' '.join(o for o in hydra.overrides.task if not o.startswith(('output=', 'cache=')))}"
    )
    try:
        with plain_warnings():  # a launcher's process has not been through main()
            return _run(command, settings, folder, input_paths(config))
    except Exception as error:
        message = short_message(error) or f"{type(error).__name__}: {error}"
        print(f"error: {message}", file=sys.stderr)
        Job(folder, folder, settings=settings).save_settings()
        write_atomically(folder / FAILURE_FILE, message + "\n")
        return float("inf")


def _run(command: str, settings: Settings, destination: Path, inputs: list[Path]) -> float | None:
    check_number("seed", settings["seed"], 0, 2**32 - 1, whole=True)
    for key, value in flatten(settings).items():
        if key.endswith(
            ("overwrite", "keep_labels", "skip_unfinished", "split_by_filling")
        ) and value not in (True, False):
            raise KoopnetError(f"{key}={value} must be true or false")
    torch.manual_seed(settings["seed"])
    import_allowed(settings["allow"])
    cache = settings["cache"]
    resources = Resources(
        str(pick_device(settings["device"])),
        settings["precision"],
        settings["batch_gb"],
        bool(cache) if isinstance(cache, bool | None) else str(cache),
        Cluster(**settings["cluster"]),
    )
    if command == "run":
        _make_room_for_run(destination, settings)
    with (
        nullcontext(destination)
        if command == "run"
        else staged(destination, settings["overwrite"], inputs) as folder
    ):
        job = Job(folder, destination, resources, settings, _hyperparameters(settings))
        objective: float | None = _COMMANDS[command](job, settings)
        job.save_settings()
        return objective


def _featurize(job: Job, settings: Settings) -> None:
    run_featurize(job, _source(settings), _descriptor(settings))


def _train(job: Job, settings: Settings) -> float:
    learner = build_learner(settings["model"], settings["seed"])
    return run_train(
        job, _source(settings), _descriptor(settings), learner, settings["choices"]["model"]
    )


def _evaluate(job: Job, settings: Settings) -> None:
    run_evaluate(job, _source(settings), as_path(str(settings["checkpoint"])))


def _predict(job: Job, settings: Settings) -> None:
    run_predict(
        job, _source(settings), as_path(str(settings["checkpoint"])), settings["keep_labels"]
    )


def _suggest(job: Job, settings: Settings) -> None:
    run_suggest(job, _source(settings), as_path(str(settings["checkpoint"])), settings["count"])


def _compare(job: Job, settings: Settings) -> None:
    models = settings["models"].items()
    learners = {
        name: build_learner(model, settings["seed"], f"models.{name}")
        for name, model in models
        if model
    }
    sizes = settings["sizes"] if isinstance(settings["sizes"], list | None) else [settings["sizes"]]
    run_compare(
        job, _source(settings), _descriptor(settings), learners, sizes, settings["enough_meV"]
    )


def _engine_run(job: Job, settings: Settings) -> None:
    from koopnet.engine.settings import EngineSettings  # PySCF is slow to import
    from koopnet.workflows.running import run_trajectory

    run_trajectory(
        job,
        as_path(str(settings["trajectory"])),
        EngineSettings(**settings["engine"]),
        _descriptor(settings),
        build_learner(settings["model"], settings["seed"]),
        settings["n_labelled"],
        settings["tolerance_meV"],
    )


_COMMANDS: dict[str, Callable[[Job, Settings], float | None]] = {
    "featurize": _featurize,
    "train": _train,
    "evaluate": _evaluate,
    "predict": _predict,
    "suggest": _suggest,
    "compare": _compare,
    "run": _engine_run,
}


def _source(settings: Settings) -> DataSource:
    return DataSource(**settings["data"] | {"path": str(settings["data"]["path"])})


def _descriptor(settings: Settings) -> Descriptor | None:
    """Nothing if the user chose none, so that a ``features.h5`` can speak for itself."""
    descriptor = build_descriptor(settings["descriptor"])
    typed = any(
        text.lstrip("+~").startswith("descriptor") for text in HydraConfig.get().overrides.task
    )
    if not typed and descriptor.settings() == default_descriptor().settings():
        return None
    models = [settings["model"]] if "model" in settings else settings.get("models", {}).values()
    needs_energy = any(model and model["_target_"].endswith(".SelfHartreeLine") for model in models)
    stored = "data" in settings and holds_only_features(locate(str(settings["data"]["path"])))
    if needs_energy and not stored and all(f.name != "self_hartree" for f in descriptor.features):
        return Composite([descriptor, SelfHartree()])
    return descriptor


def _make_room_for_run(destination: Path, settings: Settings) -> None:
    """A run is written in place, so that it can resume."""
    if (destination / "run.json").exists() and not settings["overwrite"]:
        (destination / FAILURE_FILE).unlink(missing_ok=True)
    else:
        check_output(destination, settings["overwrite"], [as_path(str(settings["trajectory"]))])
        set_aside(destination)


def _hyperparameters(settings: Settings) -> Settings:
    flat = flatten(
        {key: settings[key] for key in ("model", "descriptor", "data", "seed") if key in settings}
    )
    skipped = ("_target_", "skip_unfinished", "descriptor.plus", "model.seed")
    kept = {
        key: value
        for key, value in flat.items()
        if value is not None and not any(s in key for s in skipped)
    }
    return settings["choices"] | {
        k: v if isinstance(v, int | float) else str(v) for k, v in kept.items()
    }
