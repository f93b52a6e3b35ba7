"""Learners and descriptors as JSON settings, and back, without importing anything a file names."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self

from koopnet.runtime.errors import KoopnetError


class Plugin:
    """Every subclass is registered when it is defined. A file can only name a registered class."""

    _registry: ClassVar[dict[str, type["Plugin"]]] = {}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        Plugin._registry[cls.target()] = cls

    @classmethod
    def target(cls) -> str:
        """The dotted name. koopnet's own classes go by their package, so that files may move."""
        parts = cls.__module__.split(".")
        return ".".join([*(parts[:2] if parts[0] == "koopnet" else parts), cls.__qualname__])

    def settings(self) -> dict[str, Any]:
        """The class and its constructor's arguments, in the form of a Hydra config."""
        parameters = list(inspect.signature(type(self).__init__).parameters.values())[1:]
        names = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        if missing := [name for name in names if not hasattr(self, name)]:
            raise KoopnetError(f"{self.target()} must keep its argument as self.{missing[0]}")
        return {"_target_": self.target(), **{name: _encode(getattr(self, name)) for name in names}}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        target = settings["_target_"]
        found = Plugin._registry.get(target)
        if found is None or not issubclass(found, cls):
            raise KoopnetError(
                f"needs {target}, which is not a known {cls.__name__.lower()}. If you trust its "
                f"package, import it first, or pass allow=[{str(target).rpartition('.')[0]}]."
            )
        return found(**{k: _decode(v) for k, v in settings.items() if k != "_target_"})


def classes_in(plugin: Plugin) -> Iterator[type]:
    """The class of a plugin, and those of all that it holds as attributes."""
    yield type(plugin)
    for value in vars(plugin).values():
        if isinstance(value, Plugin):
            yield from classes_in(value)


def _encode(value: Any) -> Any:
    if isinstance(value, Plugin):
        return value.settings()
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, str | int | float | None):
        return value
    return value.tolist() if hasattr(value, "tolist") else repr(value)


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if isinstance(value, dict) and "_target_" in value:
        return Plugin.from_settings(value)
    return value
