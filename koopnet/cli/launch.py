"""Handing a checked command line to Hydra, for one job or a sweep."""

import itertools
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import hydra
import yaml
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from koopnet.cli.arguments import (
    check_keys,
    explain,
    input_paths,
    parse_flags,
    preview,
    quoted,
    swept_keys,
    tidy_configs,
)
from koopnet.cli.help import CONF
from koopnet.runtime.errors import KoopnetError
from koopnet.storage.files import as_path, reading
from koopnet.storage.resuming import Terms
from koopnet.workflows.commands import COMMANDS
from koopnet.workflows.output import check_output, locked, set_aside

_CONFIG_COPY = ".config-dir"


def launch(command: str, arguments: Sequence[str]) -> None:
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as held:
        try:
            _launch(command, arguments, Path(scratch), held)
        except (
            HydraException,
            OmegaConfBaseException,
            MissingConfigException,
            yaml.YAMLError,
        ) as error:
            raise KoopnetError(explain(error).replace(scratch + os.sep, "")) from None


def _launch(command: str, arguments: Sequence[str], scratch: Path, held: ExitStack) -> None:
    flags, overrides = parse_flags(arguments)
    if flags.config_dir:
        tidy_configs(as_path(flags.config_dir), scratch)
    search = [_search_path(scratch)] if flags.config_dir else []
    config = preview(command, overrides + search, flags.multirun)
    check_keys(command, config)
    settings = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    if flags.cfg:
        shown = {"job": settings, "hydra": config.hydra, "all": config}[flags.cfg]
        print(OmegaConf.to_yaml(shown, resolve=flags.resolve and flags.cfg == "job"))
        return
    if missing := sorted(OmegaConf.missing_keys(settings)):
        raise KoopnetError(f"{missing[0]}=... is required: see koopnet {command} --help")

    if config.output is None:
        output = held.enter_context(_default_output(command))
    else:
        output = as_path(str(config.output))
    overrides = [
        *(o for o in overrides if not o.startswith("output=")),
        f"output={quoted(str(output))}",
    ]
    sweep = flags.multirun or config.hydra.mode == RunMode.MULTIRUN
    if sweep:  # a single job takes the lock itself
        held.enter_context(locked(output, input_paths(command, config)))
    resumes = (
        COMMANDS[command].resumes and (output / "multirun.yaml").exists() and not config.overwrite
    )
    if sweep and not resumes:
        check_output(output, config.overwrite, input_paths(command, config))
        set_aside(output)
    elif sweep:  # each job then decides for its own folder
        _sweep_terms(output).check_continued_by(Terms({"command": command}), output)

    if sweep and flags.config_dir:
        # A launcher's jobs read the configs again, perhaps on nodes that share only the output.
        shutil.copytree(scratch, output / _CONFIG_COPY, dirs_exist_ok=True)
        search = [_search_path((output / _CONFIG_COPY).absolute())]

    errors = []

    def job(config: DictConfig) -> float | None:
        from koopnet.cli.execution import execute  # and with it torch

        try:
            return execute(command, config)
        except Exception as error:  # raised again below, without Hydra's commentary
            errors.append(error)
            return None

    # Hydra reads its arguments from sys.argv, and would print tracebacks in place of raising.
    given, sys.argv = sys.argv, ["koopnet", *["--multirun"] * sweep, *overrides, *search]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        hydra.main(str(CONF), command, version_base="1.3")(job)()
    finally:
        sys.argv = given
        left = {path.name for path in output.iterdir()} if sweep and output.is_dir() else None
        if left and left <= {"multirun.yaml", _CONFIG_COPY}:
            shutil.rmtree(output)  # no job started
    if errors:
        raise errors[0]
    if sweep:
        from koopnet.workflows.sweep import summarize_sweep

        if failed := summarize_sweep(output, swept_keys(overrides, config)):
            raise KoopnetError(f"{failed} job(s) of the sweep failed")


def _sweep_terms(output: Path) -> Terms:
    with reading(path := output / "multirun.yaml", "sweep"):
        return Terms({"command": yaml.safe_load(path.read_bytes())["hydra"]["job"]["config_name"]})


def _search_path(folder: Path) -> str:
    return f"hydra.searchpath=[{quoted(f'file://{folder}')}]"


@contextmanager
def _default_output(command: str) -> Iterator[Path]:
    """An empty folder that no other command has, even one that began in the same second."""
    stem = f"outputs/{command}-{time.strftime('%Y%m%d-%H%M%S')}"
    for number in itertools.count(1):
        with suppress(FileExistsError):
            (path := Path(stem + f"-{number}" * (number > 1))).mkdir(parents=True)
            break
    try:
        yield path
    finally:
        with suppress(OSError):
            path.rmdir()  # if it is still empty
