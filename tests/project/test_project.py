"""The project keeps its shape."""

import ast
import collections
import graphlib

from support import ROOT

LAYERS = """runtime linalg decomposition mesh problem wells models lod multilevel solve forms
stepping dynamics analysis comparison io plots command""".split()  # noqa: SIM905
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text())
    for path in (ROOT / "felod_dolfinx").glob("*/**/*.py")
}


def imports_of(nodes):
    for node in (inner for outer in nodes for inner in ast.walk(outer)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("felod_dolfinx."):
            yield from (node.module, *(f"{node.module}.{each.name}" for each in node.names))


def test_imports_run_one_way_between_the_folders():
    for name, module in MODULES.items():
        for other in imports_of(module.body):
            assert LAYERS.index(other.split(".")[1]) <= LAYERS.index(name.split(".")[1]), name


def test_imports_run_one_way_inside_them():
    def at_run_time(module):
        return (node for node in module.body if not isinstance(node, ast.If))

    graph = {name: set(imports_of(at_run_time(module))) for name, module in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(MODULES)


def test_no_name_stands_for_two_classes():
    nodes = (node for module in MODULES.values() for node in module.body)
    counts = collections.Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []
