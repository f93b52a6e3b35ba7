"""Which outputs of kcw.x make up one run, and where its files lie."""

import re
import shlex
from dataclasses import dataclass
from os.path import commonpath
from pathlib import Path

from koopnet.core.snapshot import Unfinished, Unusable
from koopnet.io.folders import hash_files, subfolders
from koopnet.io.kcw.pw_save import SCHEMA, sum_file
from koopnet.io.kcw.steps import Step, outputs_in, read_steps
from koopnet.runtime.errors import KoopnetError, warn

_WORKFLOW = r".*koopmans-dfpt.*"

Member = tuple[Step, Path]  # with the folder of pw.x's that it read


@dataclass(frozen=True)
class KcwLayout:
    """The steps and folders of kcw.x that were made of one run of pw.x.

    Attributes:
        name: The way to it from the path that was asked for.
        folder: The one that holds all its outputs.
        save: pw.x's folder.
        steps: The finished ones of each spin that has any, oldest first.
        outdirs: For each of those spins, the folder whose ``kcw`` has its Wannier functions.
    """

    name: str
    folder: Path
    save: Path
    steps: dict[int, list[Step]]
    outdirs: dict[int, Path]

    def of_kind(self, kind: str) -> list[Step]:
        return [step for steps in self.steps.values() for step in steps if step.kind == kind]


def find_runs(path: Path) -> list[KcwLayout | Unfinished | Unusable]:
    """The runs at or below ``path``.

    A run's steps read the same file of pw.x's, in the same workflow.
    """
    groups: dict[tuple[str, Path | None], list[Member]] = {}
    lost: dict[Path, Step] = {}
    for step in (step for output in outputs_in(path) for step in read_steps(output)):
        if save := _save_of(step):
            key = hash_files([save / SCHEMA]), _workflow(step.path)
            groups.setdefault(key, []).append((step, save))
        else:
            lost.setdefault(_workflow(step.path) or step.path.parent, step)
    if not groups:
        _refuse_aiida(path)
    if not groups and not lost:
        _refuse_plain_pw(path)
    runs = [_layout(path, members) for group in groups.values() for members in _apart(group)]
    for folder, step in lost.items():
        reason = f"{step.path.name} read {step.save}, which is gone with its Wannier functions"
        advice = ". koopmans keeps them unless keep_tmpdirs is false." * bool(_workflow(step.path))
        runs.append(Unusable(_name(path, folder), reason + advice))
    begun = [path] if re.fullmatch(_WORKFLOW, path.name) else subfolders(path, _WORKFLOW)
    begun += [folder for inner in subfolders(path) for folder in inner.glob("*koopmans-dfpt")]
    waiting = (folder for folder in dict.fromkeys(begun) if not any(outputs_in(folder)))
    return [*runs, *(Unfinished(_name(path, f), "kcw.x has not begun") for f in waiting)]


def _apart(members: list[Member]) -> list[list[Member]]:
    """Copies of one ground state are runs of their own if each has made one spin's functions."""
    made = {(step.spin, save.resolve()) for step, save in members if step.kind == "wann2kcw"}
    if len(made) == len({spin for spin, _ in made}):
        return [members]
    root, branches = commonpath([step.path for step, _ in members]), dict[str, list[Member]]()
    for step, save in members:
        branches.setdefault(step.path.relative_to(root).parts[0], []).append((step, save))
    if any(all(step.kind != "wann2kcw" for step, _ in own) for own in branches.values()):
        return [members]
    return [part for own in branches.values() for part in _apart(own)]


def _layout(path: Path, members: list[Member]) -> KcwLayout | Unfinished | Unusable:
    outputs = [step.path for step, _ in members]
    folder = _workflow(outputs[0]) or Path(commonpath([output.parent for output in outputs]))
    name = _name(path, folder)
    if folder.name.endswith("-coarse") and folder != path:
        return Unusable(name, "its α are those of another mesh. Give this folder by itself.")
    if not any(step.finished for step, _ in members):
        return Unfinished(name, f"{outputs[0].name} has not ended")
    made = {(s.spin, save.resolve(), s.path.parent) for s, save in members if s.kind == "wann2kcw"}
    if len({entry[:2] for entry in made}) < len(made):
        raise KoopnetError(
            f"{folder}: several of its runs wrote to {members[0][1].parent}, which now has the "
            "Wannier functions of only the last. Give that run's folder by itself."
        )
    steps: dict[int, list[Step]] = {}
    outdirs: dict[int, Path] = {}
    for step, save in sorted(members, key=lambda m: (m[0].spin, m[0].path.stat().st_mtime)):
        if not step.finished:
            warn(f"{step.path} has not ended, so it is left out")
            continue
        files = [sum_file(d, step.spin) for d in {save.parent, outdirs.get(step.spin, save.parent)}]
        if all(map(Path.exists, files)) and len({hash_files([file]) for file in files}) > 1:
            raise KoopnetError(f"{folder} holds two sets of Wannier functions. Give only one.")
        steps.setdefault(step.spin, []).append(step)
        if not sum_file(outdirs.setdefault(step.spin, save.parent), step.spin).exists():
            outdirs[step.spin] = save.parent
    return KcwLayout(name, folder, members[0][1], steps, outdirs)


def _save_of(step: Step) -> Path | None:
    """The save folder that the step read or, in a copied or tidied run, the only one nearby."""
    stated = step.path.parent / step.save
    if (exists := (stated / SCHEMA).exists()) and not step.save.is_absolute():
        return stated
    nearby = (_workflow(step.path) or step.path.parent).glob("**/*.save")
    found = {
        save.resolve(): save
        for save in nearby
        if save.name == step.save.name
        and _workflow(save) == _workflow(step.path)
        and (save / SCHEMA).exists()
        and sum_file(save.parent, step.spin).exists()
    }
    if len(found) == 1 and not (exists and stated.is_relative_to(step.path.parent)):
        return found.popitem()[1]
    return stated if exists else None


def _workflow(path: Path) -> Path | None:
    """The folder of the ``koopmans`` workflow that a file is a part of."""
    return next((p for p in path.parents[:4] if re.fullmatch(_WORKFLOW, p.name)), None)


def _name(path: Path, folder: Path) -> str:
    inside = folder.relative_to(path).parts if folder.is_relative_to(path) else ()
    return "/".join(inside) or folder.name


def _refuse_plain_pw(path: Path) -> None:
    patterns = (f"{'*/' * depth}{SCHEMA}" for depth in range(4))
    schema = next((file for pattern in patterns for file in sorted(path.glob(pattern))), None)
    if schema and not any("koopmans" in part for part in schema.relative_to(path).parts):
        raise KoopnetError(
            f"{path} holds a ground state of pw.x, but no output of kcw.x. For its Koopmans bands, "
            f"use: koopnet bands structure={shlex.quote(str(schema))}"
        )


def _refuse_aiida(path: Path) -> None:
    outputs = (o for depth in range(4) for o in path.glob("*/" * depth + "[0-9]*-*/outputs"))
    if step := next((o.parent for o in outputs if o.with_name("inputs").is_dir()), None):
        raise KoopnetError(
            f"{step.parent} is a run of the AiiDA version of koopmans. Its folders lack the "
            "orbitals' densities and pw.x's ground state, which koopnet needs. Use koopmans 1.2, "
            "or give a folder in which kcw.x ran and that still has its outdir."
        )
