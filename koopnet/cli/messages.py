"""Errors and warnings as lines of text."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from koopnet.runtime.errors import KoopnetError, KoopnetWarning, is_out_of_memory


def short_message(error: BaseException) -> str | None:
    """What to tell the user, or nothing for a bug, which deserves its traceback."""
    if isinstance(error, KoopnetError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else str(error)
    if is_out_of_memory(error):
        return "out of memory. Lower batch_gb, descriptor.n_max or descriptor.l_max."
    return None


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each of koopnet's warnings once, as a line of text."""
    seen, usual = set(), warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **options: Any) -> None:
        if category is not KoopnetWarning:
            usual(message, category, *where, **options)
        elif str(message) not in seen:
            seen.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", KoopnetWarning)
        warnings.showwarning = show
        yield
