"""The demos run on two ranks, print the right figures, and draw their pictures."""

import re

import matplotlib.image
import numpy as np
import pytest
from support import ROOT, launch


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
    "layers": lambda out: (
        figures(out, ["3"])[0][0] == 0.05825 and figures(out, ["L = 13"])[0][1] < 1e-6
    ),
    "convergence": lambda out: (
        all(np.greater(figures(out, ["A₁", "default, as wide"])[0][-2:], [1, 2]))
        and 0 < figures(out, ["1/16"])[0][0] < figures(out, ["1/4"])[0][0] / 4**3
    ),
    "decay": lambda out: figures(out, ["6"])[0][0] < 0.01,
    "corner_and_channels": lambda out: ranked(out) and ranked(out.partition("Example 3")[2]),
    "wells": lambda out: ranked(out, 2),
    "grading": lambda out: figures(out, ["1/128"])[0][3] < figures(out, ["1/128"])[0][1] / 2,
    "pumping_test": lambda out: abs(figures(out, ["T, m²/d"])[0][1] / 1677 - 1) < 0.03,
    "tolerance": lambda out: figures(out, ["1e-08"])[0][2] < 1e-8,
    "nonmatching": lambda out: (
        figures(out, ["14, and 48 in Ω₁"])[0][2] < figures(out, ["16 everywhere"])[0][2] / 2
    ),
    "notch": lambda out: (
        (ours := figures(out, ["FE-LOD"])[0])[3] < 0.01
        and (uniform := figures(out, ["uniform, h = 1/192"])[0])[2] > 0.01
        and 5 * ours[0] < uniform[0]
    ),
    "topology": lambda out: (
        (last := figures(out, ["60"])[0])[0] < figures(out, ["1"])[0][0] / 3 and last[1] < 40
    ),
    "reuse": lambda out: figures(out, ["loaded"])[0] == [0, figures(out, ["computed"])[0][1]],
    "one_line": lambda out: all(
        number_after(rf"{name}, by .*?:", out) < 1e-6
        and number_after(f"{name}, multiscale:", out) < 0.01
        for name in ("poisson", "elasticity")
    ),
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
    "modes": lambda out: (
        all(60 < share < 100 for share in figures(out, ["sum", ""])[0])
        and number_after("is within", out) <= 0.005
    ),
    "pulse": lambda out: (
        number_after("from the fine problem:", out) < 0.02 and number_after("steps have", out) > 0
    ),
    "heat_sink": lambda out: number_after("Largest relative error:", out) < 0.01,
}


@pytest.mark.parametrize(
    "path", sorted((ROOT / "demos").glob("demo_*.py")), ids=lambda path: path.stem
)
@pytest.mark.long
@pytest.mark.ranks
def test_demo(path, tmp_path):
    output = launch(path, "--out", tmp_path, ranks=2).stdout
    assert CHECKS[path.stem.removeprefix("demo_")](output), output
    assert ("is reduced" in output) == (".full" in path.read_text())
    named = re.findall(r'"(\w*)(?:\{\w+\})?\.png"', path.read_text())
    assert named
    for stem in named:
        pictures = [matplotlib.image.imread(file) for file in tmp_path.glob(f"{stem}*.png")]
        assert min(picture[..., :3].std() for picture in pictures) > 0.02
