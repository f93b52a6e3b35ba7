"""Preparing the command line for Hydra: quoting paths, and catching mistakes before torch loads."""

import argparse
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import ConfigCompositionException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf

from koopnet.cli.help import CONF
from koopnet.runtime.errors import KoopnetError, blame, did_you_mean
from koopnet.storage.files import as_path
from koopnet.workflows.commands import COMMANDS

_PATHS = {"output", "cache", *(key for command in COMMANDS.values() for key in command.inputs)}
_GROUPS = ("model", "descriptor", "cluster", "experiment", "engine", "data")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise KoopnetError(message)


def parse_flags(arguments: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    """Hydra's flags, which may stand anywhere, and the overrides."""
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("-cd", "--config-dir")
    parser.add_argument("-c", "--cfg", choices=["job", "hydra", "all"])
    parser.add_argument("--resolve", action="store_true")
    flags, overrides = parser.parse_known_args(arguments)
    for text in overrides:
        if text.startswith("-") or ("=" not in text and not text.startswith("~")):
            raise KoopnetError(
                f"cannot use '{text}'. Settings look like data.path=RUN: see --help."
            )
    return flags, [_quote_path(text, flags.multirun) for text in overrides]


def quoted(text: str) -> str:
    """A string that Hydra and OmegaConf both take literally."""
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
    return QuotedString(text, Quote.single).with_quotes()


def _quote_path(override: str, multirun: bool) -> str:
    key, _, value = override.partition("=")
    if key == "frames" and re.fullmatch(r"[-\d]*:[-\d:]*", value):
        return f"{key}={quoted(value)}"
    if key.lstrip("+") not in _PATHS or (
        key == "cache" and value.lower() in ("true", "false", "null")
    ):
        return override
    if value == "null" and key in ("cells", "topology", "phonons", "trajectory", "checkpoint"):
        return override
    if not value:
        raise KoopnetError(f"{key}= needs a path")
    if os.path.exists(os.path.expanduser(value)):
        return f"{key}={quoted(value)}"
    if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"":  # quoted by the user
        return override
    if key in ("data.path", "trajectory") and re.fullmatch(r"\[[^\[\]]*\]", value):
        if re.search(r"[\[,] *['\"]", value):
            return override
        return f"{key}=[{','.join(quoted(p.strip()) for p in value[1:-1].split(',') if p.strip())}]"
    parts = value.split(",") if multirun and key not in ("output", "cache") else [value]
    return f"{key}={','.join(map(quoted, parts))}"


def preview(name: str, overrides: Sequence[str], multirun: bool) -> DictConfig:
    """The first job's config, with Hydra's own."""
    single = [_first_value(text, multirun) for text in overrides]
    with initialize_config_dir(str(CONF), version_base="1.3"):
        try:
            return compose(name, single, return_hydra_config=True)
        except MissingConfigException:
            raise
        except ConfigCompositionException as error:
            if not (
                match := re.search(
                    r"Could not (?:override|delete from config\.) '([^']+)'", str(error)
                )
            ):
                raise
            choices = [text for text in single if text.partition("=")[0] in _groups_of(name)]
            known = _keys(OmegaConf.to_container(compose(name, choices))) + _groups_of(name)
            raise KoopnetError(
                f"{name} has no setting '{match[1]}'. {_suggest(match[1], known)}"
            ) from None


def input_paths(command: str, config: DictConfig) -> list[Path]:
    values = [OmegaConf.select(config, key) for key in COMMANDS[command].inputs]
    values = [one for v in values for one in (v if OmegaConf.is_list(v) else [v])]
    paths = [as_path(str(value)) for value in values if value is not None]
    return [path for path in paths if path.exists()]


def swept_keys(overrides: Sequence[str], config: DictConfig) -> list[str]:
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    keys = [override.key_or_group for override in parsed if override.is_sweep_override()]
    return list(dict.fromkeys([*map(str, config.hydra.sweeper.get("params") or {}), *keys]))


def check_keys(command: str, config: DictConfig) -> None:
    """A user's config file, or a + in front, could otherwise add a mistyped key unnoticed."""
    with initialize_config_dir(str(CONF), version_base="1.3"):
        known = _keys(OmegaConf.to_container(compose(command)))
    for key in _keys(OmegaConf.to_container(config)):
        top, *rest = key.split(".")
        checked = not rest or (top in ("data", "engine") and len(rest) == 1)
        if checked and top != "hydra" and key not in known:
            raise KoopnetError(f"{command} has no setting '{key}'. {_suggest(key, known)}")


def explain(error: Exception) -> str:
    """Hydra's and OmegaConf's messages, cut down to the cause."""
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        hint = did_you_mean(name, error.options) if error.options else ""
        return f"there is no {group or 'config'} '{name}'. {hint}"
    if isinstance(error, OverrideParseException):
        return (
            f"cannot parse the setting {error.override}. "
            "Put quotes around a value with odd characters."
        )
    return " ".join(str(error).partition("\n    full_key")[0].split()[:60])


def _first_value(text: str, multirun: bool) -> str:
    override = OverridesParser.create().parse_overrides([text])[0]
    if not override.is_sweep_override():
        return text
    key = text.partition("=")[0]
    if not multirun:
        raise KoopnetError(
            f"{text} gives several values. Add -m to sweep over them, or write a list as [a,b]."
        )
    if override.is_interval_sweep():
        return f"{key}={override.value().start}"  # type: ignore[union-attr]
    if override.is_discrete_sweep() and "glob(" not in text:
        return f"{key}={next(override.sweep_string_iterator())}"
    return "seed=0"  # only the sweeper can expand a glob


def _groups_of(name: str) -> list[str]:
    path = CONF / f"{name}.yaml"
    text = path.read_text(encoding="utf-8") if path.exists() else ""
    return [group for group in _GROUPS if f"- {group}:" in text or group == "cluster"]


def _keys(settings: Any, prefix: str = "") -> list[str]:
    if not isinstance(settings, dict):
        return []
    return [
        k
        for key, value in settings.items()
        for k in [f"{prefix}{key}", *_keys(value, f"{prefix}{key}.")]
    ]


def _suggest(key: str, known: list[str]) -> str:
    if key == "engine.revision":
        return "There is one engine. For KI as it is published, set engine.couplings=ki."
    if same_end := [
        other for other in known if other.lower().split(".")[-1] == key.lower().split(".")[-1]
    ]:
        return f"Did you mean '{same_end[0]}'?"
    hint = did_you_mean(key, known)
    return hint if hint.startswith("Did") else "See --help for the settings."


def tidy_configs(source: Path, target: Path) -> None:
    """Copy the user's YAML files as plain UTF-8, which is all that Hydra reads."""
    from koopnet.io.text import read_text
    from koopnet.io.yaml_text import check_expansion

    if not source.is_dir():
        raise KoopnetError(f"--config-dir {source}: no such folder")
    ours = "\n".join(path.read_text(encoding="utf-8") for path in CONF.rglob("*.yaml"))
    spelling = {key.lower(): key for key in re.findall(r"(?m)^[ -]*(\w+):", ours)}
    for path in [*source.glob("*.yaml"), *source.glob("*/*.yaml"), *source.glob("hydra/*/*.yaml")]:
        text = read_text(path).expandtabs(4)
        text = re.sub(
            r"(?m)^([ -]*)(\w+)(?=:)", lambda m: f"{m[1]}{spelling.get(m[2].lower(), m[2])}", text
        )
        text = re.sub(r"(?<=[\s,\[])([-+]?\d+\.?\d*)[dD]([-+]?\d+)(?=[\s,\]]|$)", r"\1e\2", text)
        # Hydra looks for this header on the very first line only, and an experiment needs one.
        if header := re.search(r"(?m)^#\s*@package\s+\S+", text):
            text = f"{header[0].lower()}\n{text.replace(header[0], '')}"
        elif path.parent.name == "experiment":
            text = f"# @package _global_\n{text}"
        with blame(path), suppress(yaml.YAMLError):  # which Hydra reports, if it needs the file
            check_expansion(text)
        copy = target / path.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_text(text, encoding="utf-8")
