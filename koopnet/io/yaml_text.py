"""YAML that runs no code, and that cannot expand without bound."""

from pathlib import Path
from typing import Any

import yaml

from koopnet.io.text import read_text
from koopnet.runtime.errors import KoopnetError

_SAFE = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_DEEPEST = 50
_GROWTH = 10  # values for each character of the text


def load_yaml(path: Path, loader: Any = _SAFE) -> Any:
    """The file's one document. Tabs count as spaces."""
    text = read_text(path).expandtabs(4)
    try:
        check_expansion(text)
        builder = loader(text)
        root = builder.get_single_node()
        keys = (
            [k.value.lower() for k, _ in root.value] if isinstance(root, yaml.MappingNode) else []
        )
        if repeated := [key for key in keys if keys.count(key) > 1]:
            raise KoopnetError(f"'{repeated[0]}' is given twice")
        return (root and builder.construct_document(root)) or {}
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise KoopnetError(f"line {line} is not valid YAML: {error.problem}") from None


def check_expansion(text: str) -> None:
    """Refuse aliases that stand for far more values than the text holds, and endless nesting."""
    sizes, unclosed, count = dict[str | None, float](), [], 0.0
    for event in yaml.parse(text, _SAFE):
        if isinstance(event, yaml.CollectionStartEvent):
            unclosed.append((event.anchor, count))
            sizes[event.anchor] = float("inf")  # an alias within it would never end
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = unclosed.pop()
            sizes[anchor] = count - before
        count += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if count > _GROWTH * (len(text) + 1):
            raise KoopnetError("its YAML aliases (*name) stand for too many values")
        if len(unclosed) > _DEEPEST:
            raise KoopnetError(f"its YAML is nested over {_DEEPEST} levels deep")
