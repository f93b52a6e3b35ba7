"""The ``koopnet`` command."""

import os
import sys
from collections.abc import Sequence

from koopnet.cli.help import NEXT_STEPS, command_help, overview
from koopnet.cli.messages import plain_warnings, short_message
from koopnet.runtime.errors import KoopnetError, did_you_mean
from koopnet.runtime.version import __version__
from koopnet.workflows.commands import COMMANDS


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
