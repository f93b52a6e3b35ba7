"""Errors and warnings that are addressed to the user."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class KoopnetError(ValueError):
    """Bad input. The message names the file or setting and the cause, and needs no traceback."""


class KoopnetWarning(UserWarning):
    """Input that can be used, but may give plausible wrong numbers."""


def warn(message: str) -> None:
    warnings.warn(message, KoopnetWarning, stacklevel=3)


@contextmanager
def collected_warnings(show: bool = False) -> Iterator[list[str]]:
    """A list of koopnet's own warnings, each once. Without ``show``, they are held back."""
    messages: list[str] = []
    with warnings.catch_warnings(action="always", category=KoopnetWarning):
        pass_on = warnings.showwarning

        def keep(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
            ours = category is KoopnetWarning
            if new := ours and str(message) not in messages:
                messages.append(str(message))
            if not ours or (new and show):
                pass_on(message, category, *place, **more)

        warnings.showwarning = keep
        yield messages


@contextmanager
def blame(subject: object) -> Iterator[None]:
    """Put the name of a file or snapshot in front of the errors raised while it is handled."""
    try:
        yield
    except KoopnetError as error:
        if str(subject) in str(error):
            raise
        raise KoopnetError(f"{subject}: {error}") from None
    except OSError as error:
        raise KoopnetError(f"{subject}: {error.strerror or error}") from None


def is_out_of_memory(error: BaseException) -> bool:
    """torch raises a ``RuntimeError``."""
    texts = "allocate memory", "out of memory", "bad_alloc"
    return isinstance(error, MemoryError) or any(text in str(error) for text in texts)


def did_you_mean(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the closest choice or, failing that, all of them."""
    choices = sorted(choices)
    if close := difflib.get_close_matches(str(word).lower(), choices, n=1):
        return f"Did you mean '{close[0]}'?"
    return f"Choose from {', '.join(choices)}."


def check_choice(setting: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if value not in choices:
        raise KoopnetError(f"{setting}={value} is unknown. {did_you_mean(value, choices)}")


def check_flag(setting: str, value: object) -> None:
    if value not in (True, False):
        raise KoopnetError(f"{setting}={value} must be true or false")


def check_number(
    setting: str, value: object, low: float, high: float = float("inf"), *, whole: bool = False
) -> None:
    """Refuse anything but a finite number from ``low`` to ``high``."""
    number = value.item() if hasattr(value, "item") else value  # a NumPy scalar
    if (
        isinstance(number, bool)
        or not isinstance(number, int | float)
        or (whole and not isinstance(number, int))
        or not low <= number <= min(high, 1e300)
    ):
        span = f"of at least {low:g}" if high == float("inf") else f"from {low:g} to {high:g}"
        raise KoopnetError(f"{setting}={number!r} must be a {'whole ' * whole}number {span}")
