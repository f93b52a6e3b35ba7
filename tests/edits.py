"""Changes to the copy of a koopmans run, and to the labels of a dataset."""

import json
import shutil
from dataclasses import replace

import torch


def keep_labels(run, numbers):
    """As if koopmans had computed only these orbitals, from 1."""
    for folder in run.glob("*/*screening*/*/*-orbital-*"):
        if int(folder.name.rpartition("-")[2]) not in numbers:
            shutil.rmtree(folder)


def move_label(run, number, shift):
    """That of one occupied orbital, from 1, in both spin channels."""
    (path,) = run.glob("*/*ki_final/file_alpharef.txt")
    count, *rows = [line.split() for line in path.read_text().splitlines()]
    for row in rows[number - 1 :: len(rows) // 2]:
        row[1] = repr(float(row[1]) + shift)
    path.write_text("".join(" ".join(row) + "\n" for row in [count, *rows]))


def edit_json(path, target=None, **blocks):
    """Update each block. None takes a key away."""
    content = json.loads(path.read_text())
    for name, changes in blocks.items():
        merged = content.get(name, {}) | changes
        content[name] = {key: value for key, value in merged.items() if value is not None}
    (target or path).write_text(json.dumps(content))


def draw(candidates, count, seed):
    """That many of the rows in a mask."""
    rows = candidates.nonzero()[:, 0]
    return rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(seed))[:count]]


def labelled_at(data, rows, shift=0):
    """With only those labels, of which the first is moved."""
    alphas = torch.full_like(data.alphas, torch.nan).index_put_((rows,), data.alphas[rows])
    alphas[rows[:1]] += shift
    return replace(data, alphas=alphas)
