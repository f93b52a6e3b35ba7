import re

import nbclient
import nbformat
import pytest
from conftest import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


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
