"""The ``koopnet`` command."""

import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from koopnet.cli.help import COMMANDS, NEXT_STEPS, command_help, overview
from koopnet.core.errors import KoopnetError, KoopnetWarning, did_you_mean
from koopnet.core.version import __version__


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        with plain_warnings():
            _dispatch(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(130)
    except Exception as error:
        if (message := short_message(error)) is None:
            raise
        print(f"error: {message}", file=sys.stderr)
        sys.exit(1)


def _dispatch(arguments: list[str]) -> None:
    named = bool(arguments) and "=" not in arguments[0] and arguments[0][:1] not in ("-", "~")
    command, rest = (arguments[0], arguments[1:]) if named else ("compare", arguments)
    if "--version" in rest:
        print(f"koopnet {__version__}")
    elif command == "help" or (not named and {"-h", "--help"} & set(rest)):
        print(command_help(rest[0]) if rest and rest[0] in COMMANDS else overview())
    elif command not in COMMANDS:
        raise KoopnetError(f"there is no command '{command}'. {did_you_mean(command, COMMANDS)}")
    elif {"-h", "--help"} & set(rest):
        print(command_help(command))
    else:
        from koopnet.cli.launch import launch

        launch(command, rest)
        if not named:
            print(f"\n{NEXT_STEPS}")


def short_message(error: BaseException) -> str | None:
    """What to tell the user, or nothing for a bug, which deserves its traceback."""
    if isinstance(error, KoopnetError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else str(error)
    if isinstance(error, MemoryError) or any(
        s in str(error) for s in ("allocate memory", "out of memory")
    ):
        return "out of memory. Lower batch_gb, descriptor.n_max or descriptor.l_max."
    return None


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Each of koopnet's warnings once, as a line of text."""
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
