"""From a job's config to typed objects."""

import dataclasses
import importlib
import inspect
import pkgutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, get_type_hints

from ase.calculators.calculator import BaseCalculator
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from koopnet.data import Cluster, Resources
from koopnet.descriptors import Composite, Descriptor, default_descriptor
from koopnet.models import FeatureGroups, Learner, ScikitLearn, SplitByFilling
from koopnet.runtime.devices import pick_device
from koopnet.runtime.errors import KoopnetError, check_flag, did_you_mean
from koopnet.storage.files import as_path


def build_settings(kind: type, values: Mapping[str, Any], overrides: Sequence[str]) -> Any:
    """A command's ``Settings``. Each field is built from the key of its name, as its type says."""

    def build(hint: Any, value: Any, key: str) -> Any:
        if hint is Learner:
            return build_learner(value, values["seed"], key)
        if hint == Mapping[str, Learner]:
            return {n: build(Learner, one, f"{key}.{n}") for n, one in value.items() if one}
        if hint == Descriptor | None:
            return _chosen_descriptor(value, overrides)
        if hint == BaseCalculator | None and isinstance(value, Mapping):
            return _instantiate(dict(value), key) if value else None
        if isinstance(hint, type) and dataclasses.is_dataclass(hint):
            hints, prefix = get_type_hints(hint), f"{key}." if key else ""
            return hint(
                **{n: build(h, value[n], prefix + n) for n, h in hints.items() if n in value}
            )
        if hint is bool:
            check_flag(key, value)
        if hint is Path or (hint == Path | None and value is not None):
            return as_path(str(value))
        return str(value) if hint is str else value

    return build(kind, values, "")


def build_resources(values: Mapping[str, Any]) -> Resources:
    cache = values["cache"]
    return Resources(
        str(pick_device(values["device"])),
        values["precision"],
        values["batch_gb"],
        bool(cache) if isinstance(cache, bool | None) else str(cache),
        Cluster(**values["cluster"]),
    )


def build_learner(settings: Mapping[str, Any], seed: int, label: str = "model") -> Learner:
    settings = dict(settings)
    split, groups = settings.pop("split_by_filling", False), settings.pop("groups", None)
    check_flag(f"{label}.split_by_filling", split)
    built = _instantiate(settings, label)
    learner = built if isinstance(built, Learner) else ScikitLearn(built, seed)
    learner = SplitByFilling(learner) if split else learner
    return learner if groups is None else FeatureGroups(learner, groups)


def build_descriptor(settings: Mapping[str, Any], label: str = "descriptor") -> Descriptor:
    settings = dict(settings)
    extra = settings.pop("plus", None) or {}
    others = [
        build_descriptor(part, f"{label}.plus.{name}") for name, part in extra.items() if part
    ]
    return Composite([_instantiate(settings, label), *others])


def import_allowed(modules: Sequence[str] | str) -> None:
    for module in [modules] if isinstance(modules, str) else modules:
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise KoopnetError(
                f"allow=[{module}]: {error}. Is it installed, or on PYTHONPATH?"
            ) from None


def _chosen_descriptor(settings: Mapping[str, Any], overrides: Sequence[str]) -> Descriptor | None:
    """The user's descriptor, or nothing, so that a ``features.h5`` can speak for itself."""
    descriptor = build_descriptor(settings)
    typed = any(text.lstrip("+~").startswith("descriptor") for text in overrides)
    return descriptor if typed or descriptor.settings() != default_descriptor().settings() else None


def _instantiate(settings: dict[str, Any], label: str) -> Any:
    try:
        parameters = inspect.signature(pkgutil.resolve_name(settings["_target_"])).parameters
    except (ImportError, AttributeError, ValueError, KeyError, TypeError):
        raise KoopnetError(
            f"cannot import {label}._target_={settings.get('_target_')}. Is it installed, "
            "or on PYTHONPATH?"
        ) from None
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    for key in settings:
        if not (takes_any or key.startswith("_") or key in parameters):
            raise KoopnetError(f"{label} has no setting '{key}'. {did_you_mean(key, parameters)}")
    try:
        return instantiate(settings, _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__ or error
        raise KoopnetError(
            str(cause) if isinstance(cause, KoopnetError) else f"{label}: {cause}"
        ) from None
