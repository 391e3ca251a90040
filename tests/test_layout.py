"""The code is laid out as docs/architecture.md says."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "jaxpoly"
SOURCES = {
    path: ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
    if path.parent != PACKAGE or not path.name.startswith("__")
}
# A method that returns or takes a class that is built on its own imports it when it is called.
UPWARD = {
    ("_array/array.py", "jaxpoly._vector.vector"),
    ("_array/array.py", "jaxpoly._models.saved"),
    ("_processes/series.py", "jaxpoly._models.saved"),
}


def listed_under(heading):
    """The names in the first column of each row of that section's table."""
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    section = page.partition(f"## {heading}\n")[2].partition("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    return [re.findall("`(.*?)`", cell) for cell in cells]


def imported(tree):
    """Each module and name of jaxpoly that a file imports, inside its functions too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((x.name, None) for x in node.names if x.name.startswith("jaxpoly."))
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            if node.module == "jaxpoly":
                yield from ((f"jaxpoly.{x.name}", None) for x in node.names)
            elif node.module.startswith("jaxpoly."):
                yield from ((node.module, x.name) for x in node.names)


def test_imports_flow_one_way():
    rows = enumerate(listed_under("The folders"))
    level = {name.removesuffix(".py"): i for i, row in rows for name in row}
    upward = set()
    for path, tree in SOURCES.items():
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for module, _ in imported(tree):
            other = module.split(".")[1]
            # Folders that share a row may not import each other either.
            if other != own and level.get(other, -1) >= level[own]:
                upward.add((path.relative_to(PACKAGE).as_posix(), module))
    assert upward == UPWARD


def test_what_another_file_uses_has_a_docstring():
    def source_of(module):
        return ROOT / f"{module.replace('.', '/')}.py"

    used = set()
    for tree in SOURCES.values():
        names = set(imported(tree))
        used |= {(source_of(module), name) for module, name in names}
        modules = {name: source_of(f"{module}.{name}") for module, name in names}
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
                used.add((modules.get(node.value.id), node.attr))
    bare = [
        f"{path.relative_to(PACKAGE)}: {node.name}"
        for path, tree in SOURCES.items()
        for node in tree.body
        if isinstance(node, ast.FunctionDef | ast.ClassDef)
        and (path, node.name) in used
        and not ast.get_docstring(node)
    ]
    assert not bare, "\n".join(bare)


def test_only_building_and_saving_ask_which_dependence_a_vector_has():
    concrete = {f"jaxpoly._dependence.{name}" for name in ("dense", "factors", "student")}
    asking = {
        path.name
        for path, tree in SOURCES.items()
        if path.parent.name != "_dependence" and concrete & {module for module, _ in imported(tree)}
    }
    assert asking == {"building.py", "saved_copula.py"}


def test_only_the_named_files_tell_concrete_from_traced():
    named = {PACKAGE / name for row in listed_under("Concrete and traced") for name in row}
    assert {path for path in SOURCES if "is_traced" in path.read_text("utf-8")} == named
