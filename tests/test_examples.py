"""The manual's examples, the notebooks and the demo run, and the site builds."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxpoly as jp

ROOT = Path(__file__).resolve().parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def run_module(*arguments):
    done = subprocess.run(
        [sys.executable, "-m", *map(str, arguments)], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.manual
@pytest.mark.standard_promotion
def test_the_site_builds_strictly_with_its_notebooks_and_every_public_name(tmp_path):
    """One test, since building the site is what runs the notebooks."""
    site = tmp_path / "site"
    run_module("sphinx", "--fail-on-warning", "--conf-dir", "docs", ".", site)

    assert "troubleshooting" in (site / "searchindex.js").read_text("utf-8")
    reference = (site / "docs" / "api.html").read_text("utf-8")
    for module in (jp, jp.families, jp.plot):
        for name in set(module.__all__) - {"families", "plot"}:
            assert f'id="{module.__name__}.{name}"' in reference
    assert 'id="jaxpoly.RandomArray.sample"' in reference
    front_page = (site / "index.html").read_text("utf-8")
    groups = re.findall(r'class="caption-text">(\w+)<', front_page)
    assert groups == ["Start", "Guides", "Reference", "Internals"]
    assert re.search(r'class="toctree-l1"><a [^>]*>([^<]*)', front_page)[1] == "Quick start"
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        page = (site / "notebooks" / f"{notebook.stem}.html").read_text("utf-8")
        assert page.count('src="../_images/') >= notebook.read_text("utf-8").count("jp.plot.")


@pytest.mark.manual
@pytest.mark.standard_promotion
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


@pytest.mark.manual
@pytest.mark.standard_promotion
def test_the_demo_meets_its_correlations(capsys):
    runpy.run_path(str(ROOT / "notebooks" / "demo.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "0.907, 0.655, 0.400 (the paper" in printed
    assert float(re.search(r"difference in correlation: (\S+)", printed)[1]) < 0.005
    data, samples = map(float, re.search(r"July +(\S+) +(\S+)", printed).groups())
    assert samples == pytest.approx(data, abs=0.3)
