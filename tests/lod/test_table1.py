"""The paper's Table 1, against a second implementation in SciPy, written for this project."""

import dolfinx
import numpy as np
import pytest
import ufl
from support import box

import felod_dolfinx as felod

ROWS = {
    1: (1.516315e-1, 3.612664e-2, 1.914725e-1, 1.648684e-2),
    2: (7.926156e-2, 1.227317e-2, 2.315410e-2, 1.815919e-3),
    3: (5.824819e-2, 8.819682e-3, 3.397071e-3, 2.897278e-4),
    6: (5.534920e-2, 8.627259e-3, 2.623631e-5, 3.161825e-6),
    10: (5.509295e-2, 8.569806e-3, 1.201716e-6, 2.146366e-7),
    "ideal": (5.509122e-2, 8.569407e-3, 0, 0),
}


def coefficient(x):
    s, c = 2 + 1.8 * np.sin(10 * np.pi * x), 2 + 1.8 * np.cos(10 * np.pi * x)
    return s[0] / c[1] + s[1] / s[0]


def make_problem(boxes=([[0.25, 0.25], [0.375, 0.375]],)):
    coarse = box([8, 8], diagonal=dolfinx.mesh.DiagonalType.left)
    return felod.DiffusionProblem(
        felod.TwoScaleMesh(coarse, 16, felod.in_boxes(boxes)), coefficient, 1.0
    )


@pytest.fixture(scope="module")
def reference():
    return felod.solve_reference(make_problem(), preset="paper")


def test_reference(reference):
    integral = dolfinx.fem.assemble_scalar(dolfinx.fem.form(reference.u * ufl.dx))
    assert integral == pytest.approx(0.0107110061766696, rel=1e-11)
    assert reference.u.x.array.max() == pytest.approx(0.0224384899566, rel=1e-11)


@pytest.mark.parametrize("layers", ROWS)
def test_rows(reference, layers):
    solver = felod.FELOD(reference.problem, preset="paper", layers=layers)
    errors = felod.relative_errors(solver.solve(), reference)
    found = errors.energy, errors.l2, errors.fine_region.energy, errors.fine_region.l2
    assert found == pytest.approx(ROWS[layers], rel=1e-5, abs=1e-10 if layers == "ideal" else 0)
    assert solver.dofs == {"fine": 16193, "coarse": 338}


@pytest.mark.parametrize(
    ("layers", "expected"), [(2, (0.0800446, 0.0123783)), ("ideal", (0.0553876, 0.00866903))]
)
def test_plain_lod(layers, expected):
    problem = make_problem([])
    solution = felod.FELOD(problem, preset="paper", layers=layers).solve()
    errors = felod.relative_errors(solution, felod.solve_reference(problem))
    assert (errors.energy, errors.l2) == pytest.approx(expected, rel=1e-5)
    assert errors.fine_region is None


@pytest.mark.long
def test_source_correctors_leave_an_error_that_falls_exponentially():
    problem = make_problem()
    reference = felod.solve_reference(problem)
    solvers = [
        felod.FELOD(problem, layers=n, cluster_size=0, source_correctors=True)
        for n in (1, 3, 5, 7, 9, 13)
    ]
    errors = np.array(
        [felod.relative_errors(solver.solve(), reference).energy for solver in solvers]
    )
    assert (errors[1:] < errors[:-1] / 4).all()
    assert errors[-1] < 1e-6
    again = solvers[1].solve(source=lambda x: 1 + 0 * x[0])
    assert felod.relative_errors(again, solvers[1].solve()).energy < 1e-10
    ideal = felod.FELOD(problem, layers="ideal", source_correctors=True).solve()
    assert felod.relative_errors(ideal, reference).energy < 1e-12


def test_comparing_different_interface_terms_warns(reference):
    with pytest.warns(felod.FelodWarning, match="different interface terms"):
        felod.relative_errors(felod.FELOD(reference.problem).solve(), reference)
