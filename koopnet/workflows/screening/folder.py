"""The output of ``screen``, in which the user runs the inputs that it writes."""

import json
import re
import shlex
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from koopnet.core.snapshot import Snapshot, Unfinished
from koopnet.io.final_runs import FinalRun
from koopnet.io.folders import subfolders
from koopnet.io.kcw import run as kcw
from koopnet.io.kcw.inputs import Task
from koopnet.io.koopmans.run import read_run
from koopnet.runtime.errors import KoopnetError, warn
from koopnet.storage.files import reading, write_atomically
from koopnet.storage.resuming import ResumableFolder, Terms
from koopnet.storage.tensor_files import digest
from koopnet.workflows.output import folder_names

LABELS, FINAL, SCRIPT = "labels", "final", "run.sh"
RESERVED = (
    *(LABELS, FINAL),
    *("plan.json", "summary.json", "bands.csv", "suggested_orbitals.csv", "model.safetensors"),
)
_INPUT = r"koopmans\.json|ham\.in|screen_\d+\.in|file_alpharef\.txt"


class ScreenFolder(ResumableFolder):
    kind, manifest = "screening", "plan.json"

    def terms(self) -> Terms:
        if not (path := self.path / self.manifest).exists():
            return Terms()
        with reading(path, self.kind):
            # The first plans had no stamp and named no run. Each added run is checked anyway.
            stamped = "format" in json.loads(path.read_bytes())
            return Terms(geometries=dict(self._read_manifest()["snapshots"]) if stamped else {})

    def begin(self, snapshots: Mapping[str, Sequence[str | None]]) -> None:
        """Start to screen these snapshots, or go on. Each has its geometry, source and numerics."""
        marks = {name: digest(*map(str, traits)) for name, traits in snapshots.items()}
        present = set(marks.values())
        # koopmans renames all snapshots of a trajectory that has grown.
        kept = {name: mark for name, mark in self.terms().geometries.items() if mark in present}
        self._claim(Terms(geometries=kept, input="run"), {"snapshots": marks})

    def write_plan(self, plan: Mapping[str, Any]) -> None:
        self._write_manifest({**plan, "snapshots": self.terms().geometries})

    def label_runs(self) -> list[Snapshot]:
        """The runs of the inputs that earlier rounds wrote."""
        if not (root := self.path / LABELS).is_dir():
            return []
        found = read_run(root) or kcw.read_run(root, labels_only=True)
        for item in found:
            if isinstance(item, Unfinished):
                warn(f"{root / item.name} gives no labels yet: {item.reason}")
        return [item for item in found if isinstance(item, Snapshot)]

    def final_runs(self) -> list[FinalRun]:
        runs = []
        for folder in subfolders(root) if (root := self.path / FINAL).is_dir() else []:
            try:
                runs += FinalRun.at(folder)
            except KoopnetError as error:
                warn(f"{folder} cannot be checked. {error}")
        return runs

    def write_inputs(self, step: str, inputs: Mapping[int, Task]) -> dict[int, str]:
        """A folder for each snapshot's. Earlier inputs give way unless they have been run."""
        root = self.path / step
        for folder in subfolders(root) if root.is_dir() else []:
            if all(map(_is_input, folder.iterdir())) and any(folder.iterdir()):
                shutil.rmtree(folder)
        (root / SCRIPT).unlink(missing_ok=True)
        if not inputs:
            return {}
        taken = [SCRIPT, *(path.name for path in root.glob("*"))]
        names = folder_names((f"snapshot-{index + 1}" for index in inputs), taken)
        steps, paths = "", {}
        for name, (index, task) in zip(names, inputs.items(), strict=True):
            for file, text in task.files.items():
                write_atomically(root / name / file, text)
            steps += f"(cd {name}; {task.commands})\n"
            paths[index] = f"{step}/{name}/{next(iter(task.files))}"
        write_atomically(root / SCRIPT, f'set -e\ncd "$(dirname "$0")"\n{steps}')
        return paths

    def command(self, step: str) -> str:
        """The one that runs that step's inputs."""
        return f"`sh {shlex.quote(str(self.path / step / SCRIPT))}`"


def _is_input(path: Path) -> bool:
    if path.is_dir() and not path.is_symlink():
        return path.name.startswith("spin_") and all(map(_is_input, path.iterdir()))
    return bool(re.fullmatch(_INPUT, path.name))
