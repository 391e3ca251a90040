"""The manual's examples, the notebooks and the demo all run."""

import re
import runpy
from pathlib import Path

import jax
import nbclient
import nbformat
import pytest

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.float32
@pytest.mark.parametrize("page", [*filter(python_blocks, PAGES)], ids=lambda page: page.name)
def test_pages_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text("utf-8")):
        assert (page.parent / link).exists(), link


def test_the_api_reference_is_current():
    made = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["reference"]()
    assert (ROOT / "docs" / "api.md").read_text("utf-8") == made, "run `make api`"


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    nbclient.NotebookClient(
        notebook, timeout=400, resources={"metadata": {"path": tmp_path}}
    ).execute()
    for cell in notebook.cells:
        if "jp.plot." in cell.source:
            assert any("image/png" in output.get("data", {}) for output in cell.outputs)


def test_the_demo_meets_its_correlations(capsys):
    runpy.run_path(str(ROOT / "notebooks" / "demo.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "0.907, 0.655, 0.400 (the paper" in printed
    assert float(re.search(r"difference in correlation: (\S+)", printed)[1]) < 0.005
