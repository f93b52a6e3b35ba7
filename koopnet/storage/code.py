"""Hashes of source code, so that no stored number outlives the code that made it."""

import contextlib
import inspect
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType

from koopnet.storage.tensor_files import digest

_PACKAGE = Path(__file__).parents[1]
_NUMERICAL_LAYERS = ("core", "engine", "io", "descriptors", "data")
_INSTALLED = [Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")]


def layers_digest(layers: Iterable[str] = _NUMERICAL_LAYERS) -> str:
    """Of these layers of koopnet, as they are on disk now."""
    return _files_digest(path for layer in layers for path in (_PACKAGE / layer).rglob("*.py"))


def class_digest(*kinds: type) -> str:
    """Of all code that descriptors' classes can run: koopnet's, their own, and their helpers'."""
    # Between an edit and a reload, the code that runs is not the code on disk.
    return digest(_AT_IMPORT, layers_digest(), *map(_own_digest, kinds))


def _own_digest(kind: type) -> str:
    own = [c for c in kind.__mro__[:-1] if c.__module__.partition(".")[0] != _PACKAGE.name]
    modules = [module for c in own if (module := sys.modules.get(c.__module__))]
    in_memory = [_bytecode(c) for c in own if not _file_of(sys.modules.get(c.__module__))]
    return digest(_files_digest(_reached(modules, kind)), *in_memory)


def _files_digest(paths: Iterable[Path]) -> str:
    texts = []
    for path in paths:
        with contextlib.suppress(OSError):  # such as a module in a zip file
            texts.append(digest(path.read_bytes().decode("latin-1")))
    return digest(*sorted(texts))


def _file_of(module: ModuleType | None) -> Path | None:
    name = vars(module).get("__file__") if module else None
    return Path(name) if name and Path(name).is_file() else None


def _reached(start: list[ModuleType], kind: type) -> Iterator[Path]:
    """The files of those modules and of what they import, but not of others' libraries."""
    queue, package = list(dict.fromkeys(start)), kind.__module__.partition(".")[0]
    for module in queue:  # grows
        file, root = _file_of(module), module.__name__.partition(".")[0]
        if file is None and module not in start:
            continue
        installed = file and any(map(file.is_relative_to, _INSTALLED))
        if root == _PACKAGE.name or (installed and root != package):
            continue
        if file:
            yield file
        for value in list(vars(module).values()):
            name = getattr(value, "__module__", None) if callable(value) else None
            found = value if isinstance(value, ModuleType) else sys.modules.get(str(name))
            if found is not None and found not in queue:
                queue.append(found)


def _bytecode(kind: type) -> str:
    """A notebook's class has no file. This is its methods, and the functions that they name."""
    queue = [value for value in vars(kind).values() if inspect.isfunction(value)]
    parts: list[object] = []
    for function in queue:  # grows
        codes = [function.__code__]
        for code in codes:  # grows with the nested functions
            codes += filter(inspect.iscode, code.co_consts)
            named = [function.__globals__.get(name) for name in code.co_names]
            helpers = [f for f in named if inspect.isfunction(f)]
            queue += [f for f in helpers if f.__module__ == kind.__module__ and f not in queue]
            parts += [code.co_code, code.co_names, function.__defaults__]
            parts += [c for c in code.co_consts if not inspect.iscode(c)]
            parts += [value for value in named if isinstance(value, int | float | str)]
    return repr(parts)


_AT_IMPORT = layers_digest()
