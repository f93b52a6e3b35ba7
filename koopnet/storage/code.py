"""Hashes of source code, so that no stored number outlives the code that made it."""

import sys
import sysconfig
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType

from koopnet.runtime.version import __version__
from koopnet.storage.tensor_files import digest

_PACKAGE = Path(__file__).parents[1]
_NUMERICAL_LAYERS = ("numerics", "core", "engine", "io", "descriptors", "data")
_INSTALLED = [Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")]


def layers_digest(layers: Iterable[str] = _NUMERICAL_LAYERS) -> str:
    """The hash of these layers of koopnet, as they are on disk now."""
    return _files_digest(path for layer in layers for path in (_PACKAGE / layer).rglob("*.py"))


def features_digest() -> str:
    """The hash of koopnet's code for features. Until a reload, what runs is not what is on disk."""
    return digest(_AT_IMPORT, layers_digest())


def plugin_digest(*kinds: type) -> str | None:
    """The hash of koopnet's version, and of the files behind any classes from elsewhere.

    There is none for a class that has no file, as in a notebook.
    """
    bases = (base for kind in kinds for base in kind.__mro__[:-1])
    names = {base.__module__ for base in bases if base.__module__.split(".")[0] != _PACKAGE.name}
    modules = [sys.modules.get(name) for name in sorted(names)]
    if not all(map(_file_of, modules)):
        return None
    packages = {kind.__module__.split(".")[0] for kind in kinds}
    return digest(__version__, _files_digest(_reached(list(filter(None, modules)), packages)))


def _files_digest(paths: Iterable[Path]) -> str:
    return digest(*sorted(digest(path.read_bytes().decode("latin-1")) for path in paths))


def _file_of(module: ModuleType | None) -> Path | None:
    name = vars(module).get("__file__") if module else None
    return Path(name) if name and Path(name).is_file() else None


def _reached(queue: list[ModuleType], packages: set[str]) -> Iterator[Path]:
    """The files of those modules and of what they import, but not of others' libraries."""
    for module in queue:  # grows
        file, root = _file_of(module), module.__name__.split(".")[0]
        if file is None or root == _PACKAGE.name:
            continue
        if root in packages or not any(map(file.is_relative_to, _INSTALLED)):
            yield file
            for value in list(vars(module).values()):
                name = getattr(value, "__module__", None) if callable(value) else None
                found = value if isinstance(value, ModuleType) else sys.modules.get(str(name))
                if found is not None and found not in queue:
                    queue.append(found)


_AT_IMPORT = layers_digest()
