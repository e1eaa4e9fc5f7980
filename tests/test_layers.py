"""Imports point one way, by the table of layers on the architecture page."""

import ast
import re
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "cnflow"


def imports_of(path):
    names = set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
    return names


def imports_by_part():
    """For each module or folder directly in the package, the dotted names that it imports."""
    found = {}
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        found.setdefault(part, set()).update(imports_of(path))
    return {part: names for part, names in found.items() if not part.startswith("_")}


IMPORTS = imports_by_part()


def test_no_layer_imports_one_above_it():
    section = (ROOT / "docs/architecture.md").read_text("utf-8").split("\n## ")[1]
    rows = re.findall(r"^\| \w+ \| (`.*?) \|", section, re.M)
    depth = {part: i for i, row in enumerate(rows) for part in re.findall(r"`(\w+)", row)}
    assert set(depth) == set(IMPORTS)
    upward = [
        (part, name)
        for part, names in IMPORTS.items()
        for name in names
        if name.startswith("cnflow.") and depth.get(name.split(".")[1], len(rows)) < depth[part]
    ]
    assert upward == []


def test_libraries_stay_in_their_layers():
    libraries = {part: {name.split(".")[0] for name in names} for part, names in IMPORTS.items()}
    assert [part for part, own in libraries.items() if "prefect" in own] == ["plant"]
    for part in ("detector", "paper"):
        outside = libraries[part] - sys.stdlib_module_names
        assert outside <= {"cnflow", "llvmlite", "numba", "numpy", "scipy"}


@pytest.mark.parametrize("depth", [1, None], ids=["folders", "modules"])
def test_the_plant_has_no_import_circle(depth):
    def part(dotted):
        return tuple(dotted.split(".")[2:][:depth])

    paths = [each for each in (PACKAGE / "plant").rglob("*.py") if each.name != "__init__.py"]
    modules = {".".join(each.relative_to(ROOT).with_suffix("").parts): each for each in paths}
    graph = {}
    for name, path in modules.items():
        imported = {m for n in imports_of(path) for m in modules if f"{n}.".startswith(f"{m}.")}
        graph.setdefault(part(name), set()).update(set(map(part, imported)) - {part(name)})
    order = list(TopologicalSorter(graph).static_order())  # which raises at a circle
    assert order.index(part("cnflow.plant.plan")) < order.index(part("cnflow.plant.update"))
