"""From configs to learners and descriptors."""

import importlib
import inspect
import pkgutil
from collections.abc import Mapping, Sequence
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from koopnet.core.errors import KoopnetError, did_you_mean
from koopnet.descriptors import Composite, Descriptor
from koopnet.models import FeatureGroups, Learner, ScikitLearn, SplitByFilling


def build_learner(settings: Mapping[str, Any], seed: int, label: str = "model") -> Learner:
    settings = dict(settings)
    split, groups = settings.pop("split_by_filling", False), settings.pop("groups", None)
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
