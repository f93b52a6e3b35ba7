import os
import re
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest
from conftest import ROOT

import koopnet
from koopnet.workflows.commands import COMMANDS

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NUMBER = re.compile(r"-?\d+\.\d+")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_draw(path):
    notebook = nbclient.NotebookClient(nbformat.read(path, 4), timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
def test_the_python_examples_run():
    names = {}
    exec("\n".join(blocks("docs/python.md", "python")), names)
    assert names["alphas"].shape == (48,)


def assert_shows(output, shown):
    """Each shown line is printed, up to any three dots, with the numbers it has to 0.01."""

    def parsed(line):
        words = " ".join(line.split())
        return NUMBER.sub("#", words), [float(number) for number in NUMBER.findall(words)]

    printed = list(map(parsed, output.splitlines()))
    for line in filter(None, (line.removesuffix("...").strip() for line in shown.splitlines())):
        text, numbers = parsed(line)
        found = [values[: len(numbers)] for words, values in printed if words.startswith(text)]
        assert pytest.approx(numbers, abs=0.01) in found, f"{line}\nis not in\n{output}"


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(monkeypatch):
    for folder in ("experiments", "tests"):
        Path(folder).symlink_to(ROOT / folder)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    text = (ROOT / "docs/tutorial.md").read_text()
    steps = re.findall(r"```(sh|python)\n([^`]*)```\n\n```text\n(.*?)```", text, re.DOTALL)
    assert len(steps) == text.count("```sh") + text.count("```python") > 0
    for language, code, shown in steps:
        command = ["sh", "-ec", code] if language == "sh" else [sys.executable, "-c", code]
        assert_shows(
            subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout, shown
        )


def test_the_reference_has_every_public_name_and_command():
    listed = re.findall(r"(?m)^- `(koopnet\.\S+)`$", (ROOT / "docs/api.md").read_text())
    modules = koopnet, koopnet.data, koopnet.descriptors, koopnet.evaluation, koopnet.models
    public = {name for module in modules for name in module.__all__} - {"__version__"}
    assert {name.rpartition(".")[2] for name in listed} == public
    assert {*re.findall(r"help: (\w+)", (ROOT / "docs/commands.md").read_text())} == {*COMMANDS}


def test_the_readmes_example_runs():
    names = {}
    exec("\n".join(blocks("README.md", "python")), names)
    assert (names["prediction"].alphas - names["snapshot"].alphas).abs().max() < 0.03


def test_the_plug_in_examples_run(cli, tmp_path, monkeypatch, runs):
    (tmp_path / "mine.py").write_text("\n".join(blocks("docs/extending.md", "python")))
    for text in blocks("docs/extending.md", "yaml"):
        path = tmp_path / text.split()[1]  # each starts with its file's name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    for line in "".join(blocks("docs/extending.md", "sh")).replace("\\\n", "").splitlines():
        if line.startswith("koopnet "):
            out = cli(*line.replace("RUN", str(runs / "h2o-orthorhombic")).split()[1:]).out
    assert "α comes from Median" in out
