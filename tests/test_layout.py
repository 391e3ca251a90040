"""The code is laid out as docs/architecture.md says."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "jaxpoly"
SOURCES = [path for path in PACKAGE.rglob("*.py") if not path.name.startswith("__")]


def listed_under(heading):
    """The names in the first column of each row of that section's table."""
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    section = page.partition(f"## {heading}\n")[2].partition("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    return [re.findall("`(.*?)`", cell) for cell in cells]


def test_imports_flow_one_way():
    rows = enumerate(listed_under("The folders"))
    level = {name.removesuffix(".py"): i for i, row in rows for name in row}
    for path in SOURCES:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxpoly."):
                assert level[node.module.split(".")[1]] <= level[own], (path, node.module)


def test_only_building_and_saving_ask_which_dependence_they_have():
    concrete = re.compile(r"from jaxpoly\._dependence\.(dense|factors|student) import")
    outside = (path for path in SOURCES if path.parent.name != "_dependence")
    asking = {path.name for path in outside if concrete.search(path.read_text("utf-8"))}
    assert asking == {"building.py", "saved_copula.py"}


def test_only_the_named_files_tell_concrete_from_traced():
    named = {PACKAGE / name for row in listed_under("Concrete and traced") for name in row}
    assert {path for path in SOURCES if "is_traced" in path.read_text("utf-8")} == named
