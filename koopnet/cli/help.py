"""``--help``, made from the comments in ``conf/`` so that the two cannot drift apart."""

import itertools
import re
from pathlib import Path

from koopnet.workflows.commands import COMMANDS

_PACKAGE = Path(__file__).parents[1]
# A wheel carries conf/ inside the package. A checkout keeps it at the top level.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

NEXT_STEPS = """\
Try next:
  koopnet screen data.path=YOUR_KOOPMANS_RUN            # every α, from any number of labels
  koopnet data.path=h2o-liquid                          # this again, on real kcp.x data
  koopnet run trajectory=md.xyz                         # no koopmans needed
  koopnet bands structure=Si.cif                        # a crystal's band structure
  koopnet thermal structure=Si.cif                      # and its change with temperature
  koopnet train experiment=learners                     # a sweep, for TensorBoard"""


def overview() -> str:
    commands = "\n".join(f"  {name:<10} {entry.purpose}" for name, entry in COMMANDS.items())
    return (
        "koopnet learns the screening parameters α of Koopmans functionals from orbital "
        "densities.\n\n"
        f"Usage: koopnet [COMMAND] [SETTING=VALUE ...]\n\n{commands}\n\n"
        "With no command, it runs compare on the bundled liquid water.\n"
        f"`koopnet COMMAND --help` lists a command's settings.\n\n{NEXT_STEPS}"
    )


def command_help(command: str) -> str:
    text = _read(CONF / f"{command}.yaml")
    groups = list(dict.fromkeys(re.findall(r"- (\w+)[:@]", text)))
    blocks = ["\n".join(_heading(text)), "Settings, with their defaults:"]
    own, _, changed = _settings(text).partition("\nengine:\n")
    settings = [own]
    for group, name in (("data", "default"), ("engine", "pyscf")):
        if group in groups:
            block = _read(CONF / group / f"{name}.yaml")
            for key, value in re.findall(r"(\w+): (\S+)", changed):
                block = re.sub(rf"(?m)^{key}: \S+", f"{key}: {value}", block)
            settings.append(re.sub(r"(?m)^(?=\w)", f"{group}.", block))
    blocks += [
        _indent(block) for block in [*settings, _settings(_read(CONF / "common.yaml"))] if block
    ]

    for group in ("model", "descriptor", "cluster", "experiment"):
        shown = command == "train" if group == "experiment" else group in [*groups, "cluster"]
        if shown and f"- {group}@" not in text:
            files = sorted((CONF / group).glob("*.yaml"))
            lines = [
                f"{file.stem:<15} {_heading(_read(file))[0].removeprefix('train: ')}"
                for file in files
            ]
            blocks.append(f"{group}=NAME\n" + _indent("\n".join(lines)))
    blocks.append(
        "Add `--cfg job` to see every setting of the choices made, such as model.regularization."
    )
    return "\n\n".join(blocks)


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8").removeprefix("# @package _global_\n")


def _heading(text: str) -> list[str]:
    return [
        line[2:]
        for line in itertools.takewhile(lambda line: line.startswith("#"), text.splitlines())
    ]


def _settings(text: str) -> str:
    """What stands between the defaults list and Hydra's own block."""
    return text.partition("\n\n")[2].partition("\nhydra:")[0].strip()


def _indent(block: str) -> str:
    return "\n".join(f"  {line}" for line in block.strip().splitlines())
