"""The output of ``screen``, in which the user runs the ``koopmans`` inputs that it writes."""

import json
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from koopnet.core.errors import KoopnetError, warn
from koopnet.core.files import reading, write_atomically, write_json
from koopnet.core.resuming import ResumableFolder, Terms
from koopnet.core.snapshot import Snapshot, Unfinished
from koopnet.core.tensor_files import digest
from koopnet.io.folders import subfolders
from koopnet.io.koopmans import read_run
from koopnet.io.koopmans_final import FinalRun
from koopnet.io.koopmans_input import commands
from koopnet.io.koopmans_settings import Input
from koopnet.workflows.output import folder_names

LABELS, FINAL, SCRIPT = "labels", "final", "run.sh"
RESERVED = (
    *(LABELS, FINAL),
    *("plan.json", "summary.json", "suggested_orbitals.csv", "model.safetensors"),
)
_INPUT = "koopmans.json"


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
        """Those of the inputs that earlier rounds wrote."""
        found = read_run(root) if (root := self.path / LABELS).is_dir() else []
        for item in found:
            if isinstance(item, Unfinished):
                warn(f"{root / item.name} gives no labels yet: {item.reason}")
        return [item for item in found if isinstance(item, Snapshot)]

    def final_runs(self) -> list[FinalRun]:
        runs = []
        for folder in subfolders(root) if (root := self.path / FINAL).is_dir() else []:
            try:
                runs.append(FinalRun.at(folder))
            except KoopnetError as error:
                warn(f"{folder} cannot be checked. {error}")
        return [run for run in runs if run]

    def write_inputs(self, step: str, inputs: Mapping[int, Input]) -> dict[int, str]:
        """A folder for each snapshot's. Earlier inputs give way unless they have been run."""
        root = self.path / step
        for folder in subfolders(root) if root.is_dir() else []:
            if [path.name for path in folder.iterdir()] == [_INPUT]:
                (folder / _INPUT).unlink()
                folder.rmdir()
        (root / SCRIPT).unlink(missing_ok=True)
        if not inputs:
            return {}
        taken = [SCRIPT, *(path.name for path in root.glob("*"))]
        names = folder_names((f"snapshot-{index + 1}" for index in inputs), taken)
        steps = ""
        for name, content in zip(names, inputs.values(), strict=True):
            write_json(root / name / _INPUT, content)
            steps += f"(cd {name}; {commands(content, _INPUT)})\n"
        write_atomically(root / SCRIPT, f'set -e\ncd "$(dirname "$0")"\n{steps}')
        return {i: f"{step}/{name}/{_INPUT}" for i, name in zip(inputs, names, strict=True)}

    def command(self, step: str) -> str:
        """The one that runs that step's inputs."""
        return f"`sh {shlex.quote(str(self.path / step / SCRIPT))}`"
