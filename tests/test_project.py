"""The demos and the docs' examples run, and the project keeps its shape."""

import ast
import re

import matplotlib.image
import numpy as np
import pytest
from support import ROOT, launch

import felod_dolfinx as felod
from felod_dolfinx.command.main import main
from felod_dolfinx.command.schema import SCHEMA

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "runtime",
    "linalg",
    "decomposition",
    "mesh",
    "problem",
    "wells",
    "models",
    "lod",
    "solve",
]
LAYERS += ["stepping", "dynamics", "results", "comparison", "io", "plots", "command"]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def figures(output, label):
    """Return the numbers in each table row that starts with a label."""
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in output.splitlines()]
    rows = [row[len(label) :] for row in rows if row[: len(label)] == list(label)]
    return [[float(cell) for cell in row if re.fullmatch(r"[-+.\de]+", cell)] for row in rows]


def number_after(label, output):
    return float(re.search(rf"{label} +([-+.\de]+)", output)[1])


def ranked(output, column=0):
    names = "FE-LODM, default", "FE-LODM", "LODM"
    best, paper, plain = (figures(output, [name])[0][column] for name in names)
    return best < paper < plain


CHECKS = {
    "table1": lambda out: figures(out, ["3"])[0][0] == 0.05825,
    "convergence": lambda out: all(np.greater(figures(out, ["A₁", "default"])[0][-2:], [1, 2])),
    "decay": lambda out: figures(out, ["6"])[0][0] < 0.01,
    "l_shape": ranked,
    "channels": ranked,
    "wells": lambda out: ranked(out, 2),
    "grading": lambda out: figures(out, ["1/128"])[0][3] < figures(out, ["1/128"])[0][1] / 2,
    "source_correctors": lambda out: figures(out, ["13"])[0][1] < 1e-6,
    "pumping_test": lambda out: abs(figures(out, ["T, m²/d"])[0][1] / 1677 - 1) < 0.03,
    "tolerance": lambda out: figures(out, ["1e-08"])[0][2] < 1e-8,
    "nonmatching": lambda out: (
        figures(out, ["14, and 48 in Ω₁"])[0][2] < figures(out, ["16 everywhere"])[0][2] / 2
    ),
    "reuse": lambda out: figures(out, ["loaded"])[0] == [0, figures(out, ["computed"])[0][1]],
    "poisson": lambda out: number_after("from DOLFINx's solution:", out) < 0.02,
    "elasticity": lambda out: number_after("from DOLFINx's solution:", out) < 0.02,
    "plate": lambda out: (
        abs(number_after("at the hole:", out) / number_after("fine solution:", out) - 1) < 0.01
    ),
    "plasticity": lambda out: (
        number_after("from DOLFINx's:", out) < 0.002
        and number_after("that stays:", out) > 0.1
        and number_after("nonlinear in", out) < 30
    ),
    "forchheimer": lambda out: (
        number_after("from the closed form:", out) < 0.002 and number_after("reaches", out) < 30
    ),
    "modes": lambda out: number_after("from the fine problem:", out) < 0.02,
    "pulse": lambda out: (
        number_after("from the fine problem:", out) < 0.02 and number_after("steps have", out) > 0
    ),
    "heat_sink": lambda out: number_after("Largest relative error:", out) < 0.01,
    "transient": lambda out: (
        abs(figures(out, ["0.01"])[0][0] / figures(out, ["0.01"])[0][1] - 1) < 0.01
    ),
}


@pytest.mark.parametrize(
    "path", sorted((ROOT / "demos").glob("demo_*.py")), ids=lambda path: path.stem
)
@pytest.mark.long
@pytest.mark.ranks
def test_demo(path, tmp_path):
    output = launch("-m", "mpi4py", path, "--out", tmp_path, ranks=2).stdout
    assert CHECKS[path.stem.removeprefix("demo_")](output), output
    named = re.findall(r'"(\w*)(?:\{\w+\})?\.png"', path.read_text())
    assert named
    for stem in named:
        pictures = [matplotlib.image.imread(file) for file in tmp_path.glob(f"{stem}*.png")]
        assert min(picture[..., :3].std() for picture in pictures) > 0.02


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.long
@pytest.mark.ranks
def test_python_examples(page, ranks, tmp_path):
    (tmp_path / "script.py").write_text("\n".join(blocks(page, "python")))
    result = launch("-m", "mpi4py", "script.py", ranks=ranks, cwd=tmp_path)
    assert result.stdout
    assert "FelodWarning" not in result.stderr


def test_case_file_example(tmp_path):
    (tmp_path / "case.toml").write_text(blocks(ROOT / "docs" / "case-file.md", "toml")[0])
    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path)]) == 0


def test_docs_name_every_public_name_and_key():
    api, case = ((ROOT / "docs" / name).read_text() for name in ("api.md", "case-file.md"))
    assert [name for name in felod.__all__ if f"`{name}" not in api] == []
    tables = [rule[0] if isinstance(rule, list) else rule for rule in SCHEMA.values()]
    assert [
        key
        for table in tables
        for key in table
        if key != "*" and not re.search(rf"[`.]{key}\b", case)
    ] == []


def test_the_reference_is_that_of_the_docstrings():
    launch(ROOT / "docs" / "make_reference.py", "--check")


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
            other = page.parent / target if target else page
            assert other.exists(), (page, target)
            headings = re.findall(r"(?m)^#+ (.*)", other.read_text()) if anchor else [""]
            names = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
            assert anchor in names, (page, target, anchor)


def test_imports_run_one_way():
    for path in (ROOT / "felod_dolfinx").glob("*/**/*.py"):
        folder = path.relative_to(ROOT).parts[1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("felod_dolfinx."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(folder), path
