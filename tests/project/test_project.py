"""The project keeps its shape."""

import ast

from support import ROOT

LAYERS = [
    "runtime",
    "linalg",
    "decomposition",
    "mesh",
    "problem",
    "wells",
    "models",
    "lod",
    "multilevel",
    "solve",
    "forms",
    "stepping",
    "dynamics",
    "analysis",
    "comparison",
    "io",
    "plots",
    "command",
]


def test_imports_run_one_way():
    for path in (ROOT / "felod_dolfinx").glob("*/**/*.py"):
        folder = path.relative_to(ROOT).parts[1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("felod_dolfinx."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(folder), path
