"""One Hydra job: its config turned into a command's settings, and the command run."""

import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from koopnet.cli.arguments import input_paths
from koopnet.cli.builders import build_resources, build_settings, import_allowed
from koopnet.cli.messages import plain_warnings, short_message
from koopnet.runtime.errors import check_flag, check_number
from koopnet.storage.files import as_path, write_atomically
from koopnet.storage.resuming import OccupiedOutputError
from koopnet.workflows.commands import COMMANDS
from koopnet.workflows.job import Job
from koopnet.workflows.output import FAILURE_FILE, in_place, locked, staged


def execute(command: str, config: DictConfig) -> float | None:
    """Returns the command's objective. In a sweep, a failure is recorded and stops nothing."""
    hydra = HydraConfig.get()
    values: dict[str, Any] = OmegaConf.to_container(config, resolve=True)  # type: ignore[assignment]
    chosen = hydra.runtime.choices
    values["choices"] = {
        group: chosen[group] for group in ("model", "descriptor") if group in chosen
    }
    output, inputs = as_path(str(config.output)), input_paths(command, config)
    if hydra.mode != RunMode.MULTIRUN:
        return _run(command, values, output, inputs)

    folder = output / str(hydra.sweep.subdir)
    print(
        f"Job {hydra.job.num}: "
        f"{' '.join(o for o in hydra.overrides.task if not o.startswith(('output=', 'cache=')))}"
    )
    try:
        with plain_warnings():  # a launcher's process has not been through main()
            return _run(command, values, folder, inputs)
    except Exception as error:
        message = short_message(error) or f"{type(error).__name__}: {error}"
        print(f"error: {message}", file=sys.stderr)
        if not isinstance(
            error, OccupiedOutputError
        ):  # the results there keep the settings that made them
            Job(folder, folder, settings=values).save_settings()
        write_atomically(folder / FAILURE_FILE, message + "\n")
        return float("inf")


def _run(command: str, values: dict[str, Any], output: Path, inputs: list[Path]) -> float | None:
    check_number("seed", values["seed"], 0, 2**32 - 1, whole=True)
    check_flag("overwrite", overwrite := values["overwrite"])
    torch.manual_seed(values["seed"])
    import_allowed(values["allow"])
    resources = build_resources(values)
    workflow = import_module(f"koopnet.workflows.commands.{command}")
    settings = build_settings(workflow.Settings, values, HydraConfig.get().overrides.task)

    marker = COMMANDS[command].resumes
    place = (
        in_place(output, overwrite, inputs, marker) if marker else staged(output, overwrite, inputs)
    )
    with locked(output, inputs), place as folder:
        job = Job(folder, output, resources, values)
        objective: float | None = workflow.run(job, settings)
        job.save_settings()
        return objective
